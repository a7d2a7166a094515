"""Simulate a survey for :class:`caperlib.OpenNMixture`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.errors import InputError
from caperlib.families.open_nmixture.likelihood import OpenNMixtureLikelihood


def simulate(
    sites: int = 100,
    visits: int = 3,
    seasons: int = 5,
    *,
    abundance: ArrayLike = 5.0,
    recruitment: ArrayLike | None = None,
    survival: ArrayLike | None = None,
    growth: ArrayLike | None = None,
    detection: ArrayLike = 0.5,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    skipped: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey, as :meth:`NMixture.simulate` does; the state is sites by seasons.

    The dynamics are constant, by default with 1.5 recruits and a survival of 0.7, unless
    ``growth`` is given. ``habitat_effect`` acts on the first season.
    """
    survey = SimulatedSurvey(sites, visits, seasons, seed)
    if growth is None:
        recruitment = 1.5 if recruitment is None else recruitment
        rates = {"recruitment": recruitment, "survival": 0.7 if survival is None else survival}
    elif recruitment is None and survival is None:
        rates = {"growth": growth}
    else:
        raise InputError("Give either recruitment and survival, or growth.")
    with np.errstate(divide="ignore"):
        eta = {"abundance": np.log(survey.abundance(abundance, habitat_effect)[:, 0])}
        for name, value in rates.items():
            link, highest = (logit, 1.0) if name == "survival" else (np.log, 1e6)
            eta[name] = link(survey.per_site(name, value, highest)).repeat(seasons - 1)
    state = OpenNMixtureLikelihood().draw_state(eta, survey.rng).reshape(sites, seasons)
    y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
    truth = {"state": state, "abundance": abundance, **rates, "detection": detection}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    return survey.result("count", y, skipped, truth | effects)
