r"""The multi-season occupancy likelihood, by the forward-backward algorithm.

.. math:: L = \sum_z \Pr(z_1) \prod_{t > 1} \Pr(z_t \mid z_{t-1})
    \prod_{t, k} \text{Bernoulli}(y_{tk} \mid z_t p_{tk})

Units are ordered by site, then by season. So are colonisation and extinction, which have one value
fewer per site: the step from a season to the following one.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from caperlib.core.likelihood import Data, Parameter, Predictors
from caperlib.families.occupancy.kernel import OccupancyLikelihood
from caperlib.numerics import Floats, Ints, compiled, expit, log_expit


def reference(y: Ints, psi: float, gamma: Floats, epsilon: Floats, p: Floats) -> float:
    """The probability of one site's detections, by season and visit, summed over every history."""
    total = 0.0
    for history in itertools.product([0, 1], repeat=len(y)):
        z = np.array(history)
        occupied = np.append(psi, np.where(z[:-1], 1 - epsilon, gamma))
        seen = z[:, None] * p
        total += np.where(z, occupied, 1 - occupied).prod() * np.where(y, seen, 1 - seen).prod()
    return total


@compiled
def history_if_occupied(
    detections: Ints, first: int, last: int, logit_detection: Floats
) -> tuple[float, bool]:
    """Log-probability of one unit's history if it is occupied, and whether it is all zeros."""
    loglik, all_zero = 0.0, True
    for k in range(first, last):
        loglik += log_expit(logit_detection[k] if detections[k] else -logit_detection[k])
        all_zero = all_zero and detections[k] == 0
    return loglik, all_zero


@compiled
def dynamic_occupancy(
    detections: Ints,
    start: Ints,
    logit_occupancy: Floats,
    logit_colonization: Floats,
    logit_extinction: Floats,
    logit_detection: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Log-likelihood per site, the four gradients, and the latent chain given the data.

    The chain holds, for each site and season, the chance of being occupied if the site was
    empty (0) or occupied (1) the season before.
    """
    sites = len(logit_occupancy)
    seasons = (len(start) - 1) // sites
    loglik = np.zeros(sites)
    d_occupancy = np.empty(sites)
    d_colonization = np.empty(len(logit_colonization))
    d_extinction = np.empty(len(logit_extinction))
    d_detection = np.empty(len(detections))
    chain = np.empty((sites, seasons, 2))
    prior = np.empty((seasons, 2))
    for i in range(sites):
        # Backward: the probability of the later data from each state, rescaled as it goes.
        from_empty, from_occupied = 1.0, 1.0
        for t in range(seasons - 1, -1, -1):
            unit, step = i * seasons + t, i * (seasons - 1) + t - 1
            history, all_zero = history_if_occupied(
                detections, start[unit], start[unit + 1], logit_detection
            )
            if all_zero:
                empty, occupied = from_empty, from_occupied * math.exp(history)
            else:
                empty, occupied = 0.0, from_occupied
                loglik[i] += history
            gain = logit_colonization[step] if t else logit_occupancy[i]
            stay = -logit_extinction[step] if t else logit_occupancy[i]
            prior[t, 0], prior[t, 1] = expit(gain), expit(stay)
            from_empty = prior[t, 0] * occupied + expit(-gain) * empty
            from_occupied = prior[t, 1] * occupied + expit(-stay) * empty
            chain[i, t, 0] = prior[t, 0] * occupied / from_empty
            chain[i, t, 1] = prior[t, 1] * occupied / from_occupied
            scale = max(from_empty, from_occupied)
            loglik[i] += math.log(scale)
            from_empty, from_occupied = from_empty / scale, from_occupied / scale

        # Forward: each gradient is a probability given the data, minus its prior probability.
        state = chain[i, 0, 0]
        d_occupancy[i] = state - prior[0, 0]
        for t in range(seasons):
            unit, step = i * seasons + t, i * (seasons - 1) + t - 1
            if t:
                d_colonization[step] = (1.0 - state) * (chain[i, t, 0] - prior[t, 0])
                d_extinction[step] = state * (prior[t, 1] - chain[i, t, 1])
                state = (1.0 - state) * chain[i, t, 0] + state * chain[i, t, 1]
            for k in range(start[unit], start[unit + 1]):
                d_detection[k] = state * (detections[k] - expit(logit_detection[k]))
    return loglik, d_occupancy, d_colonization, d_extinction, d_detection, chain


class DynamicOccupancyLikelihood(OccupancyLikelihood):
    """Between seasons, empty sites are colonised and occupied ones lose the species."""

    parameters = {
        "occupancy": Parameter("logit"),
        "colonization": Parameter("logit", "step"),
        "extinction": Parameter("logit", "step"),
        "detection": Parameter("logit", "visit"),
    }
    kernel = dynamic_occupancy
    seasonal = True

    def by_season(self, eta: Predictors) -> Floats:
        """Each site's chance of being occupied in each season, before seeing its data."""
        return _run(_prior_chain(eta), lambda chance: chance)

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        return _draw(_prior_chain(eta), rng)

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        return _draw(self.terms(data, eta)[-1], rng)

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        return self.by_season(eta).ravel()[unit] * special.expit(eta["detection"])


def _prior_chain(eta: Predictors) -> Floats:
    """By site and season, the chance of being occupied after an empty or an occupied season."""
    first, gain, loss = (special.expit(eta[n]) for n in ("occupancy", "colonization", "extinction"))
    steps = (len(first), len(gain) // len(first))
    after_empty = np.column_stack([first, gain.reshape(steps)])
    after_occupied = np.column_stack([first, 1 - loss.reshape(steps)])
    return np.stack([after_empty, after_occupied], axis=-1)


def _draw(chain: Floats, rng: np.random.Generator) -> Ints:
    # A step from a state that the data rule out is 0/0; it is never taken.
    states = _run(np.nan_to_num(chain), lambda chance: rng.random(len(chance)) < chance)
    return states.astype(np.int64).ravel()


def _run(chain: Floats, settle: Callable[[Floats], np.ndarray]) -> Floats:
    """Go through the seasons. ``settle`` turns each chance into a draw, or leaves it a chance."""
    states, state = np.empty(chain.shape[:2]), np.zeros(len(chain))
    for t in range(chain.shape[1]):
        state = states[:, t] = settle((1 - state) * chain[:, t, 0] + state * chain[:, t, 1])
    return states
