"""Simulate a survey for :class:`caperlib.Distance`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.data.limits import require_within
from caperlib.errors import InputError
from caperlib.families.distance.kernel import DistanceLikelihood

MOST_ANIMALS = 20_000_000


def simulate(
    sites: int = 100,
    *,
    breaks: Sequence[float] = (0, 25, 50, 75, 100),
    transect: str = "point",
    length: ArrayLike | None = None,
    density: ArrayLike = 2.0,
    scale: ArrayLike = 50.0,
    shape: float | None = None,
    habitat_effect: float = 0.0,
    wind_effect: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate each animal; ``truth["state"]`` holds those within the breaks at each site.

    ``density`` (per hectare) and ``scale`` (metres) hold where ``habitat`` and ``wind`` are
    zero. Their effects are slopes on the log scale. ``shape`` makes the curve a hazard rate.
    Lines are from 100 to 500 m long, unless ``length`` is given.
    """
    survey_length = 1.0 if length is None and transect == "line" else length
    design = DistanceLikelihood.checked(breaks, transect, survey_length)
    if shape is not None and not shape > 0:
        raise InputError(f"shape must be positive, not {shape}.")
    survey = SimulatedSurvey(sites, design.classes, 1, seed)
    rng, lengths, power = survey.rng, None, design.dimensions
    survey.wind[...] = survey.wind[..., :1]
    if transect == "line":
        length = rng.integers(10, 51, sites) * 10 if length is None else length
        lengths = survey.per_site("length", length, 1e7)
    baseline = survey.per_site("density", density, 1e9)
    mean = baseline * np.exp(habitat_effect * survey.habitat) * design.hectares(lengths)
    require_within(mean.sum(), MOST_ANIMALS, "animals to simulate")
    state = rng.poisson(mean)

    site = np.repeat(np.arange(sites), state[:, 0])
    edges = np.array(design.breaks)
    x = rng.uniform(edges[0] ** power, edges[-1] ** power, len(site)) ** (1 / power)
    sigma = survey.per_site("scale", scale, 1e7) * np.exp(wind_effect * survey.wind[..., 0])
    with np.errstate(divide="ignore", over="ignore"):
        z = x / sigma[site, 0]
        chance = np.exp(-(z**2) / 2) if shape is None else -np.expm1(-(z**-shape))
    seen = rng.random(len(x)) < chance
    y = np.histogram2d(site[seen], x[seen], [np.arange(sites + 1), edges])[0].astype(int)

    truth = {"state": state, "density": density, "scale": scale, "shape": shape}
    effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
    table, truth = survey.result("count", y, 0.0, truth | effects)
    if lengths is not None:
        table["length"] = lengths.repeat(design.classes)
    return Simulation(table, truth)
