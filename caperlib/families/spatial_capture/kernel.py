r"""The spatial capture-recapture likelihood, on a discrete state space.

Activity centres of class :math:`g` (the sex) fall in cell :math:`c` as a Poisson process with mean
:math:`\mu_{gc}`. With :math:`n` animals detected, and centres, classes and the rest summed out,

.. math::

    L \propto e^{-\Lambda} \prod_{i=1}^n \sum_{g, c} \mu_{gc} \Pr(y_i \mid g, c), \qquad
    \Lambda = \sum_{g, c} \mu_{gc} \{1 - \Pr(0 \mid g, c)\}.

At detector :math:`j`, :math:`e^u = b_{gj} \exp\{-(d_{jc} / \sigma_g)^k / k\}` is the mean count per
unit of effort, or the chance of detection per occasion; :math:`k` is 2 (half-normal) or 1
(exponential). Terms that depend on the data alone are left to the caller.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from caperlib.numerics import Floats, Ints, compiled

# The compiler may reorder sums, so that the loops over cells use vector instructions.
vectorised = partial(compiled, fastmath={"reassoc", "contract"})
# exp(-37) vanishes beside 1 in double precision, so such terms count as zero.
NEGLIGIBLE = -37.0
TAYLOR = tuple(1 / math.factorial(k) for k in range(14, -1, -1))


class Encounters(NamedTuple):
    """A survey as arrays. Animal ``i`` owns the entries ``start[i]`` to ``start[i + 1] - 1``."""

    start: Ints
    detector: Ints  # per entry
    counts: Floats  # per entry
    group: Ints  # per animal: its class, or -1 if unknown
    effort: Floats  # per detector: search effort, or occasions
    spread: Floats  # detector by cell: distance ** power / power
    power: int
    binary: bool


def reference(
    y: Ints, group: Ints, mean: Floats, rate: Floats, effort: Floats, binary: bool = False
) -> float:
    """The likelihood as its formula, for the tests. No two animals may have the same history.

    ``y`` is by animal and detector, ``mean`` by class and cell, and ``rate`` by class, cell and
    detector. ``group`` is each animal's class, or -1 if it is unknown.
    """
    from scipy import stats

    def given_centre(history: Ints) -> Floats:
        if binary:
            return (rate**history * (1 - rate) ** (effort - history)).prod(axis=2)
        return stats.poisson.pmf(history, effort * rate).prod(axis=2)

    likelihood = np.exp(-(mean * (1 - given_centre(0 * y[0]))).sum())
    for history, g in zip(y, group, strict=True):
        by_class = (mean * given_centre(history)).sum(axis=1)
        likelihood *= by_class.sum() if g < 0 else by_class[g]
    return likelihood


@vectorised
def falling_exp(x: float) -> float:
    """exp(x) for x <= 0, to 14 digits. Unlike the C library's, it can run on a vector at once."""
    r, value = max(x, NEGLIGIBLE) / 64, 0.0
    for coefficient in TAYLOR:
        value = value * r + coefficient
    for _ in range(6):
        value *= value
    return 0.0 if x < NEGLIGIBLE else value


@vectorised
def fill_hazards(
    data: Encounters, log_baseline: Floats, decay: float, hazard: Floats, slope: Floats
) -> Floats:
    """Fill in each hazard and its derivative in u; return the log chance of no detection."""
    spread = data.spread
    detectors, cells = spread.shape
    log_missed = np.zeros(cells)
    for j in range(detectors):
        baseline, effort = math.exp(log_baseline[j]), data.effort[j]
        for c in range(cells):
            slope[j, c] = baseline * falling_exp(-decay * spread[j, c])
        if data.binary:
            for c in range(cells):
                p = slope[j, c]
                slope[j, c] = p / (1.0 - p)
                # Nearly all pairs are far apart, where the series is as exact and much quicker.
                series = p * (1 + p * (1 / 2 + p * (1 / 3 + p / 4)))
                hazard[j, c] = series if p < 1e-4 else -math.log1p(-p)
        for c in range(cells):
            log_missed[c] -= effort * hazard[j, c]
    return log_missed


