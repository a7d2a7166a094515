"""The supplement's N-mixture model, with its sum over abundance cut off at a bound.

``caperlib.NMixture`` needs no bound. This version shows how a bound changes the estimates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, gammaln, log_expit, logit, logsumexp

from caperlib.errors import InputError
from caperlib.numerics import Floats, Ints


@dataclass(frozen=True)
class BoundedFit:
    """Expected abundance of each plot and detection by each observer, at the optimum."""

    abundance: Floats
    detection: Floats
    loglik: float

    @property
    def aic(self) -> float:
        return 2 * (len(self.abundance) + len(self.detection) - self.loglik)


def log_ways(counts: Ints, sizes: Ints) -> Floats:
    """sum_k log C(N, y_ik) for each plot i and each N in ``sizes``; -inf where N is too small."""
    y, n = counts[:, None, :], sizes[..., None]
    return (gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)).sum(axis=2)


def fit_bounded_nmixture(counts: ArrayLike, bound: int) -> BoundedFit:
    """Maximise prod_i sum_{N <= bound} Poisson(N | lambda_i) prod_k Binomial(y_ik | N, p_k).

    >>> y = [[9, 3, 6], [1, 5, 2]]
    >>> small, large = fit_bounded_nmixture(y, 30), fit_bounded_nmixture(y, 60)
    >>> bool(large.abundance[0] > 1.5 * small.abundance[0])
    True
    """
    y = np.asarray(counts)
    if bound <= y.max():
        raise InputError(f"The bound must exceed the highest count, {y.max()}; got {bound}.")
    # A plot with no detections has its optimum at lambda = 0, where it contributes nothing.
    occupied = y.sum(axis=1) > 0
    y = y[occupied]
    sizes, by_observer = np.arange(bound + 1), y.sum(axis=0)
    constant = log_ways(y, sizes) - gammaln(sizes + 1)

    def objective(x: Floats) -> tuple[float, Floats]:
        log_mean, logits = x[: len(y)], x[len(y) :]
        terms = constant + np.outer(log_mean + log_expit(-logits).sum(), sizes)
        per_plot = logsumexp(terms, axis=1)
        expected = np.exp(terms - per_plot[:, None]) @ sizes
        loglik = per_plot.sum() - np.exp(log_mean).sum() + by_observer @ logits
        slope = np.r_[expected - np.exp(log_mean), by_observer - expected.sum() * expit(logits)]
        return -loglik, -slope

    def climb(richest: float) -> Any:
        start = y.mean(axis=1) * richest / y.max()
        initial = np.r_[np.log(start), logit(np.clip(by_observer / start.sum(), 1e-3, 0.9))]
        return minimize(objective, initial, jac=True, method="BFGS")

    # There can be one peak near the counts and another at the bound.
    best = min(climb(y.max()), climb(0.7 * bound), key=lambda result: result.fun)
    abundance = np.zeros(len(occupied))
    abundance[occupied] = np.exp(best.x[: len(y)])
    return BoundedFit(abundance, expit(best.x[len(y) :]), -float(best.fun))
