"""Summaries of draws with their Monte Carlo errors, in our run and in one of the vignette's size.

The vignette keeps 4,000 draws, one in 500 of its chains, so they are taken to be independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from caperlib.inference import compat
from caperlib.papers.pyrenees.totals import QUANTILES, change

THEIR_DRAWS = 4000
SUFFIXES = {"median": "", "low": ".low", "high": ".high"}
BATCHES, RESAMPLES = 20, 200


class Estimate(NamedTuple):
    """A value, its standard error, and the standard error that the vignette's would have."""

    value: float
    mc_error: float
    their_mc_error: float


def _with_errors(value: float, terms: np.ndarray) -> Estimate:
    """Add the errors to a value. They equal those of the mean of ``terms``, by chain and draw."""
    if not (sd := float(terms.std())):
        return Estimate(float(value), 0.0, 0.0)
    draws = xr.Dataset({"x": (("chain", "draw"), terms)})
    effective = float(compat.arviz().ess(draws, method="mean")["x"])
    return Estimate(float(value), sd / effective**0.5, sd / THEIR_DRAWS**0.5)


def share(happened: ArrayLike) -> Estimate:
    """How often something happened, by chain and draw, or in one sequence of draws.

    >>> round(share(np.arange(100) % 2).their_mc_error, 4)  # sqrt(0.25 / 4000)
    0.0079
    """
    terms = np.atleast_2d(happened).astype(float)
    return _with_errors(terms.mean(), terms)


def _quantile_terms(draws: np.ndarray, q: float) -> np.ndarray:
    """Each draw's influence on a quantile. One more draw above raises it by 1 / (n density)."""
    step = min(q, 1 - q) / 3
    below, at, above = np.quantile(draws, [q - step, q, q + step])
    return (draws > at) * (above - below) / (2 * step)


def quantile(draws: ArrayLike, q: float) -> Estimate:
    """A quantile of draws by chain and draw."""
    values = np.asarray(draws)
    return _with_errors(np.quantile(values, q), _quantile_terms(values, q))


def median_difference(first: ArrayLike, second: ArrayLike) -> Estimate:
    """One median minus another. Errors that the two share, draw by draw, cancel."""
    a, b = np.asarray(first), np.asarray(second)
    terms = _quantile_terms(a, 0.5) - _quantile_terms(b, 0.5)
    return _with_errors(np.median(a) - np.median(b), terms)


def batched(statistic: Callable[[np.ndarray], float], draws: np.ndarray) -> Estimate:
    """A smooth statistic of a sequence of draws; its error is its scatter over batches."""
    spread = np.std([statistic(run) for run in np.array_split(draws, BATCHES)], ddof=1)
    error = float(spread / BATCHES**0.5)
    return Estimate(float(statistic(draws)), error, error * (len(draws) / THEIR_DRAWS) ** 0.5)


def coverage(simulated: np.ndarray, observed: np.ndarray, seed: int) -> Estimate:
    """The share of counts inside the central 80% of their simulations, which are rows.

    The share changes in steps, so batches would understate its error. A bootstrap is used instead.
    """
    low, high = np.quantile(simulated, [0.1, 0.9], axis=0)
    n = len(simulated)
    weights = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), RESAMPLES) / n
    inside = (weights @ (simulated <= observed) > 0.1) & (weights @ (simulated >= observed) > 0.1)
    error = float(inside.mean(axis=1).std(ddof=1))
    value = float(np.mean((low <= observed) & (observed <= high)))
    return Estimate(value, error, error * (n / THEIR_DRAWS) ** 0.5)


def trend_estimates(totals: xr.DataArray, levels: str, trend: str) -> dict[str, Estimate]:
    """All that the vignette prints about totals by period, under ids that start as given."""
    percent = change(totals).values
    series = {f"{levels}.{t}": totals.sel(period=t).values for t in totals["period"].values}
    series[f"{trend}.change"] = percent
    found = {
        name + SUFFIXES[column]: quantile(draws, q)
        for name, draws in series.items()
        for column, q in QUANTILES.items()
    }
    labels = {"decrease": percent < -10, "stability": abs(percent) <= 10, "increase": percent > 10}
    return found | {f"{trend}.{name}": share(happened) for name, happened in labels.items()}
