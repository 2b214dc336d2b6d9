"""Photon counts as indices: the Fock basis, masks, light cones and the order of the rows."""
