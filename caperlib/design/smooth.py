r"""The term ``gp(x, y)``: a Gaussian process, as a weighted sum of basis functions on a box.

This is the Hilbert-space approximation of ``pm.gp.HSGP``, whose basis functions are sines. They are
written here in NumPy too, so that fits, predictions and simulations need no PyMC.
"""

import ast
import math
import re
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import listing, match_column
from caperlib.design.expressions import Evaluator
from caperlib.design.priors import Prior
from caperlib.errors import InputError

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
# By the number of coordinates: basis functions along the longest side; the margin, as its share.
PER_SIDE, MARGIN = {1: 80, 2: 32}, {1: 1.5, 2: 0.3}
MAX_BASIS = 10_000
# The share of the process's variance that the basis should capture.
ENOUGH = 0.9
_DEGREES = re.compile(r"(?<![a-z])(decimal)?(lon|long|longitude|lng|lat|latitude)(?![a-z])", re.I)


def median_spacing(points: np.ndarray) -> float:
    """The median distance from a point to its nearest neighbour."""
    from scipy.spatial import KDTree

    return np.median(KDTree(points).query(points, 2)[0][:, 1])


class Smooth:
    """A Gaussian process over one or two coordinates, which share a unit.

    Attributes:
        places: The distinct points among the rows; ``place`` gives each row's.
        extent: The longest side of the survey.
        half: Half of each side of the box, which is centred on ``centre``.
        shape: The number of basis functions along each side.
    """

    def __init__(self, call: ast.Call, evaluator: Evaluator) -> None:
        self.name, self._arguments = evaluator.text(ast.Call(call.func, call.args, [])), call.args
        self._names, self._learned = evaluator.names, evaluator.learned
        used = {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
        self.columns = [column for name, column in self._names.items() if name in used]
        if len(call.args) not in PER_SIDE:
            raise InputError(f"'{self.name}' takes one coordinate or two, as in gp(x, y).")
        self.cov, count, margin = self._options(call)
        points = np.column_stack([evaluator.number(node) for node in call.args])
        if not np.isfinite(points).all():
            raise InputError(f"A coordinate of '{self.name}' is blank or not a finite number.")
        self.places, place = np.unique(points, axis=0, return_inverse=True)
        self.place, sides = place.ravel(), np.ptp(self.places, axis=0)
        if len(self.places) < 4:
            raise InputError(f"'{self.name}' needs at least 4 distinct places.")
        self.extent, self.centre = sides.max(), self.places.min(axis=0) + sides / 2
        self.margin = margin * self.extent
        self.half = sides / 2 + self.margin
        self.shape = [math.ceil(round(count * side / self.half.max(), 6)) for side in self.half]
        if math.prod(self.shape) > MAX_BASIS:
            raise InputError(
                f"'{self.name}' would need over {MAX_BASIS:,} basis functions. Lower m."
            )
        self.factors = self._factors(self.places.T)

    def _options(self, call: ast.Call) -> tuple[str, int, float]:
        given: dict[Any, Any] = {k.arg: getattr(k.value, "value", None) for k in call.keywords}
        cov, axes = given.pop("cov", "matern32"), len(call.args)
        count, margin = given.pop("m", PER_SIDE[axes]), given.pop("margin", MARGIN[axes])
        sound = isinstance(count, int) and 2 <= count <= MAX_BASIS and cov in SMOOTHNESS
        if given or not sound or not isinstance(margin, int | float) or not 0 < margin <= 100:
            raise InputError(
                f"The options of '{self.name}' are m, a whole number of 2 or more; margin, above 0 "
                f"and up to 100; and cov, in quotes, one of {listing(SMOOTHNESS)}."
            )
        return cov, count, margin

    def range_prior(self) -> Prior:
        """A prior with 95% of its mass between the spacing of the places and their extent."""
        spacing = median_spacing(self.places)
        low, high = np.log(np.clip(spacing / self.extent, 1 / 20, 1 / 4) * self.extent), self.extent
        return Prior("LogNormal", mu=(low + np.log(high)) / 2, sigma=(np.log(high) - low) / 3.92)

    def weight_sd(self, sd: Any, length: Any) -> Any:
        """The prior sd of each basis function's weight; for arrays and PyTensor alike.

        It is the square root of the Matérn spectral density.
        """
        nu, axes = SMOOTHNESS[self.cov], len(self.shape)
        length, power = length / self.extent, nu + axes / 2
        constant = (4 * np.pi) ** (axes / 2) * math.gamma(power) / math.gamma(nu) * (2 * nu) ** nu
        density = constant * length**axes * (2 * nu + length**2 * self._squares) ** -power
        return sd * np.sqrt(density)

    def log_sd_gradient(self, length: float) -> np.ndarray:
        """The derivative of the log of :meth:`weight_sd` in the range."""
        nu, axes = SMOOTHNESS[self.cov], len(self.shape)
        scaled = (length / self.extent) ** 2 * self._squares
        return (axes / 2 - (nu + axes / 2) * scaled / (2 * nu + scaled)) / length

    @cached_property
    def _squares(self) -> np.ndarray:
        return reduce(np.add.outer, [own**2 for own in self._frequencies()]).ravel()

    def on_rows(self, weights: np.ndarray) -> np.ndarray:
        """The process on the rows of the fit."""
        first, second = self.factors
        return ((first @ weights.reshape(first.shape[1], -1)) * second).sum(axis=1)[self.place]

    def gradient(self, by_row: np.ndarray) -> np.ndarray:
        """Carry a gradient in :meth:`on_rows` back to the weights."""
        first, second = self.factors
        return (first.T @ (np.bincount(self.place, by_row)[:, None] * second)).ravel()

    def points(self, rows: pd.DataFrame) -> np.ndarray | None:
        """The coordinates of ``rows``, if they have the columns."""
        if any(match_column(rows.columns, column) is None for column in self.columns):
            return None
        evaluator = Evaluator(rows, self._names, self._learned)
        return np.column_stack([evaluator.number(node) for node in self._arguments])

    def predict(
        self, rows: pd.DataFrame, weights: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A row per draw; zero without coordinates, and drawn from the prior beyond the box."""
        if (points := self.points(rows)) is None:
            return np.zeros((len(weights), len(rows)))
        points, place = np.unique(points, axis=0, return_inverse=True)
        lines, on_line = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
        if len(lines) == 2 and len(lines[0]) * len(lines[1]) <= 3 * len(points):
            first, second = self._factors(lines)  # on a grid, one side at a time is far quicker
            values = (first @ weights.reshape(-1, *self.shape) @ second.T)[:, *on_line]
        else:
            first, second = self._factors(points.T)
            values = weights @ (first[:, :, None] * second[:, None]).reshape(-1, weights.shape[1]).T
        beyond = (np.abs(points - self.centre) > self.half).any(axis=1)
        values[:, beyond] = sd[:, None] * rng.normal(size=(len(sd), beyond.sum()))
        return values[:, place.ravel()]

    def doubts_about(self, rows: pd.DataFrame) -> list[str]:
        """Warnings about predicting ``rows``."""
        if (points := self.points(rows)) is None:
            return [
                f"The new rows lack a coordinate ({listing(self.columns)}), so '{self.name}' was "
                "taken as zero: the prediction is for a typical place."
            ]
        far = (np.abs(points - self.centre) > self.half - self.margin / 2).any(axis=1).sum()
        message = (
            f"{far:,} of {len(rows):,} new rows lie over {self.margin / 2:.6g} beyond the places "
            f"on which '{self.name}' was fitted, where its uncertainty is only rough. Check that "
            "the coordinates have the same unit; if so, refit with a larger margin=."
        )
        return [message] if far else []

    def concerns(self, length: float) -> list[str]:
        """Warnings about the coordinates, and about the basis at this range."""
        messages = []
        if self._looks_like_degrees():
            messages.append(
                f"The coordinates of '{self.name}' look like degrees, and a degree of longitude is "
                "shorter than one of latitude. If they are, project them first, as to UTM."
            )
        variances = self.weight_sd(1.0, length) ** 2
        first, second = (factor**2 for factor in self.factors)
        share = ((first @ variances.reshape(first.shape[1], -1)) * second).sum(axis=1).mean()
        if share < ENOUGH:
            # Too few basis functions lose short-range variation; too small a box, long-range.
            nu, finest = SMOOTHNESS[self.cov], min(own[-1] for own in self._frequencies())
            coarse = (1 + (finest * length / self.extent) ** 2 / (2 * nu)) ** -nu > (1 - share) / 2
            fault, cure = "too coarse", f"m={2 * max(self.shape)}"
            if not coarse:
                fault, cure = "too tight", f"margin={2 * self.margin / self.extent:.2g}"
            messages.append(
                f"The basis of '{self.name}' is {fault} for the fitted range, {length:.4g}: it "
                f"carries only {share:.0%} of the variance. Refit with {self.name[:-1]}, {cure})."
            )
        return messages

    def _looks_like_degrees(self) -> bool:
        reach = np.sort(np.abs(self.places).max(axis=0))
        if len(reach) != 2 or reach[0] > 90 or reach[1] > 360:
            return False
        offset = np.abs(self.centre).max() > max(10, self.extent) and self.extent < 30
        return bool(_DEGREES.search(self.name) or (offset and (self.places % 1).any()))

    def _frequencies(self) -> list[np.ndarray]:
        """Along each side, with the extent as the unit of length."""
        sides = zip(self.shape, self.half / self.extent, strict=True)
        return [np.pi * np.arange(1, count + 1) / (2 * half) for count, half in sides]

    def _factors(self, coordinates: Iterable[np.ndarray]) -> list[np.ndarray]:
        """The basis functions along each side. One in the plane is the product of two of these."""
        sides = zip(coordinates, self.centre, self.half, self._frequencies(), strict=True)
        factors = [
            np.sin(np.outer((x - centre + half) / self.extent, omega)) / np.sqrt(half / self.extent)
            for x, centre, half, omega in sides
        ]
        return [*factors, np.ones((len(factors[0]), 1))][:2]
