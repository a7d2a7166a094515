"""A distribution over occupancy rates: every possibility with its probability, or draws."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.errors import InputError
from caperlib.numerics import Floats

OCCUPIED = "occupied"
BATCHES = 40
INDEPENDENT_DRAWS = 100_000


def batch_means(draws: NDArray) -> Floats:
    """Means of consecutive runs of draws; their spread allows for autocorrelation."""
    return np.array([batch.mean() for batch in np.array_split(draws, BATCHES)])


def standard_error(batches: Floats) -> float:
    """The Monte Carlo standard error of the mean of batch means."""
    return float((batches - batches[0]).std(ddof=1) / math.sqrt(BATCHES))


@dataclass(frozen=True, eq=False)
class Rates:
    """Possible occupancy rates, a row for each possibility and a column for each season.

    ``series`` has one such array for each species or state. ``weights`` holds the exact
    probability of each row, and is ``None`` where the rows are draws. The rates are
    ``continuous`` if the population is infinite.
    """

    series: Mapping[Hashable, Floats]
    seasons: pd.Index
    weights: Floats | None = None
    continuous: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.series.values())))

    def of(self, name: Hashable = None) -> Floats:
        """The rates of one species or state; by default, of being occupied."""
        key = OCCUPIED if name is None else name
        if key not in self.series:
            problem = "Say whose rate is meant" if name is None else f"There is no rate of {name!r}"
            raise InputError(f"{problem}: pass of= one of {list(self.series)}.")
        return self.series[key]

    def span(self, first: Hashable = None, last: Hashable = None) -> slice:
        """The columns from one season to another, both included."""
        labels = self.seasons.tolist()
        for season in (first, last):
            if season is not None and season not in labels:
                raise InputError(f"There is no season {season!r}. The seasons are {labels}.")
        start = 0 if first is None else labels.index(first)
        stop = len(labels) - 1 if last is None else labels.index(last)
        if start > stop:
            raise InputError(f"Give the earlier season first: {last!r} comes before {first!r}.")
        return slice(start, stop + 1)

    def row_weights(self) -> Floats:
        """The probability of each row."""
        return np.full(len(self), 1 / len(self)) if self.weights is None else self.weights

    def chance(self, holds: NDArray[np.bool_]) -> tuple[float, Floats]:
        """The probability of some rows, and its batch means (all equal, if it is exact)."""
        if self.weights is None:
            return float(holds.mean()), batch_means(holds)
        probability = float(self.weights[holds].sum())
        return probability, np.full(BATCHES, probability)
