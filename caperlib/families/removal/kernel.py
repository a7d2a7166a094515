r"""The removal likelihood: an animal is first found on pass :math:`j` with chance

.. math:: q_j = p_j \prod_{k < j} (1 - p_k)
"""

import numpy as np

from caperlib.core.likelihood import Parameter
from caperlib.families.multinomial.kernel import MultinomialLikelihood, multinomial_poisson
from caperlib.numerics import Floats, Ints, compiled, expit, log_expit


def reference(y: Ints, mu: float, p: Floats, bound: int = 100) -> float:
    """The chance of one site's counts as a plain sum over abundance, for the tests."""
    from scipy import stats

    n = np.arange(y.sum(), bound)
    # Each pass is a binomial sample of the animals that remain.
    remaining = n[:, None] - (y.cumsum() - y)
    return stats.poisson.pmf(n, mu) @ stats.binom.pmf(y, remaining, p).prod(axis=1)


@compiled
def removal(
    counts: Ints, start: Ints, log_factorial: Floats, log_abundance: Floats, logit_detection: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Log-likelihood per unit, both gradients, and the log chance of each pass."""
    log_chance, d_detection = np.empty(len(counts)), np.empty(len(counts))
    for i in range(len(log_abundance)):
        still_there = 0.0
        for j in range(start[i], start[i + 1]):
            log_chance[j] = still_there + log_expit(logit_detection[j])
            still_there += log_expit(-logit_detection[j])
    loglik, d_abundance, d_chance = multinomial_poisson(
        counts, start, log_factorial, log_abundance, log_chance
    )
    for i in range(len(log_abundance)):
        from_here_on = 0.0
        for j in range(start[i + 1] - 1, start[i] - 1, -1):
            from_here_on += d_chance[j]
            d_detection[j] = d_chance[j] - expit(logit_detection[j]) * from_here_on
    return loglik, d_abundance, d_detection, log_chance


class RemovalLikelihood(MultinomialLikelihood):
    """Each pass finds a share of the animals that no earlier one found."""

    parameters = {"abundance": Parameter("log"), "detection": Parameter("logit", "visit")}
    kernel = removal
