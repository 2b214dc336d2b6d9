"""Compiled loops, arrays in and out. The only importer of numba. Their plain twins are tests.

Start with `small_merge`, which is the paper's merge in a dozen lines. "The paper" is Cilluffo,
Kost, Lorenzoni and Plenio, *Heisenberg picture tensor network formalism for optical circuits*.

================  ================================================================================
File              What it does
================  ================================================================================
`small_merge`     The merge at its plainest: the permanent of a few photons
`dense_merge`     The merge of one large dense matrix, in vector registers
`strips`          Its running sums
`batch_merge`     Four small merges at once, for many patterns of one input
`banded_merge`    The light-cone merge, for sparse matrices and bunched photons
`banded_runs`     The arithmetic of its steps, in vector registers
`pair_merge`      Merges of a bra and a ket together: overlaps, density matrices, moments
`doubled_merge`   The merge of a density matrix, in light cones, for any sources and detectors
`polynomial`      The merge with polynomials for numbers, for generating functions
`lattice`         Lists the states of a merge and the moves between them, for other kernels
`glynn`           Glynn's formula: a permanent in constant memory
`glynn_in_pairs`  The same with half the multiplications, for long complex sums
`glynn_minors`    Glynn's formula with its derivatives
`steps`           A step of any merge from lists of moves, and its adjoint
`mesh`            A circuit's matrix at given angles, and its derivatives
`pair_glynn`      Glynn's formula on a bra and a ket, for partly distinguishable photons
`hafnian`         A hafnian as a sum over signs, with a pair of indices removed for each
`hafnian_line`    A loop hafnian with repeats, as a polynomial along a line of loops
`repeated_pairs`  A hafnian with many repeats, from a generating function of pairs
`quadratic_merge` The merge for a quadratic form: small hafnians, and all those below some counts
`wick_merge`      The merge for Gaussian light: counts at any detectors, and density matrices
`click_tree`      The chance that Gaussian light gives no click, for all subsets of detectors
`limbs`           Its numbers, which have any number of digits
`gaussian_shots`  Exact samples of Gaussian light
`creation`        Adds a photon to all patterns of a photon number, or takes one away
`samplers`        Clifford and Clifford's boson sampler
`shots_in_lanes`  The same for few photons, four shots at once
`memory_modes`    The Fock state of a loop's memory modes, and the gates and taps on it
`memory_runs`     Amplitudes and samples of a whole circuit with loops
`memory_density`  The same for a mixed state: lossy probabilities and marginals
`lone_photons`    Single photons through the gates of such a circuit
`sectors`         Multiplies by one line, in the sweeps that make an MPS
`pairs`           A gate on two neighbouring sites of an MPS in photon-number sectors
`ordering`        Orders the rows of a sparse matrix so that the light-cone merge stays small
`matching`        Assigns photons to outputs, and scales a sparse matrix to keep sums in range
`vectors`         Vector registers, bit operations and unchecked indexing
`pointers`        Their raw loads and stores, with bounds checks on request
`compiling`       The decorators `kernel` and `helper`, with a disk cache
`caching`         That cache's files
`announcing`      Tells a terminal what is being compiled
`interrupts`      Keeps a Ctrl-C that comes during a compilation
================  ================================================================================

Notation: ``U[k, j]`` is the amplitude from input mode j to output mode k, the paper's u^j_k. A
*source* is an occupied input mode. s_j photons enter at source j, and the *pattern* t has t_k in
output k. s! is Π s_j!, and e_j is one photon in entry j. ``U[t, s]`` repeats row k t_k times and
column j s_j times, so that ⟨t|U|s⟩ = Per(U[t, s]) / √(s! t!).

Kernels trust their arguments: an index is checked only under ``NUMBA_BOUNDSCHECK=1``. A long job
takes a range or a budget, so that its caller can share it out and hear Ctrl-C between calls.
"""
