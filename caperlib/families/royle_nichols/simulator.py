"""Simulate a survey for :class:`caperlib.RoyleNichols`."""

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.numerics import draw_counts


def simulate(
    sites: int = 100,
    visits: int = 5,
    *,
    abundance: ArrayLike = 1.5,
    detection: ArrayLike = 0.25,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey, as :meth:`NMixture.simulate` does, keeping only detected or not."""
    survey = SimulatedSurvey(sites, visits, 1, seed)
    state = draw_counts(survey.rng, survey.abundance(abundance, habitat_effect))
    counts = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
    truth = {"state": state, "abundance": abundance, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("detected", counts.clip(max=1), skipped, truth | effects)
