r"""The likelihood of two independent observers. An animal is seen by A only, B only or both:

.. math:: q = \big(p_A (1 - p_B), \; (1 - p_A) p_B, \; p_A p_B\big)
"""

import numpy as np

from caperlib.core.likelihood import Parameter
from caperlib.families.multinomial.kernel import MultinomialLikelihood, multinomial_poisson
from caperlib.numerics import Floats, Ints, compiled, expit, log_expit

THREE_CELLS = "double observers give 3 counts: seen by A only, by B only, and by both"


def reference(y: Ints, mu: float, p: Floats, bound: int = 100) -> float:
    """The chance of one site's counts as a plain sum over abundance, for the tests."""
    from scipy import stats

    (a_only, b_only, both), n = y, np.arange(y.sum(), bound)
    # A samples the animals. B samples those that A saw, and those that A missed.
    by_a = stats.binom.pmf(a_only + both, n, p[0])
    by_b = stats.binom.pmf(both, a_only + both, p[1])
    by_b_alone = stats.binom.pmf(b_only, n - a_only - both, p[1])
    return stats.poisson.pmf(n, mu) @ (by_a * by_b * by_b_alone)


@compiled
def double_observer(
    counts: Ints,
    start: Ints,
    log_factorial: Floats,
    log_abundance: Floats,
    logit_detection: Floats,
    cell: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, the gradients, and the log chance of each cell."""
    log_chance, d_detection = np.zeros(len(counts)), np.zeros(len(logit_detection))
    for i in range(len(log_abundance)):
        for j in range(start[i], start[i + 1]):
            for observer in range(2):
                saw, log_odds = cell[j] != 1 - observer, logit_detection[2 * i + observer]
                log_chance[j] += log_expit(log_odds if saw else -log_odds)
    loglik, d_abundance, d_chance = multinomial_poisson(
        counts, start, log_factorial, log_abundance, log_chance
    )
    for i in range(len(log_abundance)):
        for observer in range(2):
            p = expit(logit_detection[2 * i + observer])
            for j in range(start[i], start[i + 1]):
                d_detection[2 * i + observer] += d_chance[j] * ((cell[j] != 1 - observer) - p)
    return loglik, d_abundance, d_detection, np.zeros(len(cell)), log_chance


class DoubleObserverLikelihood(MultinomialLikelihood):
    """Each of two observers sees each animal or not, whatever the other does."""

    parameters = {
        "abundance": Parameter("log"),
        "detection": Parameter("logit", 2),
        "cell": Parameter(None, "visit"),
    }
    kernel = double_observer
