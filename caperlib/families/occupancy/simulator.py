"""Simulate a survey for :class:`caperlib.Occupancy`."""

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey


def simulate(
    sites: int = 100,
    visits: int = 3,
    *,
    occupancy: ArrayLike = 0.6,
    detection: ArrayLike = 0.4,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey; ``truth["state"]`` says which sites are occupied.

    ``occupancy`` and ``detection`` (one number, or one per site) hold where ``habitat`` and
    ``wind`` are zero. Their effects are slopes on the logit scale.
    """
    survey = SimulatedSurvey(sites, visits, 1, seed)
    state = survey.rng.binomial(1, survey.occupancy(occupancy, habitat_effect))
    y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
    truth = {"state": state, "occupancy": occupancy, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("detected", y, skipped, truth | effects)
