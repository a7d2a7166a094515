"""An N-mixture model whose chance of detection varies at random from visit to visit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from caperlib.core.likelihood import Data, Likelihood, Parameter, Predictors
from caperlib.design.priors import Prior
from caperlib.errors import InputError
from caperlib.families.nmixture.kernel import NMixtureLikelihood
from caperlib.families.nmixture.model import NMixture
from caperlib.numerics import Ints
from caperlib.papers.pyrenees.beta_binomial_kernel import beta_binomial_nmixture

# A standard logistic on the logit scale is uniform on the scale of delta^2.
_UNIFORM = {"Intercept": Prior("Logistic", mu=0, s=1)}


def vary_detection(mean: np.ndarray, delta2: ArrayLike, rng: np.random.Generator) -> np.ndarray:
    r"""Beta probabilities with the given mean :math:`d` and variance :math:`\delta^2 d (1 - d)`.

    >>> p = vary_detection(np.full(100_000, 0.5), 0.04, np.random.default_rng(1))
    >>> round(float(p.mean()), 2), round(float(p.std()), 2)
    (0.5, 0.1)
    """
    size = 1 / np.maximum(delta2, 1e-300) - 1
    a, b = (np.maximum(size * share, 1e-300) for share in (mean, 1 - mean))
    return np.where(np.asarray(delta2) == 0, mean, rng.beta(a, b))


class BetaBinomialLikelihood(Likelihood):
    """Poisson abundance, and counts whose chance of detection is drawn anew for each visit."""

    parameters = {
        "abundance": Parameter("log"),
        "detection": Parameter("logit", "visit"),
        "heterogeneity": Parameter("logit"),
    }
    kernel = beta_binomial_nmixture
    state = "abundance"
    highest = np.inf

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        return NMixtureLikelihood().draw_state(eta, rng)

    def mean(self, eta: Predictors, unit: Ints) -> np.ndarray:
        return NMixtureLikelihood().mean(eta, unit)

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        p = vary_detection(expit(eta["detection"]), expit(eta["heterogeneity"])[unit], rng)
        return rng.binomial(state[unit], p)

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        """Draw by inverting the distribution function, from the highest count upwards."""
        from scipy.stats import betabinom, poisson

        (y, start), loglik = data, self.terms(data, eta)[0]
        unit, state = np.repeat(np.arange(len(loglik)), np.diff(start)), np.zeros(len(loglik), int)
        np.maximum.at(state, unit, y)
        mean, size = np.exp(eta["abundance"]), np.exp(-eta["heterogeneity"])[unit]
        a, b = size * expit(eta["detection"]), size * expit(-eta["detection"])
        remaining, walking = rng.random(len(state)), np.isfinite(loglik)
        while walking.any():
            counts = np.bincount(unit, betabinom.logpmf(y, state[unit], a, b), len(state))
            chance = np.exp(poisson.logpmf(state, mean) + counts - loglik)
            remaining -= chance
            # Rounded probabilities can add up to less than 1, so also stop where they reach 0.
            walking &= (remaining > 0) & ((chance > 0) | (state < mean))
            state += walking
        return state


class BetaBinomialNMixture(NMixture):
    r"""Poisson abundance with beta-binomial counts (Martin et al. 2011).

    .. math:: y_{ik} \sim \text{Binomial}(N_i, p_{ik}), \qquad
              p_{ik} \sim \text{Beta}\left(d_{ik} s, (1 - d_{ik}) s\right), \qquad
              s = (1 - \delta^2) / \delta^2

    The arguments are those of :class:`caperlib.NMixture`. ``detection`` is the formula for the
    logit of :math:`d`. The extra part ``heterogeneity`` is the logit of :math:`\delta^2`, the
    correlation between two animals' detections on one visit; its default prior is uniform.

    >>> table, _ = NMixture.simulate(sites=20, seed=1)
    >>> list(BetaBinomialNMixture(table, site="site", response="count").parts)
    ['abundance', 'detection', 'heterogeneity']
    """

    likelihood = BetaBinomialLikelihood()

    def __init__(self, table: pd.DataFrame, **arguments: Any) -> None:
        if arguments.get("mixture", "poisson") != "poisson":
            raise InputError("The beta-binomial model has Poisson abundance only.")
        priors = {"heterogeneity": _UNIFORM, **(arguments.pop("priors", None) or {})}
        super().__init__(table, priors=priors, **arguments)

    def _extra_formulas(self) -> dict[str, str]:
        return {"heterogeneity": "~ 1"}

    def start(self) -> dict[str, float]:
        return super().start() | {"heterogeneity": -3.0}

    def describe(self) -> str:
        return f"{super().describe()}, beta-binomial counts"
