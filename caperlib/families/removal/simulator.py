"""Simulate a survey for :class:`caperlib.Removal`."""

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey


def simulate(
    sites: int = 100,
    passes: int = 4,
    *,
    abundance: ArrayLike = 5.0,
    detection: ArrayLike = 0.4,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    stopped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey; ``truth["state"]`` holds each site's abundance before the first pass.

    ``abundance`` and ``detection`` (one number, or one per site) hold where ``habitat`` and
    ``wind`` are zero. Their effects are slopes on the link scale. ``stopped`` is the chance
    that work at a site ends before each pass from the third on.
    """
    survey = SimulatedSurvey(sites, passes, 1, seed)
    state = survey.rng.poisson(survey.abundance(abundance, habitat_effect))
    p, y = survey.detection(detection, wind_effect), np.zeros(survey.shape, dtype=int)
    for j in range(passes):
        y[..., j] = survey.rng.binomial(state - y.sum(axis=-1), p[..., j])
    stops = survey.rng.random((sites, passes)) < survey.per_site("stopped", stopped)
    ended = (stops & (np.arange(passes) > 1)).cumsum(axis=1).ravel() > 0
    truth = {"state": state, "abundance": abundance, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    table, truth = survey.result("count", y, 0.0, truth | effects)
    table["count"], table["wind"] = table["count"].mask(ended), table["wind"].mask(ended)
    return Simulation(table, truth)
