r"""The multinomial-Poisson likelihood.

A site holds a Poisson number of animals with mean :math:`\mu`. Each is recorded in cell :math:`j`
with chance :math:`q_j`, or missed. The counts are then independent, and no sum is left to do:

.. math:: y_j \sim \text{Poisson}(\mu q_j)
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import gammaln

from caperlib.core.likelihood import Data, Likelihood, Predictors
from caperlib.errors import InputError
from caperlib.numerics import Floats, Ints, compiled, draw_counts


@compiled
def multinomial_poisson(
    counts: Ints, start: Ints, log_factorial: Floats, log_mean: Floats, log_chance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Log-likelihood per unit, and its gradients in the log mean and in each cell's log chance."""
    loglik, d_mean = np.zeros(len(log_mean)), np.zeros(len(log_mean))
    d_chance = np.empty(len(counts))
    for i in range(len(loglik)):
        for j in range(start[i], start[i + 1]):
            log_expected = log_mean[i] + log_chance[j]
            expected = math.exp(log_expected)
            loglik[i] += (counts[j] * log_expected if counts[j] else 0.0) - expected
            loglik[i] -= log_factorial[j]
            d_chance[j] = counts[j] - expected
            d_mean[i] += d_chance[j]
    return loglik, d_mean, d_chance


class MultinomialLikelihood(Likelihood):
    """A family's kernel finds the log chance of each cell, and returns it last."""

    state = "abundance"
    highest = np.inf

    def prepare(self, y: Ints, start: Ints) -> Data:
        return y, start, gammaln(y + 1.0)

    def animals(self, eta: Predictors) -> Floats:
        """The mean number of animals on each unit."""
        return np.exp(eta["abundance"])

    def chances(self, eta: Predictors, unit: Ints) -> Floats:
        """The chance that an animal is recorded in each cell."""
        start = np.searchsorted(unit, np.arange(len(self.animals(eta)) + 1))
        return np.exp(self.terms(self.prepare(np.zeros(len(unit), np.int64), start), eta)[-1])

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        return draw_counts(rng, self.animals(eta))

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        counts, start, *_ = data
        units = len(start) - 1
        unit = np.repeat(np.arange(units), np.diff(start))
        found = np.bincount(unit, np.exp(self.terms(data, eta)[-1]), units)
        missed = draw_counts(rng, self.animals(eta) * np.maximum(1 - found, 0))
        return np.bincount(unit, counts, units).astype(np.int64) + missed

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        place = np.arange(len(unit)) - np.searchsorted(unit, unit)
        chances = np.zeros((len(state), place.max(initial=0) + 2))  # NumPy fills in the last
        chances[unit, place] = self.chances(eta, unit)
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
        return rng.multinomial(state, chances)[unit, place]

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        return self.animals(eta)[unit] * self.chances(eta, unit)


def cell_positions(cell: Any, cells: int, why: str, options: Mapping[str, Any]) -> np.ndarray:
    """The cell of each response, from 0. ``why`` explains the number of ``cells`` in errors."""
    site, observed = options.get("site"), options.get("_observed")
    if (site is None) != (cell is None):
        raise InputError("site= and cell= go together, for counts that are one vector.")
    if cell is None:
        if observed is not None and observed.shape[-1:] != (cells,):
            raise InputError(f"observed has the shape {observed.shape}, but {why}.")
        return np.arange(float(cells))
    cell = np.asarray(cell)
    if cell.ndim != 1 or not np.isin(cell, range(cells)).all():
        raise InputError(f"cell must be a vector of positions from 0 to {cells - 1}: {why}.")
    site = np.asarray(site)
    if site.dtype.kind in "iu" and (
        site.shape != cell.shape or len(np.unique(site * cells + cell)) < len(cell)
    ):
        raise InputError("site and cell must be of one length, and name no cell of a site twice.")
    return cell.astype(float)
