r"""Judge Poisson N-mixture fits in which every visit has its own effect on detection.

Such an effect can fit its one count closely. The paper's check and the usual DIC take the fitted
effects as given; the integrated scores here average over them:

.. math:: L = \sum_N \text{Poisson}(N \mid \lambda) \prod_k
          \int \text{Binomial}(y_k \mid N, \text{logit}^{-1}(\mu_k + \sigma z)) \phi(z) dz .
"""

import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special, stats

from caperlib.checks.scores import MAX_PARETO_K, leave_one_out, standard_error
from caperlib.errors import CaperlibWarning, InputError
from caperlib.families.nmixture.model import NMixture
from caperlib.fit import Fit
from caperlib.numerics import Floats, Ints, compiled, expit, log_expit


def pearson_p_value(fit: Fit, draws: int = 1000, seed: int = 0) -> float:
    """The paper's Bayesian p-value: the share of replicates that fit worse than the counts.

    The discrepancy sums the squares of (y - N p) / (sqrt(N p (1 - p)) + 0.5), as in the authors'
    code. Replicates keep the fitted N and p, visit effects included.
    """
    rng, worse = np.random.default_rng(seed), []
    for males, p in _fitted_states(fit, draws, rng):
        both = np.array([fit.model.observed, rng.binomial(males, p)])
        residuals = (both - males * p) / (np.sqrt(males * p * (1 - p)) + 0.5)
        observed, replicated = (residuals**2).sum(axis=1)
        worse.append(replicated > observed)
    return float(np.mean(worse))


def conditional_dic(fit: Fit, draws: int = 2000, seed: int = 0) -> dict[str, float]:
    """DIC from the binomial deviance given N and p, its Monte Carlo error, and its penalty.

    The penalty, or effective number of parameters, is half the variance of the deviance.
    """
    states = _fitted_states(fit, draws, np.random.default_rng(seed))
    deviance = np.array([-2 * stats.binom.logpmf(fit.model.observed, *s).sum() for s in states])
    penalty = (deviance - deviance.mean()) ** 2 / 2
    # Means of long batches are nearly independent, although successive draws are not.
    batches = [batch.mean() for batch in np.array_split(deviance + penalty, 20)]
    return {
        "conditional": deviance.mean() + penalty.mean(),
        "conditional_error": stats.sem(batches),
        "conditional_parameters": penalty.mean(),
    }


def integrated_dic(fit: Fit, loglik: np.ndarray) -> dict[str, float]:
    """DIC from the result of :func:`integrated_log_likelihood` for draws of ``fit.theta``.

    The penalty is the mean deviance minus the deviance at the posterior mean.
    """
    mean = -2 * loglik.sum(axis=1).mean()
    at_mean = -2 * integrated_log_likelihood(fit, fit.theta.mean(axis=0, keepdims=True)).sum()
    return {"integrated": 2 * mean - at_mean, "integrated_parameters": mean - at_mean}


def integrated_log_likelihood(fit: Fit, theta: np.ndarray) -> np.ndarray:
    """Log-likelihood of each site-season (columns) for each row of ``theta``.

    Abundance is summed out and the visit effects are integrated out. Site effects stay.
    """
    model = _poisson_model(fit)
    terms = [term for term in model.parameters.random if term.per_visit]
    if not terms:
        return np.array([model.kernel(model.parameters.predictors(draw))[0] for draw in theta])
    if len(terms) > 1:
        raise InputError("Only one effect per visit can be integrated out.")
    counts, rows = model.expansion.counts, []
    for draw in np.array(theta):
        draw[terms[0].where] = 0.0
        eta, sd = model.parameters.predictors(draw), draw[terms[0].sd]
        rows.append(
            over_visit_effects(counts, model.visit_unit, eta["abundance"], eta["detection"], sd)
        )
    return np.array(rows)


def over_visit_effects(
    counts: Ints, site: Ints, log_mu: Floats, logit_p: Floats, sd: float
) -> Floats:
    """The log of this module's :math:`L` for each site, at one value of the parameters.

    ``site`` gives each count's position in ``log_mu``, and ``logit_p`` its detection without the
    visit's own effect.
    """
    sizes = np.bincount(site, minlength=len(log_mu))
    if len(sizes) > len(log_mu) or not sizes.all() or not len(counts) == len(site) == len(logit_p):
        raise InputError("Give a site and a logit_p for each count, and a log_mu for each site.")
    order, start = np.argsort(site, kind="stable"), np.append(0, sizes.cumsum())
    counts, mean = counts[order], np.exp(log_mu)
    # Beyond the highest count the terms fall off like a Poisson tail; this spans six sd.
    last = np.maximum.reduceat(counts, start[:-1]) + np.ceil(mean + 6 * np.sqrt(mean) + 6)
    return _integrate(counts, start, last.astype(np.int64), mean, logit_p[order], sd)


