r"""The posterior of the simulation study's models, fast enough to fit them by the thousand.

All leks share one mean and one detection probability in a year, so the lek-years with the same
number of visits n have a joint log-likelihood

.. math:: U (\theta - \lambda) + S \operatorname{logit} p + F(\log \theta), \quad
          \theta = \lambda (1 - p)^n,

where U is their number and S their total count. Only F needs the individual counts, and it has one
argument: the exact kernel tabulates it once.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.special import log_expit, logit, logsumexp

from caperlib.data.validate.survey import validate_survey
from caperlib.errors import InputError
from caperlib.families.nmixture.expansion import expand
from caperlib.families.nmixture.kernel import NMixtureLikelihood
from caperlib.papers.montana.importance import importance_sample

LOG_UNSEEN = np.r_[np.arange(-24.0, -14.0, 0.5), np.arange(-14.0, 14.1, 0.2)]
PRIOR_PRECISION = 0.1  # of the log of starting abundance
MIN_ESS = 1000
MAX_LOG_MEAN = 50.0  # larger means are ruled out, so that nothing overflows


class YearLikelihood:
    """The log-likelihood of one year's counts, as a function of log lambda and logit p."""

    def __init__(self, sites: np.ndarray, counts: np.ndarray) -> None:
        order = np.argsort(sites, kind="stable")
        visits = np.unique(sites, return_counts=True)[1]
        counts, start = counts[order], np.concatenate([[0], np.cumsum(visits)])
        expansion = expand(counts, start)
        self.total = counts.sum()
        self.log_mean_count = np.log((self.total + 0.5) / len(counts))
        self.precision = 1 / np.sqrt(expansion.highest.sum() + 1)
        self.visits, group, self.leks = np.unique(visits, return_inverse=True, return_counts=True)

        p = 0.1  # any value gives the same F; a low one keeps lambda near theta
        logit_p, values, slopes = np.full(len(counts), logit(p)), [], []
        for log_unseen in LOG_UNSEEN:
            log_mean = log_unseen - visits * np.log1p(-p)
            eta = {"abundance": log_mean, "detection": logit_p}
            loglik, gradient = NMixtureLikelihood().terms(expansion, eta)[:2]
            exposed = np.exp(log_mean) - np.exp(log_unseen)
            values.append(np.bincount(group, loglik + exposed))
            slopes.append(np.bincount(group, gradient + exposed))
        self._offset = -self.total * logit(p)
        # F is a straight line beyond the table, where one term of each lek's sum dominates.
        self._curves = [
            _with_straight_ends(LOG_UNSEEN, value, slope)
            for value, slope in zip(np.transpose(values), np.transpose(slopes), strict=True)
        ]

    def __call__(self, log_mean: np.ndarray, logit_p: np.ndarray) -> np.ndarray:
        value = self.total * logit_p + self._offset
        mean, log_q = np.exp(np.minimum(log_mean, MAX_LOG_MEAN)), log_expit(-logit_p)
        for n, leks, curve in zip(self.visits, self.leks, self._curves, strict=True):
            value = value + leks * mean * np.expm1(n * log_q) + curve(log_mean + n * log_q)
        return np.where(log_mean < MAX_LOG_MEAN, value, -np.inf)

    def over_detection(self) -> Callable[[np.ndarray], np.ndarray]:
        """The log-likelihood of log lambda alone, with a uniform p integrated out."""
        # It changes fastest where lambda nears the mean count, so the nodes are closest there.
        stretched = np.linspace(-4.0, np.arcsinh(20 / self.precision), 70)
        log_mean = (self.log_mean_count + self.precision * np.sinh(stretched))[:, None]
        curve = CubicSpline(
            stretched, _log_integral(lambda x: self(log_mean, x) + _log_uniform(x), len(log_mean))
        )

        def integrated(log_mean: np.ndarray) -> np.ndarray:
            at = np.arcsinh((log_mean - self.log_mean_count) / self.precision)
            inside = np.clip(at, stretched[0], stretched[-1])
            return curve(inside) + curve(inside, 1) * (at - inside)

        return integrated


