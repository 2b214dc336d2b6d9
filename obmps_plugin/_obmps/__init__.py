"""The paper: Cilluffo, Kost, Lorenzoni and Plenio, arXiv:2502.01737. Read it in this order.

=================  ================  ==============================================================
Module             Equations         What it holds
=================  ================  ==============================================================
`definition`                         A state: light, the optics that it passes, and heralds
`photon_mpo`       (2) to (4)        A photon is an MPO of bond 2
`sierpinski`       (12)              The tensor of one mode, for the product of all photons
`lines`, `chains`  (5) to (10)       That product as sparse lines, with the open sources on a bond
`merge/`           (11), (15)-(17)   Lines merge, which gives amplitudes
`exact/`           Section III       Sweeps from the lines to an ordinary MPS in the Fock basis
`truncated/`       Section I         The photons' MPOs one at a time, cut as the MPS grows
`operators`                          The arrays of the MPO that creates a whole state
`quimb_objects/`                     All of these as quimb's objects
=================  ================  ==============================================================

`costs`, `factoring` and `blas` serve the sweeps.
"""
