"""The paper: Cilluffo, Kost, Lorenzoni and Plenio, arXiv:2502.01737. Read it in this order.

=================  ================  ==============================================================
Module             Equations         What it holds
=================  ================  ==============================================================
`photon_mpo`       (2) to (4)        A photon is an MPO of bond 2
`sierpinski`       (6), (12)         The product of n such MPOs at one mode, with a bond of 2^n
`chains`           (5)               A state is a chain of such tensors, each of them sparse
`definition`                         A state: light, optics and heralds. Its fields are enough
`lines`            (6) to (10)       Those tensors, with only the open sources on a bond
`merge/`           (11), (15)-(17)   Lines merge into amplitudes. Begin with `_kernels.small_merge`
`exact/`           Section III       Sweeps from the lines to an ordinary MPS in the Fock basis
`truncated/`       Section I         The photons' MPOs one at a time, cut as the MPS grows
`operators`        (5)               The MPO that creates a whole state
`horner`                             Kets in place of single photons, as polynomials in Eq. (2)
`quimb_objects/`                     All of these as quimb's objects
=================  ================  ==============================================================

`costs`, `factoring` and `blas` serve the sweeps, and hold no physics. The paper's terms here:

=================  ================================================================================
u^j_k              ``U[k, j]``: from the input j, a *source* if it has photons, to the output k
n_k                The *count* of mode k. The counts of all modes are a *pattern*
𝒜^[k] n_k          The *line* of mode k for that count. A *site* holds the lines of all its counts
Its two indices    The *bonds*. Each says which photons are still to be placed, as a *mask*
=================  ================================================================================
"""
