"""Capture histories from a closed population, with the augmented individuals summed out.

Individuals of one covariate *class* share their logits of detection; the class is known only for
those found. Each also has a hidden *kind*, which shifts all its logits: a node of a quadrature
rule, a group of a finite mixture, or a single kind with no shift. A history y with j detections
then has the probability ``exp(sum_k y_k logit_k) * m_j``, where::

    m_j = sum_g weight_g exp(j shift_g) / prod_k (1 + exp(logit_k + shift_g))

So the data enter only through two small tables, and the cost does not grow with their number.
"""

import math

import numpy as np

from caperlib.numerics import Floats, Ints, compiled, expit, log_expit, mix_in_absence

# These prevent overflow: logits are clipped, and a large product moves to the log scale.
_LOGIT_LIMIT = 200.0
_LARGE = 1e100


def reference(
    y: Ints, member: Ints, unseen: int, inclusion: float, share: Floats, weight: Floats, p: Floats
) -> float:
    """The likelihood as its formula, for the tests.

    ``y`` is by found individual and occasion, and ``member`` is each one's class. ``share`` is by
    class, ``weight`` by kind, and ``p`` by class, kind and occasion.
    """

    def by_class(history: Ints) -> Floats:
        return inclusion * share * (np.where(history, p, 1 - p).prod(axis=2) @ weight)

    found = [by_class(history)[c] for history, c in zip(y, member, strict=True)]
    all_zero = 1 - inclusion + by_class(0 * y[0]).sum()
    return np.prod(found) * all_zero**unseen


@compiled
def closed_population(
    hits: Floats,
    found: Floats,
    searched: Floats,
    unseen: int,
    logit_p: Floats,
    logit_inclusion: float,
    log_share: Floats,
    shift: Floats,
    log_weight: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats]:
    """The log-likelihood of the found individuals and of ``unseen`` all-zero histories.

    With inclusion psi and class shares s, a found individual contributes psi s_c P(y | c), and an
    all-zero history 1 - psi + psi sum_c s_c m_c0.

    Args:
        hits: Detections by class and occasion.
        found: Individuals by class and number of detections, from 0 (always none) to K.
        searched: By class and occasion, 1 where the class was looked for and 0 where not.

    Returns:
        The log-likelihood; log m by class and number of detections, where needed; the gradients
        by ``logit_p`` and by ``shift``; and the expected number of real individuals by class and
        kind, from which the other gradients follow.
    """
    (classes, occasions), kinds = hits.shape, len(shift)
    shift = np.clip(shift, -_LOGIT_LIMIT, _LOGIT_LIMIT)
    logit_p = np.clip(logit_p, -_LOGIT_LIMIT, _LOGIT_LIMIT)
    odds, boost = np.exp(logit_p) * searched, np.exp(shift)
    log_m, log_missed = np.zeros((classes, occasions + 1)), np.empty((classes, kinds))
    members, d_shift, term = np.zeros((classes, kinds)), np.zeros(kinds), np.empty(kinds)
    loglik = 0.0
    for c in range(classes):
        for g in range(kinds):
            log_missed[c, g] = log_weight[g] - _log_product(odds[c], boost[g])
        for j in range(occasions + 1):
            if j > 0 and found[c, j] == 0:
                continue
            for g in range(kinds):
                term[g] = log_missed[c, g] + j * shift[g]
            log_m[c, j] = _normalise(term)
            loglik += found[c, j] * (log_expit(logit_inclusion) + log_share[c] + log_m[c, j])
            for g in range(kinds):
                members[c, g] += found[c, j] * term[g]
                d_shift[g] += found[c, j] * term[g] * j

    log_all_missed = _normalise(log_share + log_m[:, 0])
    log_zero, real = mix_in_absence(logit_inclusion, log_all_missed, True)
    loglik += unseen * log_zero + (hits * logit_p).sum()

    # Each gradient is that of the complete data, with the expected number of missed individuals.
    d_logit = hits.copy()
    for c in range(classes):
        for g in range(kinds):
            among_missed = math.exp(log_share[c] + log_missed[c, g] - log_all_missed)
            members[c, g] += unseen * real * among_missed
            for k in range(occasions):
                expected = members[c, g] * odds[c, k] * boost[g] / (1.0 + odds[c, k] * boost[g])
                d_logit[c, k] -= expected
                d_shift[g] -= expected
    return loglik, log_m, d_logit, d_shift, members


@compiled
def stick_breaking(logits: Floats) -> Floats:
    """Log shares of C classes; ``logits[c - 1]`` is for the share of class c among classes 0 to c.

    Independent Beta(a, c a) priors on these conditional shares make a Dirichlet(a) on the shares.
    """
    log_share, left = np.empty(len(logits) + 1), 0.0
    for c in range(len(logits), 0, -1):
        log_share[c] = left + log_expit(logits[c - 1])
        left += log_expit(-logits[c - 1])
    log_share[0] = left
    return log_share


@compiled
def stick_breaking_gradient(logits: Floats, members: Floats) -> Floats:
    """The gradient of sum_c members_c log share_c by the ``logits``."""
    gradient, so_far = np.empty(len(logits)), members[0]
    for c in range(1, len(members)):
        so_far += members[c]
        gradient[c - 1] = members[c] - so_far * expit(logits[c - 1])
    return gradient


@compiled
def _log_product(odds: Floats, boost: float) -> float:
    logs, product = 0.0, 1.0
    for value in odds:
        product *= 1.0 + value * boost
        if product > _LARGE:
            logs, product = logs + math.log(product), 1.0
    return logs + math.log(product)


@compiled
def _normalise(logs: Floats) -> float:
    """Turn log weights into probabilities, in place, and return the log of their sum."""
    top, total = logs.max(), 0.0
    for g in range(len(logs)):
        logs[g] = math.exp(logs[g] - top)
        total += logs[g]
    logs /= total
    return top + math.log(total)
