r"""The occupancy likelihood when a visit to an empty site may record the species.

.. math:: L = \psi \prod_k \Pr(y_k \mid \text{occupied})
    + (1 - \psi) \prod_k \Pr(y_k \mid \text{empty})

======== ========= ============= =======
State    y = 0     y = 1         y = 2
======== ========= ============= =======
Occupied 1 - p     p (1 - b)     p b
Empty    1 - f     f             0
======== ========= ============= =======
"""

import math

import numpy as np
from scipy import special

from caperlib.core.likelihood import Parameter, Predictors
from caperlib.families.occupancy.kernel import OccupancyLikelihood
from caperlib.numerics import Floats, Ints, compiled, expit, log_expit


def reference(y: Ints, psi: float, p: Floats, f: Floats, b: float = 0.0) -> float:
    """The probability of one site's codes, as plain NumPy. The kernel must agree with it."""
    if_occupied = np.choose(y, [1 - p, p * (1 - b), p * b]).prod()
    if_empty = np.choose(y, [1 - f, f, 0 * f]).prod()
    return psi * if_occupied + (1 - psi) * if_empty


@compiled
def _bernoulli(success: bool, logit: float) -> tuple[float, float]:
    """The log-probability of one trial and its derivative, from a single exponential."""
    sign = 1.0 if success else -1.0
    x = sign * logit
    small = math.exp(-abs(x))
    return min(x, 0.0) - math.log1p(small), sign * (small if x > 0 else 1.0) / (1 + small)


@compiled
def false_positive(
    y: Ints, start: Ints, logit_psi: Floats, logit_p: Floats, logit_f: Floats, logit_b: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, the four gradients, and the chance of occupancy given the data."""
    units = len(logit_psi)
    loglik, occupied, d_psi = np.empty(units), np.empty(units), np.empty(units)
    d_p, d_f, d_b = np.empty(len(y)), np.empty(len(y)), np.zeros(len(logit_b))
    for i in range(units):
        if_occupied, if_empty = log_expit(logit_psi[i]), log_expit(-logit_psi[i])
        for k in range(start[i], start[i + 1]):
            term, d_p[k] = _bernoulli(y[k] > 0, logit_p[k])
            if_occupied += term
            term, d_f[k] = _bernoulli(y[k] > 0, logit_f[k])
            if_empty += -np.inf if y[k] == 2 else term
            if y[k] and len(logit_b):
                term, d_b[k] = _bernoulli(y[k] == 2, logit_b[k])
                if_occupied += term
        loglik[i], occupied[i] = np.logaddexp(if_occupied, if_empty), expit(if_occupied - if_empty)
        d_psi[i] = occupied[i] - expit(logit_psi[i])
        for k in range(start[i], start[i + 1]):
            d_p[k] *= occupied[i]
            d_f[k] *= 1 - occupied[i]
            if len(logit_b):
                d_b[k] *= occupied[i]
    return loglik, d_psi, d_p, d_f, d_b, occupied


@compiled
def expected_frequencies(start: Ints, weight: Floats, chance: Floats) -> Floats:
    """How many units would have 0, 1, 2... detections, each unit counting as its ``weight``."""
    total = np.zeros(np.diff(start).max() + 1)
    for i in range(len(weight)):
        own = np.zeros(len(total))
        own[0] = weight[i]
        for made, q in enumerate(chance[start[i] : start[i + 1]]):
            for n in range(made + 1, 0, -1):
                own[n] += q * (own[n - 1] - own[n])
            own[0] *= 1 - q
        total += own
    return total


class FalsePositiveLikelihood(OccupancyLikelihood):
    """Any detection may be false."""

    parameters = {
        "occupancy": Parameter("logit"),
        "detection": Parameter("logit", "visit"),
        "false_positive": Parameter("logit", "visit"),
        "certainty": Parameter("logit", "visit"),
    }
    kernel = false_positive

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        logit = np.where(state[unit], eta["detection"], eta["false_positive"])
        y = rng.binomial(1, special.expit(logit))
        return y + rng.binomial(y * state[unit], special.expit(eta.get("certainty", -np.inf)))

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        psi, b = special.expit(eta["occupancy"])[unit], special.expit(eta.get("certainty", -np.inf))
        p, f = special.expit(eta["detection"]), special.expit(eta["false_positive"])
        return psi * p * (1 + b) + (1 - psi) * f


class CertainDetectionLikelihood(FalsePositiveLikelihood):
    """Some detections, coded 2, cannot be false."""

    highest = 2
