"""Beta priors, and the Dirichlet priors that extend them to more than two states."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from caperlib.errors import InputError
from caperlib.hypotheses.parameters import Parameters
from caperlib.numerics import Floats, Ints


@dataclass(frozen=True)
class Beta:
    """A prior on a probability, with density proportional to x^(alpha - 1) (1 - x)^(beta - 1)."""

    alpha: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        if not all(isinstance(x, Real) and 0 < x < math.inf for x in (self.alpha, self.beta)):
            raise InputError(
                f"A Beta prior needs two positive numbers, not {self.alpha!r} and {self.beta!r}."
            )

    @classmethod
    def from_interval(
        cls, mean: float, interval: tuple[float, float], probability: float = 0.95
    ) -> "Beta":
        """The Beta with this mean that puts ``probability`` inside ``interval``.

        Two shapes cannot meet three conditions, so the two tails need not be equal.

        >>> prior = Beta.from_interval(0.6, (0.4, 0.8))
        >>> round(prior.alpha, 1), round(prior.beta, 1)
        (12.9, 8.6)
        """
        if np.shape(interval) != (2,) or not 0 <= interval[0] < mean < interval[1] <= 1:
            raise InputError(
                "The interval must be (lower, upper), between 0 and 1, with the mean strictly "
                f"inside it. Got mean {mean!r} and interval {interval!r}."
            )
        if not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")

        def surplus(size: float) -> float:
            lower, upper = special.betainc(mean * size, (1 - mean) * size, interval)
            return upper - lower - probability

        # The search starts from a narrow prior, since a U-shaped one may also fit the interval.
        sizes = np.geomspace(1e12, 1e-2, 141)
        first_short = next((k for k, size in enumerate(sizes) if surplus(size) < 0), 0)
        if not first_short:
            raise InputError(
                f"No Beta with mean {mean} puts {probability:.0%} inside {tuple(interval)}: the "
                "interval is too wide or too narrow. Change it, or give Beta(alpha, beta)."
            )
        size = optimize.brentq(surplus, sizes[first_short], sizes[first_short - 1])
        return cls(mean * size, (1 - mean) * size)

    def log_marginal(self, successes: Ints, trials: Ints | int) -> Floats:
        """log B(alpha + successes, beta + failures) - log B(alpha, beta)."""
        steps = np.arange(np.max(trials))

        def log_rising(start: float) -> Floats:
            return np.concatenate([[0.0], np.cumsum(np.log(start + steps))])

        return (
            log_rising(self.alpha)[successes]
            + log_rising(self.beta)[trials - successes]
            - log_rising(self.alpha + self.beta)[trials]
        )


class Priors(NamedTuple):
    """The prior of each kind of parameter. Yearly values each get it, independently."""

    occupancy: Beta = Beta()
    colonization: Beta = Beta()
    extinction: Beta = Beta()
    detection: Beta = Beta()

    @classmethod
    def parse(cls, priors: Mapping[str, Beta] | None) -> "Priors":
        """Check a user's dictionary of priors."""
        if not isinstance(priors, Mapping | None):
            raise InputError("priors must be a dictionary, such as {'detection': Beta(2, 2)}.")
        for name, prior in (priors or {}).items():
            if name not in cls._fields:
                raise InputError(f"There is no parameter {name!r}. Use {list(cls._fields)}.")
            if not isinstance(prior, Beta):
                raise InputError(f"The prior on {name} must be a hypotheses.Beta, not {prior!r}.")
        return cls(**(priors or {}))

    def shapes(self, seasons: int, states: int) -> Parameters:
        """The same priors as Dirichlet shapes, laid out like one draw of the parameters.

        A zero marks an impossible outcome. With more than two states the priors are uniform.
        """
        initial = np.ones((1, states))
        transition = np.ones((1, seasons - 1, states, states))
        detection = np.tril(np.ones((1, seasons, states, states)))
        if states == 2:
            initial[:] = self.occupancy.beta, self.occupancy.alpha
            transition[:, :, 0] = self.colonization.beta, self.colonization.alpha
            transition[:, :, 1] = self.extinction.alpha, self.extinction.beta
            detection[:, :, 1] = self.detection.beta, self.detection.alpha
        return Parameters(initial, transition, detection)
