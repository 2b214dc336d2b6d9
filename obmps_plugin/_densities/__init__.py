"""The mixed state of an experiment: as a matrix, as an MPO, and as dual-rail qubits.

None is renormalised, so the trace is the chance of the heralds.

================  ==================================================================================
File              What it does
================  ==================================================================================
`matrix`          The density matrix of some modes, from the pure state in the larger isometry
`by_sources`      The same for a few modes behind many sources
`operator_sites`  A tensor of a density MPO, stored by sectors
`mpo`             The density MPO, source by source
`mpo_of_matrix`   The same from the whole matrix, for small cases
`built`           What both give
`qubits`          The state of dual-rail qubits, by the doubled merge
`process`         Their process, from the states that tomography prepares
================  ==================================================================================
"""
