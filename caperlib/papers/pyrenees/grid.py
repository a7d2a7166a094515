"""The grid-search model: how many leks has nobody found yet?"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from caperlib.inference import compat

if TYPE_CHECKING:
    import pymc as pm

OUTCOMES = ["nothing", "reported earlier", "found"]
GRID_PARAMETERS = ["delta", "zeta", "beta", "alpha", "intercept", "area_slope", "known_lek_effect"]


def grid_model(searches: pd.DataFrame, experiment: pd.DataFrame) -> "pm.Model":
    """Model the searches and the detection experiment together, with presence summed out."""
    import pymc as pm

    coords = {"zone": ["high range", "foothills"], "observer": ["inexperienced", "experienced"]}
    zone = pd.Index(coords["zone"]).get_indexer(searches["zone"])
    observer = pd.Index(coords["observer"]).get_indexer(experiment["observer"])
    area, known_lek, late = searches[["centred_area", "known_lek", "late"]].to_numpy(float).T
    present, in_sector, found = experiment[["present", "in_sector", "found"]].to_numpy(int).T

    with pm.Model(coords=coords) as model:
        # Two uniforms in order: the larger is Beta(2, 1), the smaller a uniform share of it.
        larger = pm.Beta("larger", 2, 1)
        share = pm.Uniform("share", 0, 1)
        zeta = pm.Deterministic("zeta", larger * pm.math.stack([share, 1]), dims="observer")
        delta = pm.Uniform("delta", 0, 1)
        pm.Binomial("in_sector", present, zeta[observer], observed=in_sector)
        pm.Binomial("found", in_sector, delta, observed=found)

        # Ordinary searchers lie somewhere between the two observers of the experiment.
        skill = pm.Uniform("skill", 0, 1)
        beta = pm.Deterministic("beta", delta * (zeta[0] + skill * (zeta[1] - zeta[0])))
        alpha = pm.Uniform("alpha", 0, 1)

        intercept = pm.Normal("intercept", 0, 10**0.5, dims="zone")
        area_slope = pm.Normal("area_slope", 0, 10**0.5, dims="zone")
        known_lek_effect = pm.Normal("known_lek_effect", 0, 10**0.5)
        psi = pm.math.invlogit(
            intercept[zone] + area_slope[zone] * area + known_lek_effect * known_lek
        )

        reported = psi * late * alpha
        discovered = (psi - reported) * beta
        chances = pm.math.stack([1 - reported - discovered, reported, discovered], axis=1)
        outcome = pd.Index(OUTCOMES).get_indexer(searches["outcome"])
        pm.Categorical("outcome", chances, observed=outcome)
    return model


def presence(draws: xr.Dataset, cells: pd.DataFrame) -> xr.DataArray:
    """The probability that each cell holds an unknown lek, for every posterior draw.

    logit(psi) = intercept[zone] + area_slope[zone] * centred_area + known_lek_effect * known_lek
    """
    zone, area, known_lek = (
        xr.DataArray(cells[name].to_numpy(), dims="cell")
        for name in ("zone", "centred_area", "known_lek")
    )
    by_cell = draws[["intercept", "area_slope"]].sel(zone=zone).drop_vars("zone")
    return expit(
        by_cell["intercept"] + by_cell["area_slope"] * area + draws["known_lek_effect"] * known_lek
    )


def unknown_leks(draws: Any, frame: pd.DataFrame) -> xr.DataArray:
    """The expected number of unknown leks in each region: the sum of psi over its cells.

    ``draws`` is what ``fit_grid`` returns, or its posterior.

    >>> even = xr.Dataset({"intercept": ("zone", [0.0]), "area_slope": ("zone", [0.0]),
    ...                    "known_lek_effect": 0.0}, coords={"zone": ["foothills"]})
    >>> cells = pd.DataFrame({"region": [1, 1, 2], "zone": "foothills",
    ...                       "centred_area": 0.0, "known_lek": 0})
    >>> unknown_leks(even, cells).values.tolist()
    [1.0, 0.5]
    """
    if hasattr(draws, "posterior"):
        draws = compat.group(draws, "posterior")
    sums = [
        presence(draws, cells).sum("cell").expand_dims(region=[region], axis=-1)
        for region, cells in frame.groupby("region")
    ]
    return xr.concat(sums, "region").rename("unknown_leks")


def simulate_searches(
    draws: xr.Dataset, searches: pd.DataFrame, rng: np.random.Generator
) -> xr.DataArray:
    """Simulate every search again for every draw; the values index ``OUTCOMES``."""
    psi = presence(draws, searches)

    def happens(chance: xr.DataArray) -> xr.DataArray:
        return psi.copy(data=rng.random(psi.shape)) < chance

    occupied = happens(psi)
    late = xr.DataArray(searches["late"].to_numpy(), dims="cell")
    reported = occupied & happens(draws["alpha"] * late)
    found = occupied & ~reported & happens(draws["beta"])
    return reported + 2 * found