def fit_trend(
    counts: pd.DataFrame, *, yearly_detection: bool, seed: int | None = None
) -> dict[str, float]:
    """Fit log(lambda) = log(start) + rate * (year - first year), with the paper's priors.

    ``counts`` has columns ``site``, ``year`` and ``count``; a blank count is a skipped visit.
    The result holds the posterior ``median``, ``sd``, ``low`` and ``high`` (95%) of ``rate``,
    ``start`` and, if it is constant, ``detection``; then the importance sampler's ``ess``, and
    whether that is enough to count as ``converged``.

    >>> from caperlib.papers.montana.simulation import Design
    >>> fit = fit_trend(Design().simulate(seed=1).table, yearly_detection=False, seed=1)
    >>> print(round(fit["rate_median"], 2))
    -0.05
    """
    survey = validate_survey(counts, site="site", response="count", season="year")
    made = survey.visits[survey.season]
    if not pd.api.types.is_numeric_dtype(made) or made.nunique() < 2:
        raise InputError("A trend needs counts from two years or more, with the years as numbers.")
    years = {
        year - survey.seasons[0]: YearLikelihood(survey.unit[made == year], survey.y[made == year])
        for year in made.unique()
    }
    level = np.mean([year.log_mean_count for year in years.values()])
    rng = np.random.default_rng(seed)

    if yearly_detection:
        integrated = {t: year.over_detection() for t, year in years.items()}

        def log_posterior(x: np.ndarray) -> np.ndarray:
            log_start, rate = x.T
            loglik = sum(year(log_start + rate * t) for t, year in integrated.items())
            return loglik + _log_prior(log_start, rate)

        sample = importance_sample(log_posterior, np.array([level + 1, 0]), np.array([1, 0.2]), rng)
        quantities = {"start": np.exp(sample.values[:, 0])}
    else:
        # The counts fix lambda * p far better than lambda or p, so the product is sampled.
        def log_posterior(x: np.ndarray) -> np.ndarray:
            log_count, rate, logit_p = x.T
            log_start = log_count - log_expit(logit_p)
            loglik = sum(year(log_start + rate * t, logit_p) for t, year in years.items())
            return loglik + _log_prior(log_start, rate) + _log_uniform(logit_p)

        sample = importance_sample(
            log_posterior, np.array([level, 0, 0]), np.array([1, 0.2, 1]), rng
        )
        log_p = log_expit(sample.values[:, 2])
        quantities = {"start": np.exp(np.minimum(sample.values[:, 0] - log_p, MAX_LOG_MEAN))}
        quantities["detection"] = np.exp(log_p)

    summaries = {
        f"{name}_{statistic}": float(value)
        for name, draws in {"rate": sample.values[:, 1], **quantities}.items()
        for statistic, value in sample.describe(draws).items()
    }
    return summaries | {"ess": sample.ess, "converged": sample.ess >= MIN_ESS}


def _log_prior(log_start: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return np.where(np.abs(rate) < 1, -PRIOR_PRECISION * log_start**2 / 2, -np.inf)


def _log_uniform(logit_p: np.ndarray) -> np.ndarray:
    """The log density of logit p when p is uniform."""
    return log_expit(logit_p) + log_expit(-logit_p)


def _with_straight_ends(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> CubicHermiteSpline:
    reach = 1e4
    return CubicHermiteSpline(
        np.r_[x[0] - reach, x, x[-1] + reach],
        np.r_[y[0] - reach * slope[0], y, y[-1] + reach * slope[-1]],
        np.r_[slope[0], slope, slope[-1]],
    )


def _log_integral(log_integrand: Callable[[np.ndarray], np.ndarray], rows: int) -> np.ndarray:
    """Integrate unimodal functions, one per row, on grids that narrow around each peak."""
    low, high, steps = np.full((rows, 1), -35.0), np.full((rows, 1), 25.0), np.linspace(0, 1, 33)
    for _ in range(4):
        x, step = low + (high - low) * steps, (high - low) * steps[1]
        values = log_integrand(x)
        matters = values > values.max(axis=1, keepdims=True) - 12
        low = np.where(matters, x, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(matters, x, -np.inf).max(axis=1, keepdims=True) + step
    return logsumexp(values, axis=1) + np.log(step[:, 0])
