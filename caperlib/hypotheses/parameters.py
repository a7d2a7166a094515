"""The four models, and the parameters of the hidden Markov chain that they share.

State 0 is absence. A visit records a state no higher than the true one. Arrays end in the axes
``(from, to)`` for transitions and ``(true, recorded)`` for detection.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from caperlib.errors import InputError
from caperlib.numerics import Floats, Ints


class Structure(NamedTuple):
    """Which parameters take a new value every season."""

    yearly_detection: bool
    yearly_transitions: bool


MODELS = {
    "constant": Structure(False, False),
    "yearly detection": Structure(True, False),
    "yearly transitions": Structure(False, True),
    "both yearly": Structure(True, True),
}


def require_model(name: str, known: Collection[str] = MODELS) -> None:
    """Raise unless ``name`` is among the ``known`` models."""
    if name not in list(known):
        raise InputError(f"There is no model {name!r}. Choose from {list(known)}.")


class Parameters(NamedTuple):
    """Draws of the parameters; one that is constant repeats along its season axis."""

    initial: Floats  # draw x state
    transition: Floats  # draw x step x from x to
    detection: Floats  # draw x season x true x recorded

    def take(self, draws: Ints) -> "Parameters":
        """A copy of some of the draws, which may be repeated."""
        return Parameters(*(values[draws] for values in self))

    def expected_shares(self) -> Floats:
        """The share in each state of infinitely many sites (draw x season x state)."""
        shares = [self.initial]
        for step in self.transition.swapaxes(0, 1):
            shares.append(np.einsum("dr,drs->ds", shares[-1], step))
        return np.stack(shares, axis=1)

    def draw_totals(self, sites: int, rng: np.random.Generator) -> Ints:
        """How many of some new sites are in each state (draw x season x state)."""
        totals = [rng.multinomial(sites, self.initial)]
        for step in self.transition.swapaxes(0, 1):
            totals.append(rng.multinomial(totals[-1], step).sum(axis=1))
        return np.stack(totals, axis=1)

    def draw_survey(self, draw: int, visits: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """True states (site x season), and visits by recorded state (site x season x state)."""
        states = np.empty(visits.shape, dtype=np.int64)
        chances = self.initial[draw]
        for t in range(visits.shape[1]):
            if t:
                chances = self.transition[draw, t - 1, states[:, t - 1]]
            thresholds = np.cumsum(chances, axis=-1)[..., :-1]
            states[:, t] = (rng.random((len(visits), 1)) > thresholds).sum(axis=1)
        seasons = np.arange(visits.shape[1])
        return states, rng.multinomial(visits, self.detection[draw, seasons, states])
