"""Simulate a survey for :class:`caperlib.DynamicOccupancy`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.families.dynamic_occupancy.kernel import DynamicOccupancyLikelihood


def simulate(
    sites: int = 100,
    visits: int = 3,
    seasons: int = 5,
    *,
    occupancy: ArrayLike = 0.5,
    colonization: ArrayLike = 0.2,
    extinction: ArrayLike = 0.2,
    detection: ArrayLike = 0.5,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey, as :meth:`Occupancy.simulate` does; the state is sites by seasons."""
    survey = SimulatedSurvey(sites, visits, seasons, seed)
    steps = {"colonization": colonization, "extinction": extinction}
    eta = {"occupancy": logit(survey.occupancy(occupancy, habitat_effect)[:, 0])}
    for name, chance in steps.items():
        eta[name] = logit(survey.per_site(name, chance)).repeat(seasons - 1)
    state = DynamicOccupancyLikelihood().draw_state(eta, survey.rng).reshape(sites, seasons)
    y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
    truth = {"state": state, "occupancy": occupancy, **steps, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("detected", y, skipped, truth | effects)
