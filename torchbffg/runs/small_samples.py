"""Intervals for the models of continuous traits, by the theory of linear regression with an unknown variance.

With n values and p coefficients, a coefficient has Student's t law on n − p degrees of freedom, and the variance has a
χ² law. Each large-sample interval is stretched by the factor that makes it exact in such a regression. Brownian motion
without noise is one. The other models have more parameters in their covariance, and for them it is an approximation.
"""

import math
import re
from typing import NamedTuple

from scipy.optimize import brentq
from scipy.special import chdtri, stdtrit

from torchbffg.distributions.predictions import Z_95

Row = dict[str, float]


class Regression(NamedTuple):
    """The size of the regression that determines a parameter."""

    values: int
    coefficients: int

    @property
    def stretch(self) -> float:
        """The exact interval of a coefficient, as a multiple of Wald's at the maximum-likelihood variance."""
        n, free = self.values, self.values - self.coefficients
        return float(stdtrit(free, 0.975)) * math.sqrt(n / free) / Z_95

    def coefficient(self, row: Row, is_profile: bool) -> Row:
        n, centre = self.values, row["estimate"]
        factor = self.stretch * (Z_95 / math.sqrt(n * math.expm1(Z_95**2 / n)) if is_profile else 1)
        ends = {end: centre + factor * (row[end] - centre) for end in ("low", "high")}
        return row | ends | {"se": row["se"] * math.sqrt(n / (n - self.coefficients))}

    def variance(self, row: Row, is_profile: bool) -> Row:
        """The large-sample interval is that of the logarithm, by Wald or by the profile."""
        n, ends = self.values, {}
        for end, side, tail in (("low", -1, 0.025), ("high", 1, 0.975)):
            log_ratio = side * Z_95 * math.sqrt(2 / n)
            if is_profile:
                log_ratio = brentq(lambda u: n * (u + math.expm1(-u)) - Z_95**2, 0, side * 10)
            ends[end] = row[end] * n / float(chdtri(n - self.coefficients, tail)) / math.exp(log_ratio)
        return row | ends


def corrected(rows: dict[str, Row], profiled: list[str], regressions: dict[str, Regression]) -> dict[str, Row]:
    """Correct the rows of a summary. `regressions` has an entry for each kind of parameter that is to be corrected."""
    found = dict(rows)
    for name, row in rows.items():
        kind, is_profile = name.partition("[")[0], name in profiled
        if (own := regressions.get(kind)) is None or own.values <= own.coefficients:
            continue
        if kind != "rate":
            found[name] = own.coefficient(row, is_profile)
        elif re.fullmatch(r"rate(\[(.*),\2\])?", name):  # and not a covariance
            found[name] = own.variance(row, is_profile)
    return found