@vectorised
def normalise(weight: Floats) -> float:
    """Turn log weights into probabilities in place; return the log of their sum."""
    top, total = -np.inf, 0.0
    for c in range(len(weight)):
        top = weight[c] if weight[c] > top else top
    for c in range(len(weight)):
        weight[c] = falling_exp(weight[c] - top)
        total += weight[c]
    scale = 1.0 / total
    for c in range(len(weight)):
        weight[c] *= scale
    return top + math.log(total)


@vectorised
def spatial_capture(
    data: Encounters, log_mean: Floats, log_baseline: Floats, log_scale: Floats, uniform: Floats
) -> tuple[Floats, float, Floats, Floats, Floats, Floats, Ints]:
    r"""Evaluate the likelihood at ``log_mean[g, c]``, ``log_baseline[g, j]``, ``log_scale[g]``.

    Returns the log of each animal's sum; :math:`\Lambda`; the gradients of :math:`\log L` in the
    three arguments; the expected undetected animals by class and cell; and, given one ``uniform``
    number per animal, a draw of each one's ``class * cells + cell``.
    """
    groups, cells = log_mean.shape
    detectors, animals = len(data.effort), len(data.group)
    decay = np.exp(-data.power * log_scale)
    # Classes that are detected alike share one table of hazards.
    alike = (log_scale == log_scale[0]).all() and (log_baseline == log_baseline[0]).all()
    tables = 1 if alike else groups
    slope = np.empty((tables, detectors, cells))
    hazard = np.empty((tables, detectors, cells)) if data.binary else slope
    log_missed = np.empty((tables, cells))
    for t in range(tables):
        log_missed[t] = fill_hazards(data, log_baseline[t], decay[t], hazard[t], slope[t])
    log_unseen = log_mean + log_missed
    detectable = -(np.exp(log_mean) * np.expm1(log_missed)).sum()

    loglik, centre = np.empty(animals), np.zeros(len(uniform), np.int64)
    d_baseline, d_decay = np.zeros((groups, detectors)), np.zeros(groups)
    unseen = np.exp(log_unseen)
    present, weight = unseen.copy(), np.empty((groups, cells))
    start, detector, count, group, effort, spread, power, binary = data
    flat = weight.reshape(-1)
    for i in range(animals):
        first, last = (0, groups) if group[i] < 0 else (group[i], group[i] + 1)
        # Start from the empty history, and add the log odds of each detection.
        for g in range(first, last):
            for c in range(cells):
                weight[g, c] = log_unseen[g, c]
            for e in range(start[i], start[i + 1]):
                j, y, t = detector[e], count[e], g % tables
                baseline, rate = log_baseline[g, j], decay[g]
                for c in range(cells):
                    weight[g, c] += y * (baseline - rate * spread[j, c])
                for c in range(cells if binary else 0):
                    weight[g, c] += y * hazard[t, j, c]
        loglik[i] = normalise(flat[first * cells : last * cells])
        for g in range(first, last):
            for c in range(cells):
                present[g, c] += weight[g, c]
            for e in range(start[i], start[i + 1]):
                j, t, plain, far = detector[e], g % tables, 0.0, 0.0
                for c in range(cells):
                    term = weight[g, c] * (1 + slope[t, j, c]) if binary else weight[g, c]
                    plain += term
                    far += term * spread[j, c]
                d_baseline[g, j] += count[e] * plain
                d_decay[g] -= count[e] * far
        if len(uniform):
            running = np.cumsum(flat[first * cells : last * cells])
            centre[i] = first * cells + np.searchsorted(running, (1 - uniform[i]) * running[-1])

    # Every animal present, detected or not, was exposed to every detector.
    for g in range(groups):
        for j in range(detectors):
            t, plain, far = g % tables, 0.0, 0.0
            for c in range(cells):
                term = present[g, c] * slope[t, j, c]
                plain += term
                far += term * spread[j, c]
            d_baseline[g, j] -= effort[j] * plain
            d_decay[g] += effort[j] * far
    d_scale = -power * decay * d_decay
    return loglik, detectable, present - np.exp(log_mean), d_baseline, d_scale, unseen, centre
