"""A closed population at given parameter values: what it predicts, and surveys drawn from it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax


class Population(NamedTuple):
    """Parameters in the order that the kernel takes them; ``logit_p`` is by class and occasion."""

    logit_p: np.ndarray
    logit_inclusion: float
    log_share: np.ndarray
    shift: np.ndarray
    log_weight: np.ndarray

    def _chances(self, searched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of each class and kind, and its chance of detection on each occasion."""
        p = expit(self.logit_p[:, None, :] + self.shift[:, None]) * searched[:, None, :]
        shares = softmax(self.log_share[:, None] + self.log_weight)
        return shares.ravel(), p.reshape(shares.size, -1)

    def expected(self, searched: np.ndarray, size: int) -> np.ndarray:
        """The mean of :func:`tally` for an augmented population of ``size``."""
        shares, p = self._chances(searched)
        exactly = np.zeros((len(shares), p.shape[1] + 1))
        exactly[:, 0] = 1
        for chance in p.T[:, :, None]:
            exactly = exactly * (1 - chance) + np.roll(exactly, 1, axis=1) * chance
        return size * expit(self.logit_inclusion) * (shares @ np.hstack([exactly[:, 1:], p]))

    def draw(
        self, searched: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A new population and survey: the class and the history of each individual found."""
        shares, p = self._chances(searched)
        who = rng.choice(len(shares), rng.binomial(size, expit(self.logit_inclusion)), p=shares)
        y = rng.random(p[who].shape) < p[who]
        found = y.any(axis=1)
        return who[found] // len(self.shift), y[found]


def tally(y: np.ndarray) -> np.ndarray:
    """Individuals detected exactly 1, ..., K times, then individuals detected on each occasion."""
    times = np.bincount(y.sum(axis=1).astype(int), minlength=y.shape[1] + 1)
    return np.r_[times[1:], y.sum(axis=0)].astype(np.int64)
