"""The change to the Fock basis (Section III), with nothing cut before the MPS is whole."""
