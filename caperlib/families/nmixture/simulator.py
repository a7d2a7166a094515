"""Simulate a survey for :class:`caperlib.NMixture`."""

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.errors import InputError
from caperlib.numerics import draw_counts


def simulate(
    sites: int = 100,
    visits: int = 3,
    *,
    abundance: ArrayLike = 5.0,
    detection: ArrayLike = 0.4,
    size: float | None = None,
    zero_share: float = 0.0,
    seasons: int = 1,
    trend: float = 0.0,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey; ``truth["state"]`` holds each site's abundance, by season if several.

    ``abundance`` and ``detection`` (one number, or one per site) hold in the first season,
    where ``habitat`` and ``wind`` are zero. Their effects and ``trend`` are slopes on the link
    scale. ``size`` makes abundance negative binomial; ``zero_share`` empties that share.
    """
    if size is not None and not size > 0:
        raise InputError(f"size must be positive, not {size}.")
    survey = SimulatedSurvey(sites, visits, seasons, seed)
    mean = survey.abundance(abundance, habitat_effect) * np.exp(trend * np.arange(seasons))
    state = draw_counts(survey.rng, mean, size, survey.per_site("zero_share", zero_share))
    y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
    truth = {"state": state, "abundance": abundance, "detection": detection, "trend": trend}
    mixture = {"size": size, "zero_share": zero_share}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("count", y, skipped, truth | mixture | effects)
