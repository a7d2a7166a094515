r"""The Royle-Nichols likelihood: a visit detects the species with chance :math:`1 - q_k^N`.

.. math:: L = \sum_N \text{Poisson}(N \mid \lambda) \prod_k (1 - q_k^N)^{y_k} q_k^{N (1 - y_k)}

Visits without a detection only thin the Poisson mean, to :math:`\theta = \lambda \prod q_k`. What
is left is the mean of :math:`\prod (1 - q_k^N)` over the other visits. Its terms are log-concave in
``N``, so the sum stops once they fall below rounding error: no bound is needed.
"""

import math

import numpy as np
from scipy import special

from caperlib.core.likelihood import NONE, Data, Likelihood, Parameter, Predictors
from caperlib.numerics import Floats, Ints, compiled, draw_counts, expit, log_expit

# Past this many unseen animals on one site the sum is slow, and the data cannot tell anyway.
_MAX_LOG_UNSEEN = 16.0


def reference(y: Ints, mu: float, p: Floats, bound: int = 100) -> float:
    """The probability of one site's detections, as a plain sum over N up to ``bound``."""
    from scipy import stats

    n = np.arange(bound + 1)
    all_missed = (1 - p) ** n[:, None]
    return stats.poisson.pmf(n, mu) @ np.where(y, 1 - all_missed, all_missed).prod(axis=1)


@compiled
def royle_nichols(
    detections: Ints, start: Ints, quantile: Floats, log_abundance: Floats, logit_detection: Floats
) -> tuple[Floats, Floats, Floats, Ints]:
    """Log-likelihood per unit, both gradients, and abundance given the data.

    Abundance is returned at one ``quantile`` per unit; pass an empty array to skip it.
    """
    loglik = np.empty(len(log_abundance))
    d_abundance = np.zeros(len(loglik))
    d_detection = np.zeros(len(detections))
    abundance = np.zeros(len(quantile), dtype=np.int64)
    p = np.empty(len(detections))
    log_q = np.empty(len(detections))
    seen = np.empty(len(detections))
    pull = np.empty(len(detections))
    for i in range(len(loglik)):
        hits, log_missed = 0, 0.0
        for k in range(start[i], start[i + 1]):
            if detections[k]:
                p[hits], log_q[hits] = expit(logit_detection[k]), log_expit(-logit_detection[k])
                hits += 1
            else:
                log_missed += log_expit(-logit_detection[k])
        log_unseen = log_abundance[i] + log_missed
        if not log_unseen < _MAX_LOG_UNSEEN:
            loglik[i] = np.nan if math.isnan(log_unseen) else -np.inf
            continue
        log_sum, expected = 0.0, math.exp(log_unseen)
        if hits or len(quantile):
            log_sum, expected, _ = _walk(log_unseen, hits, p, log_q, seen, pull, np.inf)
        mean = math.exp(log_abundance[i])
        loglik[i] = mean * math.expm1(log_missed) + log_sum
        d_abundance[i] = expected - mean
        hit = 0
        for k in range(start[i], start[i + 1]):
            d_detection[k] = expit(logit_detection[k]) * (pull[hit] if detections[k] else -expected)
            hit += detections[k]
        if len(quantile):
            stop = log_sum + math.log(quantile[i])
            abundance[i] = _walk(log_unseen, hits, p, log_q, seen, pull, stop)[2]
    return loglik, d_abundance, d_detection, abundance


@compiled
def _walk(
    log_unseen: float, hits: int, p: Floats, log_q: Floats, seen: Floats, pull: Floats, stop: float
) -> tuple[float, float, int]:
    """Sum upwards in ``N``, to the end or until the log of the sum passes ``stop``.

    Returns that log, the mean of ``N`` and the last ``N``. Leaves the mean of
    ``N q^N / (1 - q^N)`` in ``pull``.
    """
    unseen = math.exp(log_unseen)
    # Detections only push N up, and a Poisson has under 1e-21 below ten standard deviations.
    n = max(min(hits, 1), int(unseen - 10.0 * math.sqrt(unseen)))
    log_scale = n * log_unseen - unseen - math.lgamma(n + 1.0)
    for k in range(hits):
        seen[k] = -math.expm1(n * log_q[k])
        log_scale += math.log(seen[k])
        pull[k] = 0.0
    term, total, moment = 1.0, 0.0, 0.0
    while True:
        total += term
        moment += term * n
        growth = unseen / (n + 1)
        for k in range(hits):
            odds_missed = (1.0 - seen[k]) / seen[k]
            pull[k] += term * n * odds_missed
            growth *= 1.0 + p[k] * odds_missed
            seen[k] += p[k] * (1.0 - seen[k])
        term *= growth
        finished = not 1e-18 * total < term < np.inf
        if finished or (stop < np.inf and log_scale + math.log(total) >= stop):
            break
        if term > 1e6:
            log_scale += math.log(term)
            for k in range(hits):
                pull[k] /= term
            total, moment, term = total / term, moment / term, 1.0
        n += 1
    for k in range(hits):
        pull[k] /= total
    return log_scale + math.log(total), moment / total, n


class RoyleNicholsLikelihood(Likelihood):
    """A visit detects the species if it detects any of a Poisson number of animals."""

    parameters = {"abundance": Parameter("log"), "detection": Parameter("logit", "visit")}
    kernel = royle_nichols
    state = "abundance"

    def prepare(self, y: Ints, start: Ints) -> Data:
        return y, start, NONE  # no quantiles, so the kernel draws no abundance

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        return draw_counts(rng, np.exp(eta["abundance"]))

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        y, start, _ = data
        return self.terms((y, start, rng.random(len(eta["abundance"]))), eta)[-1]

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        return np.minimum(rng.binomial(state[unit], special.expit(eta["detection"])), 1)

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        return -np.expm1(-np.exp(eta["abundance"])[unit] * special.expit(eta["detection"]))
