"""From the two fitted models to the number of males, and its change."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from caperlib.fit import BayesFit
from caperlib.papers.pyrenees.counts import kappa, scalar
from caperlib.papers.pyrenees.programme import KNOWN_LEKS, LEK_TYPES, REGIONS, stratum

DRAWS = ("chain", "draw")
QUANTILES = {"median": 0.5, "low": 0.1, "high": 0.9}


def lek_variance(fit: BayesFit, lek_type: str) -> xr.DataArray:
    """The variance of log(lambda) among the leks of one type, region and period."""
    terms = [f"{lek_type.lower()}|lek", "lek:period"]
    if lek_type == "KIL":
        terms.append("kil|unit")
    sds = xr.concat([scalar(fit, "abundance", f"sd({term})") for term in terms], "term")
    return (sds**2).sum("term")


def males_per_lek(fit: BayesFit, *, unknown_as: str = "UL") -> xr.DataArray:
    """The mean over all leks, counted or not: exp(kappa + variance / 2), a log-normal mean.

    Unknown leks take the mean of the type ``unknown_as``.
    """
    variances = {kind: lek_variance(fit, kind) for kind in ("KAL", "KIL", unknown_as)}
    return _lek_means(kappa(fit), variances, unknown_as)


def _lek_means(
    typical: xr.DataArray, variances: dict[str, xr.DataArray], unknown_as: str = "UL"
) -> xr.DataArray:
    means: list[Any] = []
    for kind in ("KAL", "KIL", unknown_as):
        strata = xr.DataArray([stratum(kind, g) for g in REGIONS], {"region": list(REGIONS)})
        by_region = typical.sel(stratum=strata).drop_vars("stratum")
        means.append(np.exp(by_region + variances[kind] / 2))
    by_type = xr.concat(means, "lek_type").assign_coords(lek_type=list(LEK_TYPES))
    return by_type.transpose(*DRAWS, "period", "region", "lek_type")


def males(fit: BayesFit, unknown: xr.DataArray, *, unknown_as: str = "UL") -> xr.DataArray:
    """Males by chain, draw, period, region and lek type: males per lek times leks.

    ``unknown`` is the result of ``unknown_leks``. The two models share no parameter, so any pairing
    of their draws is valid; those of ``unknown`` are reused if they are too few.
    """
    return _times_leks(males_per_lek(fit, unknown_as=unknown_as), unknown)


def males_from_draws(
    posterior: Any, unknown: xr.DataArray, *, unknown_as: str = "UL"
) -> xr.DataArray:
    """As ``males``, for the model that the chapters write out in PyMC.

    ``posterior`` holds ``kappa``, ``sigma_eta``, ``sigma_nu`` and ``sigma_xi``.
    """
    variances = {
        kind: posterior["sigma_eta"].sel(lek_type=kind, drop=True) ** 2
        + posterior["sigma_nu"] ** 2 * (kind == "KIL")
        + posterior["sigma_xi"] ** 2
        for kind in ("KAL", "KIL", unknown_as)
    }
    return _times_leks(_lek_means(posterior["kappa"], variances, unknown_as), unknown)


def _times_leks(per_lek: xr.DataArray, unknown: xr.DataArray) -> xr.DataArray:
    leks = np.empty([per_lek.sizes[dim] for dim in (*DRAWS, "region", "lek_type")])
    leks[..., 0], leks[..., 1] = KNOWN_LEKS["KAL"], KNOWN_LEKS["KIL"]
    by_region = unknown.sel(region=list(REGIONS)).transpose(..., "region")
    leks[..., 2] = np.resize(by_region.values, leks.shape[:-1])
    return (per_lek * xr.DataArray(leks, dims=(*DRAWS, "region", "lek_type"))).rename("males")


def change(totals: xr.DataArray, first: int = 1, last: int = 5) -> xr.DataArray:
    """The change between two periods, in per cent, draw by draw.

    >>> float(change(xr.DataArray([200, 150], {"period": [1, 5]})))
    -25.0
    """
    return (100 * (totals.sel(period=last) / totals.sel(period=first) - 1)).rename("change")


def scenarios(percent: xr.DataArray, threshold: float = 10) -> pd.Series:
    """The probabilities of a change below, within and above plus or minus ``threshold`` per cent.

    >>> scenarios(xr.DataArray([-30, -12, 0, 15])).to_dict()
    {'decrease': 0.5, 'stability': 0.25, 'increase': 0.25}
    """
    down, up = percent.values < -threshold, percent.values > threshold
    shares = {"decrease": down, "stability": ~down & ~up, "increase": up}
    return pd.Series({name: happened.mean() for name, happened in shares.items()})


def interval(draws: xr.DataArray) -> pd.DataFrame:
    """Median and 80% credible limits, with a row for each label of the other dimensions."""
    columns = {
        name: draws.quantile(q, DRAWS).drop_vars("quantile") for name, q in QUANTILES.items()
    }
    if draws.ndim == len(DRAWS):
        return pd.DataFrame({name: [float(value)] for name, value in columns.items()})
    return pd.DataFrame({name: value.to_series() for name, value in columns.items()})
