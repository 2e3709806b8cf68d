"""The statistical rules of thumb that several parts of the library share."""

# Importance weights can be trusted up to this Pareto k (Vehtari, Gelman and Gabry, 2017).
HEAVY_TAIL = 0.7
# At this standard deviation of the log-weights, only 2% of the paths count, and whole paths are of little use.
UNEVEN = 2.0
# This share of an importance sampler's draws comes from a wide law, which bounds the weights (Hesterberg, 1995).
DEFENCE = 0.1
# A Student t with so many degrees of freedom has heavier tails than any likely posterior, and still has a variance.
DEGREES = 5
# A point within this many nats of the maximum lies inside the 95% likelihood region of one parameter.
RIVALRY = 2.0
# A point this many nats below another has less than a ten-thousandth of its density.
NEGLIGIBLE = 10.0
# An error of so many nats at the end of an interval changes its width by 6%.
INTERVAL_ERROR = 0.25
# The Monte Carlo error to aim at for the information, as a share of it. That of a standard error is half as large.
INFORMATION_ERROR = 0.1
