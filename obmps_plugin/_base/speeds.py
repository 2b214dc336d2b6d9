"""Measured speeds, in seconds on one core. Routes are chosen, and plans priced, from these alone.

Most were measured on an AMD EPYC (znver3), and ``python -m benchmarks plans`` holds them against
the machine it runs on. They are constants, and not timed at run time, so that a seed gives the same
samples everywhere.
"""

# One complex multiply-add in each kernel, as its routes count them.

GLYNN = 2.1e-10
REAL_GLYNN = 6.3e-11
HAFNIAN = 2.5e-10
HAFNIAN_LINE = 1.5e-10
WICK_MERGE = 7e-10
#: One product of two limbs, in one lane.
LIMB = 5e-11
DENSE_MERGE = 4.2e-10
LIGHT_CONE_MERGE = 7.5e-10
#: Four patterns at once, one per vector lane.
BATCHED_MERGE = 5.25e-10
#: The same kernel with a lone pattern, and the merge of a handful of photons.
SCALAR_MERGE = 2.1e-9
POLYNOMIAL_MERGE = 1.5e-9
#: The merge with a mask in the bra and one in the ket.
PAIR_MERGE = 8.4e-10
#: One lane of the doubled merge.
DOUBLED_MERGE = 1.1e-9
#: One pair of moves in a merge that gradients go back through.
LISTED_MOVE = 1.5e-9
DOUBLE_GLYNN = 2.1e-10
CONTOUR = 2.1e-10
ALL_AMPLITUDES = 1.2e-9
MOMENT_SUM = 1e-9
#: The density matrix of a few modes, source by source.
LOOP_OF_MODES = 5e-10
#: The state of a few memory modes, with the indexing.
MEMORY_MODES = 1.3e-9
#: The samplers weigh their own steps, and count in multiply-adds of this speed.
SAMPLER = 2.1e-10
#: Products, QR and SVD of large matrices, and of the small ones in which LAPACK hardly gets going.
LINEAR_ALGEBRA = 2.5e-10
SMALL_LINEAR_ALGEBRA = 1.2e-9
#: The same in the sectors of an MPS that is cut as it is built.
CUT_ALGEBRA = 4e-10

# One entry of an array.

#: A pass of NumPy over it.
ARRAY_ENTRY = 4e-9
#: Sorting it, or looking it up at a random place.
SORTED_ENTRY = 4e-8
#: Entering it in a lattice of masks.
LATTICE_ENTRY = 4.2e-9
#: One operation on it in decimal arithmetic of some hundred digits.
DECIMAL_ENTRY = 1e-6

# Python's share.

#: One call of NumPy or of a kernel, with the lines around it.
CALL = 6e-6
#: One photon's row in the light-cone merge, before any arithmetic.
LIGHT_CONE_ROW = 2.5e-6
#: One step of the doubled merge, beside its arithmetic.
DOUBLED_STEP = 7e-5
#: One step of a merge with gradients, both ways.
TAPED_STEP = 4e-5
#: One site of a sweep, beside its sectors; and one sector, beside its arithmetic.
SWEEP_SITE = 1.5e-4
SWEEP_SECTOR = 2e-5
#: The same for one cut of an MPS that is cut as it is built.
CUT = 2.5e-4
CUT_SECTOR = 6e-5
#: Pricing the routes of one pattern of imperfect photons, and setting up the first.
PATTERN = 2.1e-4
#: Splitting, scaling and ordering one permanent.
PERMANENT = 4.2e-4
#: Pricing the other routes of a circuit with loops, for each pair of its sources.
LOOP_ENTRY = 1e-6
#: Making an experiment and choosing its sampler.
EXPERIMENT = 1e-3

# How work is cut and weighed.

#: A chunk of work is this long, so that Ctrl-C and the progress bar stay prompt.
CHUNK = 0.021
#: A route this quick is taken without pricing its rivals.
QUICK = 2.1e-3
#: With a job this quick, looking for loops costs more than it can save.
QUICK_LOOP = 1e-3
#: With a shot this quick, looking for light cones costs more than it can save.
QUICK_SHOT = 2.1e-5
#: A result that is nearly good enough is worth this much more time, or this many times its own.
PATIENCE, PATIENCE_FACTOR = 4.0, 20
#: An MPS that takes longer than this to form whole may be cut while it is built instead.
LONG_SWEEP = 0.2
#: One that is quicker than this is formed afresh, and not from the MPS of fewer gates.
QUICK_MPS = 0.03
#: Mild bunching spoils a digit or two at most, which is not worth a longer run than this.
MILD_BUNCHING_PATIENCE = 21.0
