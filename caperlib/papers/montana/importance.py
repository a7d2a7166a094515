"""Adaptive importance sampling, for posteriors with a handful of parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

# A Student-t proposal has heavier tails than the posterior, whose tails fall exponentially.
# That keeps the weights bounded.
DEGREES_OF_FREEDOM = 4
ADAPTATION_DRAWS = 512
MAX_ROUNDS = 40


@dataclass(frozen=True)
class WeightedDraws:
    """Draws (one per row) and their weights, which sum to one."""

    values: np.ndarray
    weights: np.ndarray

    @property
    def ess(self) -> float:
        """The number of independent draws that would be as precise: 1 / sum(w^2)."""
        return _ess(self.weights)

    def describe(self, quantity: np.ndarray) -> dict[str, float]:
        """Median, standard deviation and central 95% interval of one value per draw."""
        low, median, high = np.quantile(
            quantity, [0.025, 0.5, 0.975], weights=self.weights, method="inverted_cdf"
        )
        variance = self.weights @ (quantity - self.weights @ quantity) ** 2
        return {"median": median, "sd": np.sqrt(variance), "low": low, "high": high}


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    spread: np.ndarray,
    rng: np.random.Generator,
    draws: int = 8192,
) -> WeightedDraws:
    """Sample a unimodal density, given a rough centre and spread for each parameter.

    Draws from a proposal q get weights w = density / q. The proposal is moved to the weighted
    mean and covariance, round after round; while it is still far off, the weights are flattened
    to w^b with b < 1, so that a few draws cannot get all the weight.

    >>> normal = lambda x: -0.5 * ((x[:, 0] - 3) / 0.1) ** 2
    >>> sample = importance_sample(normal, np.zeros(1), np.ones(1), np.random.default_rng(1))
    >>> print(round(sample.describe(sample.values[:, 0])["high"], 1))
    3.2
    """
    shape = np.diag(spread**2)

    def propose(size: int) -> tuple[np.ndarray, np.ndarray]:
        proposal = stats.multivariate_t(centre, shape, df=DEGREES_OF_FREEDOM)
        values = proposal.rvs(size, random_state=rng).reshape(size, -1)
        return values, log_density(values) - proposal.logpdf(values)

    settled = 0
    for _ in range(MAX_ROUNDS):
        values, log_weights = propose(ADAPTATION_DRAWS * 2**settled)
        power = 1.0
        while _ess(weights := special.softmax(power * log_weights)) < ADAPTATION_DRAWS / 10:
            power /= 2
            if power < 1e-12:
                break
        centre = weights @ values
        shape = (weights * (values - centre).T) @ (values - centre)
        settled += power == 1.0
        if settled == 3:
            break
    values, log_weights = propose(draws)
    return WeightedDraws(values, special.softmax(log_weights))


def _ess(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))