def compare_by_dic_and_loo(
    fits: Mapping[str, Fit], draws: int = 500, seed: int = 0
) -> pd.DataFrame:
    """Both kinds of DIC and LOO for each fit, as differences from the best; lower is better.

    ``loo`` is -2 elpd, to share DIC's scale, with one site-season left out at a time; ``loo_se`` is
    the standard error of its difference, and ``unreliable`` counts Pareto k over 0.7.
    ``conditional_error`` is the Monte Carlo standard error of the conditional DIC itself.
    """
    if len({fit.model.fingerprint() for fit in fits.values()}) != 1:
        raise InputError("Give fits by name, all of the same counts: others cannot be compared.")
    rows, pointwise = {}, {}
    for name, fit in fits.items():
        loglik = integrated_log_likelihood(fit, fit.thinned(draws))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CaperlibWarning)  # the table has the count
            score = leave_one_out(loglik.T, pd.RangeIndex(loglik.shape[1])).by_site
        pointwise[name] = -2 * score["elpd"]
        rows[name] = {
            **conditional_dic(fit, seed=seed),
            **integrated_dic(fit, loglik),
            "loo": pointwise[name].sum(),
            "unreliable": int((score["pareto_k"] > MAX_PARETO_K).sum()),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    best = pointwise[table["loo"].idxmin()]
    table["loo_se"] = [standard_error((own - best).to_numpy()) for own in pointwise.values()]
    criteria = ["conditional", "integrated", "loo"]
    table[criteria] -= table[criteria].min()
    return table


def _poisson_model(fit: Fit) -> NMixture:
    if not isinstance(fit.model, NMixture) or fit.model.mixture != "poisson":
        raise InputError("This needs the fit of an NMixture with the Poisson mixture.")
    return fit.model


def _fitted_states(
    fit: Fit, draws: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Joint posterior draws of the abundance and the detection probability behind each count."""
    model, theta = _poisson_model(fit), fit.thinned(draws)
    for i in range(draws):
        eta = model.parameters.predictors(theta[i * len(theta) // draws])
        males = model.draw_state_given_data(eta, rng)
        yield males[model.visit_unit], special.expit(eta["detection"])


@compiled
def _integrate(
    counts: Ints, start: Ints, last: Ints, mean: Floats, logit_p: Floats, sd: float
) -> Floats:
    loglik = np.empty(len(mean))
    log_factorial = np.array([math.lgamma(n + 1.0) for n in range(last.max() + 1)])
    for i in range(len(mean)):
        first = counts[start[i] : start[i + 1]].max()
        sizes = np.arange(first, last[i] + 1)
        terms = sizes * math.log(mean[i]) - mean[i] - log_factorial[first : last[i] + 1]
        # Equal steps integrate a bell-shaped curve very accurately if they are no wider than its
        # sd, which for a binomial is at least 2 / sqrt(N) on the logit scale.
        step = 1.2 / math.sqrt(1 + sd**2 * (last[i] / 4 + 1))
        z = step * np.arange(-int(6 / step), int(6 / step) + 1)
        chance, missed = np.empty(len(z)), np.empty(len(z))
        for k in range(start[i], start[i + 1]):
            y = counts[k]
            ways = log_factorial[first] - log_factorial[y] - log_factorial[first - y]
            for j in range(len(z)):
                eta = logit_p[k] + sd * z[j]
                missed[j] = expit(-eta)
                chance[j] = math.exp(ways + y * eta + first * log_expit(-eta) - z[j] ** 2 / 2)
            for n in sizes:
                total, growth = 0.0, (n + 1) / (n + 1 - y)
                for j in range(len(z)):
                    total += chance[j]
                    chance[j] *= missed[j] * growth
                terms[n - first] += math.log(total * step / math.sqrt(2 * math.pi) + 1e-300)
        peak = terms.max()
        loglik[i] = peak + math.log(np.exp(terms - peak).sum())
    return loglik
