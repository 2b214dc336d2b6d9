"""The engines of Gaussian light, alone or with photons and kets. None has a cutoff.

Every query is the mean of a normally ordered product, which Wick's theorem gives from a `Field`.

=============  =====================================================================================
`scene`        A model as fields, and what each detector sees of them
`merge`        The general engine: counts at any detectors, and matrix elements
`readings`     Any detector as a sum of operators that the merge takes
`means`        The two ways to add those up
`tails`        How many photons can arrive, all but a given chance
`hafnians`     Patterns and amplitudes of identical photons
`clicks`       Patterns of clicks, with as many digits as they need
`patterns`     The choice among those three, for given readings
`reach`        Where a list of patterns may end
`matrices`     Density matrices of modes and of qubits
`correlators`  All moments of orders 1 and 2
`sampler`      Exact shots, in one kernel
`noise`        The classical part of mixed light, which it draws directly
`hard_rows`    Its steps with too many photons for that kernel
`stepwise`     Exact shots of kets, of photons behind squeezers, and under rare heralds
=============  =====================================================================================
"""
