"""Merges that can be run backwards, which gives their gradients.

They evaluate the polynomial as it stands. No loss is repaired, no equal rows are fused, and no term
is dropped because a parameter stands at the end of its range. Only light cones are used.

============  ======================================================================================
File          What it does
============  ======================================================================================
`tape`        Takes a table through linear steps, and its slopes back
`states`      Lists the states of a step and the moves into them
`masks`       The moves of the photons' masks, in their light cones
`readings`    The moves of the detectors' counts
`amplitudes`  Amplitudes and permanents, by the merge or by Glynn's sum
`noise`       From the imperfections to the coefficients of the steps, and back
`passes`      The steps of the polynomial merge, forwards and backwards
`counts`      Its routes, to probabilities and qubit states of imperfect photons
`batches`     Many patterns: each alone, or from a table
============  ======================================================================================

**Zeros.** The derivative in an entry outside the light cones is not zero. It takes one more pass
for each column, in which that column alone counts as full.
"""
