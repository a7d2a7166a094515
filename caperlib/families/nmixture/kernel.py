r"""The exact N-mixture likelihood, with no upper bound on abundance.

With :math:`q_k = 1 - p_k`, :math:`\theta = \lambda \prod_k q_k` and the :math:`c_m` of
:mod:`caperlib.families.nmixture.expansion`, a Poisson unit has likelihood

.. math:: e^{\theta - \lambda} \prod_k \frac{(p_k / q_k)^{y_k}}{y_k!} \sum_m c_m \theta^m .

The index ``m`` is the number of distinct animals seen, and :math:`\theta` the mean number never
seen. A negative binomial swaps :math:`\theta^m` for its own factorial moments.
"""

import math

import numpy as np
from scipy import special

from caperlib.core.likelihood import NONE, Data, Likelihood, Parameter, Predictors
from caperlib.families.nmixture.expansion import expand
from caperlib.numerics import Floats, Ints, compiled, draw_counts, expit, mix_in_absence

_RESCALE = 1e100


def reference(
    y: Ints, mu: float, p: Floats, alpha: float | None = None, psi: float = 1.0, bound: int = 300
) -> float:
    """The probability of one site's counts, as a plain sum over N up to ``bound``."""
    from scipy import stats

    n = np.arange(bound + 1)
    prior = stats.nbinom.pmf(n, alpha, alpha / (alpha + mu)) if alpha else stats.poisson.pmf(n, mu)
    prior = psi * prior + (1 - psi) * (n == 0)
    return prior @ stats.binom.pmf(y, n[:, None], p).prod(axis=1)


