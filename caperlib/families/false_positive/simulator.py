"""Simulate a survey for :class:`caperlib.FalsePositive`."""

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey


def simulate(
    sites: int = 100,
    visits: int = 6,
    *,
    occupancy: ArrayLike = 0.5,
    detection: ArrayLike = 0.5,
    false_positive: ArrayLike = 0.05,
    certainty: ArrayLike = 0.0,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey; ``truth["state"]`` says which sites are occupied.

    Each chance is one number, or one per site. ``occupancy`` and ``detection`` hold where
    ``habitat`` and ``wind`` are zero, and those effects are slopes on the logit scale.
    """
    survey = SimulatedSurvey(sites, visits, 1, seed)
    state = survey.rng.binomial(1, survey.occupancy(occupancy, habitat_effect))
    f = survey.per_site("false_positive", false_positive)[..., None]
    b = survey.per_site("certainty", certainty)[..., None]
    there = state[..., None]
    y = survey.rng.binomial(1, np.where(there, survey.detection(detection, wind_effect), f))
    y += survey.rng.binomial(y * there, b)
    truth = {"state": state, "occupancy": occupancy, "detection": detection}
    errors = {"false_positive": false_positive, "certainty": certainty}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("detected", y, skipped, truth | errors | effects)
