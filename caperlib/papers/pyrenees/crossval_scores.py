r"""How probable are a lek's counts, for a model that has never seen that lek?

Such a lek has an unknown effect :math:`\eta` (with that of its natural unit) and an unknown
residual :math:`\epsilon_t` in each season. With :math:`L_t` the likelihood of a season's counts,

.. math:: P(y) = E_\eta \prod_t E_\epsilon \, L_t(\kappa_t + \eta + \epsilon).

That is the *joint* score. The *per-visit* score applies the same formula to each count alone, and
multiplies the results. Both expectations are taken by Gauss-Hermite quadrature.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logsumexp

from caperlib.core.likelihood import Likelihood, Predictors
from caperlib.families.nmixture.model import NMixture

SCORES = ("joint", "per_visit")
LEK_NODES, RESIDUAL_NODES = 13, 5
_SCORING_STEPS = 8


def lek_log_probabilities(model: NMixture, theta: np.ndarray, leks: Sequence[Any]) -> xr.DataArray:
    """The log probability of each lek's counts, over ``score``, ``draw`` and ``lek``.

    ``theta`` has a row per draw, as ``fit.thinned(200)`` gives. Abundance effects that are grouped
    by ``lek`` or ``unit`` are averaged over; all others keep their fitted values.
    """
    chosen = ~np.asarray(model.included(leks))
    units = np.flatnonzero(chosen[model.unit_site])
    visits = np.flatnonzero(chosen[model.unit_site][model.visit_unit])
    known, lek_variance, residual_variance = forget_leks(model, theta, units)
    predictors = [model.parameters.predictors(row) for row in known]
    eta = {
        name: np.concatenate(
            [own[name][visits if name == "detection" else units] for own in predictors]
        )
        for name in model.parts
    }

    # Every draw gets its own copy of the leks, so that one kernel call serves all draws.
    def copies(codes: np.ndarray) -> np.ndarray:
        _, codes = np.unique(codes, return_inverse=True)
        return (codes + (codes.max() + 1) * np.arange(len(theta))[:, None]).ravel()

    counts = np.tile(model.observed[visits], len(theta))
    unit, lek = copies(model.visit_unit[visits]), copies(model.unit_site[units])
    joint = _integrate(model.likelihood, counts, unit, lek, eta, lek_variance, residual_variance)

    alone = np.arange(len(counts))
    eta = {name: values if name == "detection" else values[unit] for name, values in eta.items()}
    variance = (lek_variance + residual_variance)[unit]
    single = _integrate(model.likelihood, counts, alone, alone, eta, variance, None)
    values = np.stack([joint, np.bincount(lek[unit], single)]).reshape(2, len(theta), -1)
    labels = [site for site, wanted in zip(model.sites, chosen, strict=True) if wanted]
    return xr.DataArray(values, {"score": list(SCORES), "lek": labels}, ("score", "draw", "lek"))


def lek_scores(model: NMixture, theta: np.ndarray, leks: Sequence[Any]) -> xr.DataArray:
    """Each lek's contribution to the elpd: the log of its probability averaged over draws."""
    return log_mean(lek_log_probabilities(model, theta, leks))


def log_mean(log_probabilities: xr.DataArray) -> xr.DataArray:
    """Average over ``draw`` on the scale of probabilities.

    >>> round(float(np.exp(log_mean(xr.DataArray(np.log([0.1, 0.3]), dims="draw")))), 12)
    0.2
    """
    return log_probabilities.reduce(logsumexp, "draw") - np.log(log_probabilities.sizes["draw"])


def forget_leks(
    model: NMixture, theta: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Set the effects of leks and natural units to zero, and return their variances too."""
    known, variances = theta.copy(), np.zeros((2, len(theta), len(units)))
    for term in model.parameters.random:
        groups = next(own.groups for own in term.part.formula.random if own.name == term.name)
        if term.part.name == "abundance" and {"lek", "unit"} & set(groups):
            known[:, term.where] = 0.0
            by_season = int(model.survey.season in groups)
            variances[by_season] += (theta[:, [term.sd]] * term.grouping.values[units]) ** 2
    return known, variances[0].ravel(), variances[1].ravel()


def _integrate(
    likelihood: Likelihood,
    counts: np.ndarray,
    unit: np.ndarray,
    lek: np.ndarray,
    eta: Predictors,
    lek_variance: np.ndarray,
    residual_variance: np.ndarray | None,
) -> np.ndarray:
    """The log probability of each lek; ``unit`` numbers the counts and ``lek`` the units."""
    data = likelihood.prepare(counts, np.searchsorted(unit, np.arange(unit[-1] + 2)))
    base = eta["abundance"]

    def kernel(log_abundance: np.ndarray) -> tuple[np.ndarray, ...]:
        return likelihood.terms(data, {**eta, "abundance": log_abundance})

    variance = np.bincount(lek, lek_variance) / np.bincount(lek)
    residual = np.zeros(len(lek)) if residual_variance is None else residual_variance

    # With many counts the lek effect has a narrow peak, which could fall between fixed nodes. So
    # Fisher scoring finds the peak first. A unit's information is roughly the number of males seen.
    seen = -np.expm1(np.bincount(unit, np.log(expit(-eta["detection"]))))
    centre = np.zeros(len(variance))
    for _ in range(_SCORING_STEPS):
        information = seen * np.exp(base + centre[lek])
        damping = 1 / (1 + information * residual)
        gradient = np.bincount(lek, damping * kernel(base + centre[lek])[1]) - centre / variance
        precision = np.bincount(lek, damping * information) + 1 / variance
        centre += np.clip(gradient / precision, -1, 1)

    def given_effect(effect: np.ndarray) -> np.ndarray:
        nodes = _nodes(1 if residual_variance is None else RESIDUAL_NODES)
        terms = [w + kernel(base + effect[lek] + z * np.sqrt(residual))[0] for z, w in nodes]
        return np.bincount(lek, np.logaddexp.reduce(terms))

    terms = []
    for z, log_weight in _nodes(LEK_NODES):
        effect = centre + z / np.sqrt(precision)
        prior_over_proposal = (z**2 - effect**2 / variance - np.log(variance * precision)) / 2
        terms.append(log_weight + prior_over_proposal + given_effect(effect))
    return np.logaddexp.reduce(terms)


def _nodes(count: int) -> list[tuple[float, float]]:
    """Nodes and log weights for the mean of a function of a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes, np.log(weights / weights.sum()), strict=True))
