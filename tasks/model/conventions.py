"""The statistical conventions that screening, inference and the stages share.

Each has one meaning wherever it is used, so a change here changes every such decision alike.
"""

# The conventional level. It applies to every published interval and search area, to the
# probability with which a "detectable" leak is found, and to tests that raise no alarm.
CONFIDENCE = 0.95

# A difference of this many standard deviations is clear, if it is tested only once or a few times.
# Normal noise exceeds it in one test of 370, or in one of 740 if only one direction counts.
CLEAR_SD = 3.0
# A difference of this many standard deviations is not chance, even among many tests. Normal noise
# exceeds it in about one test of two million.
OUTLIER_SD = 5.0
# A fit is poor if its residuals have this multiple of their expected variance. Engineering
# judgement: over some hundred blocks, chance moves that variance by only a tenth or so.
POOR_FIT = 2.0

# A change or a fault must last this many blocks, so that one or two bad blocks cannot raise an
# alarm. A change is therefore dated no better than this.
FEWEST_BLOCKS = 3
# The blocks in a mean that stands for a present level: an hour of 5-minute blocks. Engineering
# judgement: the mean has under a third of a block's white noise, and a day's cycle hardly moves.
AVERAGED_BLOCKS = 12
# A leak is "detectable" if it is found within this many blocks: 6 hours of 5-minute blocks. This is
# a definition. A mean over as many blocks therefore resolves the smallest detectable leak.
FOUND_WITHIN_BLOCKS = 72
# The earlier blocks that a calculation on a block's neighbours may need. Engineering judgement.
CONTEXT_BLOCKS = 24
# An exponential change is over after this many time constants, when under 1% of it is left.
SETTLED_AFTER = 5

# The range of an even distribution, in its standard deviations.
EVEN_RANGE_SD = 12**0.5
# A variance below this share of the total is lost in rounding. The share is about 500 times the
# rounding error of a float.
LEAST_VARIANCE_SHARE = 1e-13
