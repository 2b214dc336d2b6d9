"""An MPS in photon-number sectors that is cut as it is built, so that its cost follows its bonds.

Read `sites` and `mps` for the state, and then `photons`, which applies the paper's MPOs to it.

============  ============  ========================================================================
Part          File          What it does
============  ============  ========================================================================
The state     `sites`       One tensor, stored by sectors
              `mps`         The chain: its centre, its sweeps, and its account of what was dropped
              `truncation`  What a user lets a state lose
              `cutting`     Which Schmidt values a bond keeps
              `sums`        Sums and distances of states
              `reading`     The state of an input, or of dense arrays whose sectors must be found
              `measuring`   Amplitudes, marginals and density matrices
By photons    `sources`     The columns of the sources, their windows, and the order of the photons
              `photons`     A state from its sources, one photon's MPO at a time
              `heralds`     Weights that make the cuts serve the heralded state
              `control`     A second run, which measures an error that may have been magnified
By rotations  `givens`      A unitary matrix as rotations of neighbouring modes
              `gates`       Gates on one mode, and on two
              `kets`        Kets behind a unitary matrix
As routes     `routes`      Both ways, as `exact.conversion` offers them
              `pricing`     Bounds on the bonds, and the costs that follow
              `budget`      The limits, checked while the bonds grow
============  ============  ========================================================================
"""