@compiled
def nmixture(
    counts: Ints,
    start: Ints,
    highest: Ints,
    log_first: Floats,
    ratios: Floats,
    ratio_start: Ints,
    log_abundance: Floats,
    logit_detection: Floats,
    log_size: Floats,
    logit_zero: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, and the four gradients. The first six arrays are an ``Expansion``.

    Poisson by default; negative binomial given ``log_size``; inflated given ``logit_zero``.
    Detection has one value per visit, the others one per unit.

    >>> one_visit = expand(np.array([1]), np.array([0, 1]))  # a Poisson count with mean 1
    >>> round(float(nmixture(*one_visit, np.log([2.0]), np.zeros(1), NONE, NONE)[0][0]), 12)
    -1.0
    """
    loglik = np.empty(len(highest))
    d_abundance = np.empty(len(highest))
    d_detection = np.empty(len(counts))
    d_size = np.empty(len(log_size))
    d_zero = np.empty(len(logit_zero))
    for i in range(len(highest)):
        # Chances that one animal is missed on every visit, or caught on some visit.
        missed, caught, log_missed, denominator, value = 1.0, 0.0, 0.0, 1.0, log_first[i]
        for k in range(start[i], start[i + 1]):
            eta = logit_detection[k]
            odds = math.exp(-abs(eta))
            larger = 1.0 / (1.0 + odds)
            p, q = (larger, odds * larger) if eta > 0 else (odds * larger, larger)
            d_detection[k] = p
            caught += missed * p
            missed *= q
            value += counts[k] * eta
            log_missed -= max(eta, 0.0)
            denominator *= 1.0 + odds
            if denominator > _RESCALE:
                log_missed -= math.log(denominator)
                denominator = 1.0
        mean = math.exp(log_abundance[i])
        exposed, unseen, low = mean * caught, mean * missed, highest[i]
        if low > 0:
            value += low * (log_abundance[i] + log_missed - math.log(denominator))
        first, last = ratio_start[i], ratio_start[i + 1]

        if len(log_size) == 0:
            log_sum, extra = _poisson_sum(ratios, first, last, unseen)
            value += log_sum - exposed
            d_abundance[i] = low + extra - exposed
            expected = low + extra + unseen
        else:
            size = math.exp(log_size[i])
            rate = size + exposed
            log_sum, seen, harmonic = _negbin_sum(ratios, first, last, unseen, low, size, rate)
            log_shrink = math.log1p(exposed / size)
            value += log_sum - size * log_shrink
            d_abundance[i] = size * (seen - exposed) / rate
            d_size[i] = size * (harmonic + (exposed - seen) / rate - log_shrink)
            expected = seen + (size + seen) * unseen / rate

        present = 1.0
        if len(logit_zero):
            value, present = mix_in_absence(-logit_zero[i], value, low == 0)
            d_zero[i] = expit(-logit_zero[i]) - present
            d_abundance[i] *= present
            if len(log_size):
                d_size[i] *= present
        for k in range(start[i], start[i + 1]):
            d_detection[k] = counts[k] - d_detection[k] * expected * present
        loglik[i] = value
    return loglik, d_abundance, d_detection, d_size, d_zero


@compiled
def _poisson_sum(ratios: Floats, first: int, last: int, unseen: float) -> tuple[float, float]:
    """The log of the sum over its first term, and the mean of ``m - max(y)``."""
    if first == last:
        return 0.0, 0.0
    term, total, moment, log_scale = 1.0, 1.0, 0.0, 0.0
    for j in range(first, last):
        term *= unseen * ratios[j]
        total += term
        moment += term * (j - first + 1)
        if total > _RESCALE:
            log_scale += math.log(total)
            term, moment, total = term / total, moment / total, 1.0
        elif term < 1e-20 * total:  # the ratios only fall, so the rest is below rounding error
            break
    return log_scale + math.log(total), moment / total


@compiled
def _negbin_sum(
    ratios: Floats, first: int, last: int, unseen: float, low: int, size: float, rate: float
) -> tuple[float, float, float]:
    """The log of the sum, and the means of ``m`` and of digamma(size + m) - digamma(size)."""
    log_scale, harmonic = 0.0, 0.0
    for m in range(low):  # a difference of lgamma would cancel when size is large
        log_scale += math.log((size + m) / rate)
        harmonic += 1.0 / (size + m)
    term, total, moment, mean_harmonic = 1.0, 1.0, float(low), harmonic
    for j in range(first, last):
        m = low + j - first
        term *= unseen * ratios[j] * (size + m) / rate
        harmonic += 1.0 / (size + m)
        total += term
        moment += term * (m + 1)
        mean_harmonic += term * harmonic
        if total > _RESCALE:
            log_scale += math.log(total)
            term, moment, mean_harmonic = term / total, moment / total, mean_harmonic / total
            total = 1.0
    return log_scale + math.log(total), moment / total, mean_harmonic / total


@compiled
def _draw_seen(
    highest: Ints,
    ratios: Floats,
    ratio_start: Ints,
    log_base: Floats,
    size: Floats,
    uniform: Floats,
) -> Ints:
    """Draw each unit's ``m``, with chances proportional to the terms of its sum."""
    seen = highest.copy()
    for i in range(len(highest)):
        weight = np.zeros(ratio_start[i + 1] - ratio_start[i] + 1)
        for j in range(1, len(weight)):
            step = ratios[ratio_start[i] + j - 1]
            if len(size):
                step *= size[i] + highest[i] + j - 1
            weight[j] = weight[j - 1] + log_base[i] + math.log(step)
        top, total = weight.max(), 0.0
        for j in range(len(weight)):
            total += math.exp(weight[j] - top)
            weight[j] = total
        for j in range(len(weight)):
            seen[i] += weight[j] < uniform[i] * total
    return seen


class NMixtureLikelihood(Likelihood):
    """Each visit counts a binomial share of the animals. The last two parameters are optional."""

    parameters = {
        "abundance": Parameter("log"),
        "detection": Parameter("logit", "visit"),
        "dispersion": Parameter("log"),
        "zero_inflation": Parameter("logit"),
    }
    kernel = nmixture
    state = "abundance"
    highest = np.inf

    def prepare(self, y: Ints, start: Ints) -> Data:
        return expand(y, start)

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> Ints:
        size = np.exp(eta["dispersion"]) if "dispersion" in eta else None
        zero_share = special.expit(eta.get("zero_inflation", -np.inf))
        return draw_counts(rng, np.exp(np.minimum(eta["abundance"], 50.0)), size, zero_share)

    def draw_state_given_data(self, data: Data, eta: Predictors, rng: np.random.Generator) -> Ints:
        """The number of distinct animals seen, plus the number never seen."""
        _, start, highest, _, ratios, ratio_start = data
        units, size = len(highest), np.exp(eta.get("dispersion", NONE))
        unit = np.repeat(np.arange(units), np.diff(start))
        log_missed = -np.bincount(unit, np.logaddexp(0.0, eta["detection"]), units)
        log_base = eta["abundance"] + log_missed
        exposed = -np.exp(eta["abundance"]) * np.expm1(log_missed)
        if len(size):
            log_base = log_base - np.log(size + exposed)
        seen = _draw_seen(highest, ratios, ratio_start, log_base, size, rng.random(units))
        unseen_mean = np.exp(log_base) * (rng.gamma(size + seen) if len(size) else 1.0)
        abundance = seen + rng.poisson(np.minimum(unseen_mean, 1e15))
        if "zero_inflation" in eta:
            log_all_zero = -size * np.log1p(exposed / size) if len(size) else -exposed
            empty = rng.logistic(size=units) < eta["zero_inflation"] - log_all_zero
            abundance[empty & (seen == 0)] = 0
        return abundance

    def observe(self, state: Ints, eta: Predictors, unit: Ints, rng: np.random.Generator) -> Ints:
        return rng.binomial(state[unit], special.expit(eta["detection"]))

    def mean(self, eta: Predictors, unit: Ints) -> Floats:
        mean = np.exp(eta["abundance"]) * special.expit(-eta.get("zero_inflation", -np.inf))
        return mean[unit] * special.expit(eta["detection"])
