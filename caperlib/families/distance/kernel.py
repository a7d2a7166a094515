r"""The likelihood of distance sampling in classes.

Animals lie uniformly between the first break and the last, :math:`b_0` and :math:`b_J`. With the
integral :math:`I_j` of :mod:`.curves` over class :math:`j`, and :math:`A` hectares searched,

.. math:: y_j \sim \text{Poisson}\big(D A \, I_j / (b_J^m - b_0^m)\big)
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from caperlib.core.likelihood import Data, Parameter, Predictors
from caperlib.errors import InputError
from caperlib.families.distance.curves import half_normal, hazard_rate
from caperlib.families.multinomial.kernel import MultinomialLikelihood, multinomial_poisson
from caperlib.numerics import Floats, Ints, compiled

SQUARE_METRES_A_HECTARE = 10_000
# Beyond this, a log scale or shape changes nothing but could overflow.
_LIMIT = 50.0


def reference(
    y: Ints, density: float, sigma: float, breaks: Floats, length: Any = None, k: Any = None
) -> float:
    """The chance of one site's counts, for the tests. A point has no ``length``."""
    from scipy import integrate, stats

    def seen(x: float) -> float:
        strip = 2 * length if length else 2 * np.pi * x
        curve = 1 - np.exp(-((x / sigma) ** -k)) if k else np.exp(-((x / sigma) ** 2) / 2)
        return strip * curve

    areas = np.array([integrate.quad(seen, a, b, epsrel=1e-12)[0] for a, b in pairwise(breaks)])
    return stats.poisson.pmf(y, density * areas / SQUARE_METRES_A_HECTARE).prod()


@compiled
def distance(
    counts: Ints,
    start: Ints,
    log_factorial: Floats,
    breaks: Floats,
    dimensions: Ints,
    log_density: Floats,
    log_scale: Floats,
    log_shape: Floats,
    log_area: Floats,
    cell: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, the gradients, and the log chance of each class."""
    m, hazard = dimensions[0], len(log_shape) > 0
    whole = math.log(breaks[-1] ** m - breaks[0] ** m)
    log_chance, by_scale, by_shape = np.zeros((3, len(counts)))
    for i in range(len(log_density)):
        scale = min(max(log_scale[i], -_LIMIT), _LIMIT)
        for j in range(start[i], start[i + 1]):
            near, far = breaks[int(cell[j])], breaks[int(cell[j]) + 1]
            if hazard:
                shape = math.exp(min(max(log_shape[i], -_LIMIT), _LIMIT))
                value, by_scale[j], by_shape[j] = hazard_rate(near, far, m, scale, shape)
            else:
                value, by_scale[j] = half_normal(near, far, m, scale)
            undefined = math.isnan(log_scale[i]) or (hazard and math.isnan(log_shape[i]))
            log_chance[j] = math.nan if undefined else value - whole
    loglik, d_density, d_chance = multinomial_poisson(
        counts, start, log_factorial, log_density + log_area, log_chance
    )
    d_scale, d_shape = np.zeros(len(log_scale)), np.zeros(len(log_shape))
    for i in range(len(log_density)):
        for j in range(start[i], start[i + 1]):
            d_scale[i] += d_chance[j] * by_scale[j]
            if hazard:
                d_shape[i] += d_chance[j] * by_shape[j]
    return loglik, d_density, d_scale, d_shape, d_density.copy(), np.zeros(len(cell)), log_chance


@dataclass(frozen=True)
class DistanceLikelihood(MultinomialLikelihood):
    """``breaks`` are in metres. ``area`` is the log of the hectares that a site covers."""

    breaks: tuple[float, ...]
    transect: str

    parameters = {
        "density": Parameter("log"),
        "scale": Parameter("log"),
        "shape": Parameter("log"),
        "area": Parameter(None),
        "cell": Parameter(None, "visit"),
    }
    kernel = distance

    @classmethod
    def checked(cls, breaks: Any, transect: str, length: Any) -> "DistanceLikelihood":
        """From a user's arguments. Only a line has a ``length``."""
        if transect not in ("line", "point"):
            raise InputError(f"transect must be 'line' or 'point', not {transect!r}.")
        if transect == "line" and length is None:
            raise InputError("Lines need their length in metres: give length= (--length COLUMN).")
        if transect == "point" and length is not None:
            raise InputError("A point has no length. Leave length out, or give transect='line'.")
        try:
            edges = np.asarray(breaks, dtype=float)
        except (TypeError, ValueError):
            edges = np.full(1, np.nan)
        if edges.ndim != 1 or len(edges) < 3 or not np.isfinite(edges).all():
            raise InputError(
                "breaks must be three or more finite numbers, the edges of the distance classes in "
                "metres, such as 0, 10, 20."
            )
        if edges[0] < 0 or (np.diff(edges) <= 0).any():
            given = ", ".join(f"{edge:g}" for edge in edges)
            raise InputError(f"breaks must increase, from 0 or more; but they are {given}.")
        return cls(tuple(edges.tolist()), transect)

    @property
    def classes(self) -> int:
        """The number of distance classes."""
        return len(self.breaks) - 1

    @property
    def classes_reason(self) -> str:
        """The reason for that number, for error messages."""
        hint = " (the first break is usually 0)" if self.breaks[0] else ""
        return f"the {len(self.breaks)} breaks make {self.classes} distance classes{hint}"

    @property
    def dimensions(self) -> int:
        """The power :math:`m`: 1 for a line, and 2 for a point."""
        return 1 if self.transect == "line" else 2

    def hectares(self, length: Any = None) -> Any:
        """The area of a point's circle, or of both sides of a line of ``length`` metres."""
        near, far = self.breaks[0], self.breaks[-1]
        area = math.pi * (far**2 - near**2) if length is None else 2 * (far - near) * length
        return area / SQUARE_METRES_A_HECTARE

    def prepare(self, y: Ints, start: Ints) -> Data:
        return *super().prepare(y, start), np.array(self.breaks), np.array([self.dimensions])

    def animals(self, eta: Predictors) -> Floats:
        return np.exp(eta["density"] + eta["area"])
