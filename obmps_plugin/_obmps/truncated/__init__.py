"""An MPS in photon-number sectors that is cut as it is built, so that its cost follows its bonds.

==============  ====================================================================================
File            What it does
==============  ====================================================================================
`sites`         One tensor, stored by sectors
`truncation`    What a user lets a state lose
`cutting`       Which Schmidt values a bond keeps
`budget`        The limits, checked while the bonds grow
`mps`           The state: its centre, its sweeps, and its account of what was dropped
`sources`       The columns of the sources, their windows, and the order of their photons
`photons`       A state from its sources, one photon's MPO at a time
`heralds`       Weights that make the cuts serve the heralded state
`sums`          Sums and distances of states
`control`       A second run, which measures an error that may have been magnified
`kets`          Kets behind a unitary matrix, by rotations
`routes`        The two ways from a state to its MPS that cut as they go
`gates`         Gates on one mode, and on two
`givens`        A unitary matrix as rotations of neighbouring modes
`reading`       The state of an input, or of dense arrays whose sectors must first be found
`pricing`       Bounds on the bonds, and the costs that follow
`measuring`     Amplitudes, marginals and density matrices
==============  ====================================================================================
"""
