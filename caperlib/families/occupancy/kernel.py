r"""The single-season occupancy likelihood.

.. math:: \psi \prod_k p_k^{y_k} (1 - p_k)^{1 - y_k} + (1 - \psi) \, [\text{no detection}]

With :math:`w` the probability of occupancy given the data, the gradient of its logarithm is
:math:`w - \psi` in the logit of :math:`\psi`, and :math:`w (y_k - p_k)` in that of :math:`p_k`.
"""

import math

import numpy as np
from scipy import special

from caperlib.core.likelihood import Data, Likelihood, Parameter, Predictors
from caperlib.numerics import Floats, Ints, compiled, decay


def reference(y: Ints, psi: float, p: Floats) -> float:
    """The probability of one site's detections, as plain NumPy. The kernel must agree with it."""
    if_occupied = np.where(y, p, 1 - p).prod()
    if_empty = 0.0 if y.any() else 1.0
    return psi * if_occupied + (1 - psi) * if_empty


@compiled
def occupancy(
    detections: Ints, start: Ints, logit_occupancy: Floats, logit_detection: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, both gradients, and the chance of occupancy given the data.

    The inverse logit of x is ``exp(min(x, 0)) / (1 + decay(x))``. So a unit needs only one
    logarithm, that of the product of these denominators. ``excess`` holds the product minus 1,
    which keeps probabilities near 0 and 1 accurate.
    """
    units = len(logit_occupancy)
    loglik, d_occupancy, occupied = np.empty(units), np.empty(units), np.empty(units)
    log_odds, product, blank = np.empty(units), np.empty(units), np.empty(units, np.bool_)
    d_detection, of_state = decay(logit_detection), decay(logit_occupancy)
    for i in range(units):
        exponent, excess, hits = 0.0, 0.0, 0
        for k in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            exponent += min((2 * detections[k] - 1) * logit_detection[k], 0.0)
            excess += d_detection[k] * (1 + excess)
            hits += detections[k]
            if excess > 1e100:
                exponent, excess = exponent - math.log(excess), 0.0
        log_odds[i], product[i], blank[i] = logit_occupancy[i] + exponent, excess, hits == 0
    of_odds = decay(log_odds)
    for i in range(units):
        state, odds, excess = logit_occupancy[i], log_odds[i], product[i]
        present = 1.0 if odds > 0 else of_odds[i]
        absent = (1 + excess) * (of_odds[i] if odds > 0 else 1.0)
        occupied[i] = present / (present + absent) if blank[i] else 1.0
        d_occupancy[i] = occupied[i] - (1.0 if state > 0 else of_state[i]) / (1 + of_state[i])
        above = (absent if odds > 0 else excess + present) if blank[i] else 0.0
        below = excess + of_state[i] * (1 + excess)
        loglik[i] = (max(odds, 0.0) if blank[i] else odds) - max(state, 0.0)
        # The larger of 1 + above and 1 + below over the smaller, minus 1; the sign says which.
        product[i] = (above - below) / (1 + min(above, below))
    for i in range(units):
        loglik[i] += math.copysign(math.log1p(abs(product[i])), product[i])
    for k in range(len(detections)):
        small = d_detection[k]
        d_detection[k] = detections[k] - (1.0 if logit_detection[k] > 0 else small) / (1 + small)
    for i in range(units):
        for k in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            d_detection[k] *= occupied[i]
    return loglik, d_occupancy, d_detection, occupied


class OccupancyLikelihood(Likelihood):
    """A site is occupied or not, and each visit to an occupied one may detect the species."""

    parameters = {"occupancy": Parameter("logit"), "detection": Parameter("logit", "visit")}
    kernel = occupancy

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        return rng.binomial(1, special.expit(eta["occupancy"]))

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        return rng.binomial(1, self.terms(data, eta)[-1])

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        return rng.binomial(state[unit], special.expit(eta["detection"]))

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        return special.expit(eta["occupancy"])[unit] * special.expit(eta["detection"])
