"""The mixed state of an experiment: as a matrix, as an MPO, and as dual-rail qubits.

None is renormalised, so the trace is the chance of the heralds.

================  ==================================================================================
File              What it does
================  ==================================================================================
`reduced`         The state of some modes, and its engines. `matrix` holds it for the user
`by_sources`      The engine for a few modes behind many sources
`arrays`          Results with an axis per mode, as a `Circuit` gives them
`mpo_job`         The engines of a density MPO. Both give a `finished` one, of `operator_sites`
`mpo`             The engine that builds it source by source
`mpo_of_matrix`   The engine that starts from the whole matrix, for small cases
`qubits`          The state of dual-rail qubits, by the doubled merge
`process`         Their process, from the states that tomography prepares
================  ==================================================================================
"""
