"""The rules of thumb that several parts of the library share."""

# Errors of a log-likelihood, in nats.
HARMLESS = 0.01  # this is lost in Monte Carlo error, and changes no conclusion
INTERVAL_ERROR = 0.25  # at the end of an interval, this changes its width by 6%
TOLERATED_ERROR = 0.3  # where many estimates are wanted, no costlier guide is sought for a standard error below this
WORST_ERROR = 0.5  # beyond this standard error, one estimate in twenty is off by more than a nat
# The Monte Carlo error to aim at for the information, as a share of it. That of a standard error is half as large.
INFORMATION_ERROR = 0.1
ROUNDING = 1e-13  # in float64, a long computation cannot tell less than this share of its largest term from zero

# How far apart two points are.
RIVALRY = 2.0  # a point within so many nats of the maximum lies inside the 95% likelihood region of one parameter
NEGLIGIBLE = 10.0  # a point so many nats below another has less than a ten-thousandth of its density
APART = 4.0  # a guide never visits what lies so many of its standard deviations away
LAG = 8  # a filter has mostly forgotten a state after so many edges, and a guide looks about as far ahead

# Importance sampling.
HEAVY_TAIL = 0.7  # weights can be trusted up to this Pareto k (Vehtari, Gelman and Gabry, 2017)
UNEVEN = 2.0  # at this standard deviation of the log-weights only 2% of the paths count, so whole paths are of no use
DEFENCE = 0.1  # this share of the draws comes from a wide law, which bounds the weights (Hesterberg, 1995)
DEGREES = 5  # a Student t with so many has heavier tails than any likely posterior, and still has a variance

MOST_TRIES = 100  # a search that should end by itself, within a few dozen tries, is stopped after so many
