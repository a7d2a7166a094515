"""Simulate a survey for :class:`caperlib.DoubleObserver`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey


def simulate(
    sites: int = 100,
    *,
    abundance: ArrayLike = 5.0,
    detection: ArrayLike = 0.5,
    observer_effect: float = 0.0,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey; ``truth["state"]`` holds each site's abundance.

    ``abundance`` and A's ``detection`` (one number, or one per site) hold where ``habitat`` and
    ``wind`` are zero. Their effects are slopes on the link scale; B adds ``observer_effect``.
    """
    survey = SimulatedSurvey(sites, 3, 1, seed)
    survey.wind[...] = survey.wind[..., :1]
    state = survey.rng.poisson(survey.abundance(abundance, habitat_effect))
    p_a = survey.detection(detection, wind_effect)[..., 0]
    p_b = expit(logit(p_a) + observer_effect)
    by_a = survey.rng.binomial(state, p_a)
    both, b_only = survey.rng.binomial([by_a, state - by_a], p_b)
    truth = {"state": state, "abundance": abundance, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    effects["observer_effect"] = observer_effect
    y = np.stack([by_a - both, b_only, both], axis=-1)
    return survey.result("count", y, 0.0, truth | effects)
