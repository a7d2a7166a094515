"""The count model: how many males does a lek hold?"""

import re
from typing import Any

import pandas as pd
import xarray as xr

from caperlib.design.priors import Prior
from caperlib.families.nmixture.model import NMixture
from caperlib.fit import BayesFit
from caperlib.papers.pyrenees.tables import DERIVED, add_model_columns

ABUNDANCE = (
    "~ 0 + stratum + (1 | stratum:{season}) + (0 + kil | unit)"
    " + (0 + kal | lek) + (0 + kil | lek) + (0 + ul | lek) + (1 | lek:{season})"
)
DETECTION = "~ extra_observers + (1 | pooled_region:year)"

# JAGS writes these as dnorm(0, 0.1) and dgamma(0.01, 0.01), both in terms of precision.
VAGUE = {
    "coefficients": Prior("Normal", mu=0, sigma=10**0.5),
    "sd": Prior("Gamma", alpha=0.01, beta=0.01, on="precision"),
}

# Well-estimated terms are partly centred. That changes the sampler's speed, not the posterior.
CENTRING = {"kal|lek": 0.8, "kil|unit": 0.6, "ul|lek": 0.5}

# The random terms in which a lek differs from the others of its stratum.
LEK_TERMS = ("kil|unit", "kal|lek", "kil|lek", "ul|lek", "lek:period")


def count_model(
    counts: pd.DataFrame,
    *,
    detection: str = DETECTION,
    season: str = "period",
    family: type[NMixture] = NMixture,
    trend: bool = False,
    drift: bool = False,
    **options: Any,
) -> NMixture:
    """The published N-mixture model, or a variant of it.

    ``counts`` has a row per visit, with ``lek``, ``lek_type``, ``region``, ``unit``, ``year``,
    ``observers`` and ``count``. The model's other columns are derived if they are missing.

    ``season`` is the column within which a lek's number of males is constant. ``options`` go to
    ``family``, and may replace ``abundance``, ``priors`` or ``centring``. ``trend`` adds a slope
    over time to log abundance and ``drift`` one to logit detection; neither is in the vignette.

    >>> from caperlib.papers.pyrenees import stand_in
    >>> len(count_model(stand_in().counts).parts["abundance"].rows)
    758
    """
    published: dict[str, Any] = {
        "abundance": ABUNDANCE.format(season=season),
        "priors": {"abundance": VAGUE, "detection": VAGUE},
        "centring": CENTRING,
    }
    arguments = published | options
    words = re.findall(r"\w+", f"{arguments['abundance']} {detection} {season}")
    if lacking := [name for name in DERIVED if name in words and name not in counts]:
        derived = add_model_columns(counts)
        counts = counts.assign(**{name: derived[name] for name in lacking})
    if trend:
        counts = counts.assign(trend=period_time(counts["period"]))
        arguments["abundance"] += " + trend"
    if drift:
        counts = counts.assign(drift=year_time(counts["year"]))
        detection += " + drift"
    return family(
        counts, site="lek", response="count", season=season, detection=detection, **arguments
    )


def period_time(period: Any) -> Any:
    """Time from -0.5 in the first period to 0.5 in the last: a slope on it is the whole change."""
    return (period - 3) / 4


def year_time(year: Any) -> Any:
    """A year on the scale of ``period_time``.

    >>> (year_time(2010) + year_time(2011)) / 2 == period_time(1)
    True
    """
    return (year - 2014.5) / 8


def kappa(fit: BayesFit) -> xr.DataArray:
    """The log of the expected males on a typical lek, by chain, draw, stratum and period."""
    fitted = fit.model.parts["abundance"].rows
    levels = {name: sorted(fitted[name].unique()) for name in ("stratum", "period")}
    # With no lek or unit column, those effects are zero.
    rows = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    rows["trend"] = period_time(rows["period"])
    rows["ul"] = rows["stratum"].str.startswith("UL").astype(int)
    draws = fit.predict_draws("abundance", rows, link=True)
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")} | levels
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(draws.reshape(shape), coords, list(coords), name="kappa")


def scalar(fit: BayesFit, part: str, term: str) -> xr.DataArray:
    """One coefficient or standard deviation, by chain and draw."""
    coords = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    values = fit.draws(part, term).reshape(len(coords["chain"]), -1)
    return xr.DataArray(values, coords, list(coords), name=term)
