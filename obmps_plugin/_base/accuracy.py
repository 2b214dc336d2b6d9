"""The accuracy rule in numbers, and the tolerances of the numerical code.

``docs/conventions.md`` states the rule in full.
A value is right to `TOLERANCE` of itself, or comes with a warning. One that interference has all
but cancelled, to below `FLOOR` of its scale, is right to `TOLERANCE` of that floor. The *scale* is
the value for distinguishable photons or, if that is larger, the rate at which the value changes
with the entries of the matrix.
"""

#: The relative error of one rounding.
EPSILON = 2.0**-53

# The rule.

#: The relative error that a result may have without a warning.
TOLERANCE = 1e-9
#: Below this share of its scale, a value has nearly vanished by interference.
FLOOR = 1e-5
#: The error that such a value may have, as a share of its scale. A smaller value is as good as 0.
VANISHED = TOLERANCE * FLOOR

# What the routes expect of their own arithmetic.

#: The error of a sum over pairs of paths, as a share of its value for distinguishable photons.
PAIR_SUM_ERROR = 1e-15
#: Where a route's estimate of its error is rough, a better route is tried from this error on.
CAUTION = 1e-12
#: With this relative error, a value cannot be told from 0.
ALL_NOISE = 1e-3
#: A marginal with a larger absolute error is no answer, even with a warning.
USELESS_ERROR = 1e-6
#: Rotations round against the whole state, so they serve heralds that keep this share of its norm.
LEAST_HERALDED = 1e-5
#: A pivot of Cholesky's method above this share of its diagonal entry is clearly no rounding.
CLEAR_PIVOT = 1e-8
#: A column shorter than this passes no photon that a float could count.
DARK = 1e-150
#: A probability below this may have lost digits to underflow, unless it carries an exponent.
UNDERFLOW = 1e-280
#: The same for a sum of squared amplitudes, whose terms were scaled by the largest entries.
SQUARES_UNDERFLOW = 1e-250
#: An outcome that interference forbids comes out near 1e-32, so a rarer one is never sampled.
NEVER = 1e-28
#: Schmidt values below this share of the norm are rounding.
SCHMIDT_NOISE = 1e-14
#: Where a sweep's terms have cancelled, that share rises with them, up to this.
MOST_SCHMIDT_NOISE = 1e-13
#: Glynn's bound on its own error is never more than this many times too cautious.
GLYNN_CAUTION = 1e6

# What counts as rounding in the user's input.

#: A matrix this close to an isometry is one, and losses this close to each other are equal.
NEGLIGIBLE = 1e-12
#: An overlap of two columns below this, beside larger ones, is a zero of a light cone.
ROUNDED_ZERO = 2e-15
#: Columns whose overlap is below this share of their lengths are orthogonal, for exact moments.
ORTHOGONAL = 1e-13
#: A largest singular value up to this far above 1 comes from printing, and is divided out.
PRINTED_GAIN = 1e-3
#: Two entries of a Gram matrix that are each printed to 4 decimals differ by at most this.
PRINTED_OVERLAP = 1.5e-4
#: Overlaps of internal states this close to 0 or to 1 count as exactly that.
EXACT_OVERLAP = 1e-14
#: A loss below this has too few digits when it is worked out as 1 minus what passes.
SMALL_LOSS = 1e-4

# Cutoffs.

#: A cutoff that drops more than this share of the weight gives a `TruncationWarning`.
NOTICEABLE = 1e-3
