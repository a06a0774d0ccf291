"""Means with confidence intervals, in memory that does not grow with the runs."""

from math import floor, log10, sqrt, tan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_CONFIDENCE = 0.95
# Past this the t quantile moves by less than 0.2%.
_MOST_DEGREES = 1000


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% confidence interval. One run gives no margin."""

    mean: float
    margin: float | None

    @classmethod
    def of(cls, values: ArrayLike) -> "Estimate":
        """The estimate from one value for each run."""
        runs = np.asarray(values, float)
        if len(runs) < 2:
            return cls(float(runs.mean()), None)
        error = runs.std(ddof=1) / sqrt(len(runs))
        return cls(float(runs.mean()), t_quantile(len(runs) - 1) * float(error))

    def shown(self, digits: int) -> str:
        """The estimate for people, with that many significant digits in the mean."""
        mean, margin = self
        text = f"{mean:,.0f}" if 1000 <= abs(mean) < 1e15 else f"{mean:.{digits}g}"
        if margin is None:
            return text
        return f"{text} ± {margin:,.0f}" if 10 <= margin < 1e15 else f"{text} ± {margin:.2g}"

    def rounded(self) -> str:
        """The estimate for a table: three digits of the mean, and the margin to the same place."""
        mean, margin = self
        size = max(abs(mean), margin or 0)
        if not 1e-4 <= size < 1e9:
            return self.shown(3)
        decimals = max(2 - floor(log10(size)), 0)
        # A margin is never shown as 0 unless it is.
        shown_margin = margin and max(margin, 10**-decimals)
        interval = "" if shown_margin is None else f" ± {shown_margin:,.{decimals}f}"
        return f"{mean:,.{decimals}f}{interval}"


class RunningMean:
    """The mean and variance of each cell of a table, by Welford's method."""

    def __init__(self) -> None:
        self._count = 0
        self._mean = np.zeros((1, 1))
        self._squared_deviations = np.zeros((1, 1))

    def add(self, table: NDArray[np.float64]) -> None:
        self._count += 1
        deviation = table - self._mean
        self._mean = self._mean + deviation / self._count
        self._squared_deviations = self._squared_deviations + deviation * (table - self._mean)

    def estimates(self) -> list[list[Estimate]]:
        means = self._mean.tolist()
        if self._count < 2:
            return [[Estimate(mean, None) for mean in row] for row in means]
        degrees = self._count - 1
        margins = t_quantile(degrees) * np.sqrt(self._squared_deviations / degrees / self._count)
        return [list(map(Estimate, *rows)) for rows in zip(means, margins.tolist(), strict=True)]


def t_quantile(degrees: int) -> float:
    """The two-sided 95% point of Student's t, which spares a dependency on scipy.

    With t = √degrees · tan θ, the density of θ is proportional to cos θ to the power degrees − 1.
    """
    degrees = min(degrees, _MOST_DEGREES)
    angles = np.linspace(0, np.pi / 2, 20_001)
    density = np.cos(angles) ** (degrees - 1)
    mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return sqrt(degrees) * tan(np.interp(_CONFIDENCE * mass[-1], mass, angles))
