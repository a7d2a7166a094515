r"""The N-mixture likelihood when detection varies at random from visit to visit.

A visit's detection is beta with mean :math:`d_k` and variance :math:`\delta^2 d_k (1 - d_k)`.
With :math:`s = (1 - \delta^2) / \delta^2` and :math:`b_k = (1 - d_k) s`, the terms
:math:`t_N = P(N) \prod_k P(y_k \mid N)` of a unit's likelihood follow from each other:

.. math:: \frac{t_{N+1}}{t_N} = R_N \prod_k \frac{N - y_k + b_k}{N + s}, \qquad
          R_N = \frac{\lambda}{N + 1} \prod_k \frac{N + 1}{N + 1 - y_k}.

The first product is below one and :math:`R_N` falls as ``N`` grows. So once
:math:`R_N < 1`, all later terms add up to less than :math:`t_N R_N / (1 - R_N)`, and the sum
stops when that is smaller than the rounding error.
"""

import math

import numpy as np

from caperlib.numerics import Floats, Ints, compiled, expit

# A unit takes about lambda terms. Means above this, which a sampler proposes only while it
# warms up, get a likelihood of zero.
MAX_MEAN = 1e5
_TAIL = 1e-15
_RESCALE = 1e100


@compiled
def beta_binomial_nmixture(
    counts: Ints, start: Ints, log_abundance: Floats, logit_detection: Floats, logit_delta2: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, then its gradient in each of the three predictors.

    Detection has one value per visit, the others one per unit.

    >>> one = np.zeros(1)  # lambda 1; d 1/2 and delta^2 1/3 make detection uniform
    >>> terms = beta_binomial_nmixture(np.array([0]), np.array([0, 1]), one, one, one - np.log(2))
    >>> math.isclose(math.exp(terms[0][0]), 1 - math.exp(-1))
    True
    """
    units = len(start) - 1
    loglik, d_abundance, d_delta2 = np.zeros(units), np.zeros(units), np.zeros(units)
    d_detection = np.zeros(len(counts))
    # The gradient of log t_N in each a_k = d_k s and b_k, and the sum of t_N times the latter.
    slope_a, slope_b, sum_b = np.zeros(len(counts)), np.zeros(len(counts)), np.zeros(len(counts))
    a, b = np.empty(len(counts)), np.empty(len(counts))
    for i in range(units):
        first, last = start[i], start[i + 1]
        if first == last:
            continue
        mean, size = math.exp(log_abundance[i]), math.exp(-logit_delta2[i])
        if not mean <= MAX_MEAN:
            loglik[i] = -math.inf
            continue
        n = 0
        for k in range(first, last):
            n = max(n, counts[k])

        # The first term, as a product: differences of lgamma would cancel when delta is small.
        log_scale, term, slope_size = n * log_abundance[i] - mean - math.lgamma(n + 1.0), 1.0, 0.0
        for k in range(first, last):
            a[k], b[k] = size * expit(logit_detection[k]), size * expit(-logit_detection[k])
            for j in range(n):
                if j < counts[k]:
                    slope_a[k] += 1.0 / (a[k] + j)
                    term *= (a[k] + j) * (n - j) / ((size + j) * (j + 1))
                else:
                    slope_b[k] += 1.0 / (b[k] + (j - counts[k]))
                    term *= (b[k] + (j - counts[k])) / (size + j)
                if not 1.0 / _RESCALE < term < _RESCALE:
                    log_scale, term = log_scale + math.log(term), 1.0
            sum_b[k] = slope_b[k]
        for j in range(n):
            slope_size += 1.0 / (size + j)
        log_scale += math.log(term)

        term, total, sum_n, sum_size = 1.0, 1.0, float(n), slope_size
        while math.isfinite(total):
            bound, shrink, inverse = mean / (n + 1), 1.0, 1.0 / (size + n)
            for k in range(first, last):
                missed = n - counts[k]
                bound *= (n + 1) / (missed + 1)
                shrink *= (b[k] + missed) * inverse
                slope_b[k] += 1.0 / (b[k] + missed)
            if bound < 1.0 and term * bound <= _TAIL * total * (1.0 - bound):
                break
            n += 1
            term *= bound * shrink
            slope_size += inverse
            total += term
            sum_n += term * n
            sum_size += term * slope_size
            for k in range(first, last):
                sum_b[k] += term * slope_b[k]
            if total > _RESCALE:
                log_scale += math.log(total)
                for k in range(first, last):
                    sum_b[k] /= total
                term, sum_n, sum_size, total = term / total, sum_n / total, sum_size / total, 1.0

        loglik[i] = log_scale + math.log(total)
        d_abundance[i] = sum_n / total - mean
        for k in range(first, last):
            mean_b = sum_b[k] / total
            d_detection[k] = a[k] * b[k] / size * (slope_a[k] - mean_b)
            d_delta2[i] += size * sum_size / total - a[k] * slope_a[k] - b[k] * mean_b
    return loglik, d_abundance, d_detection, d_delta2
