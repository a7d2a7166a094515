"""The statewide models as formulas, and what their fits say, as tables small enough to record."""

import numpy as np
import pandas as pd
from scipy.special import expit

from caperlib.core.latent import summarise
from caperlib.data.columns import listing
from caperlib.design.priors import Prior
from caperlib.errors import InputError
from caperlib.families.nmixture.model import NMixture
from caperlib.fit import BayesFit

# The columns of time that a formula may use, and the year in which each is zero.
ORIGINS = {"elapsed": 2002, "middle": 2008}


def lek_model(
    counts: pd.DataFrame,
    abundance: str,
    detection: str = "~ 0 + C(year) + (1 | visit)",
    mixture: str = "poisson",
) -> NMixture:
    """An N-mixture model of lek counts with the paper's priors, centred for fast sampling.

    ``counts`` has a row for each visit, with columns ``site``, ``year`` and ``count``. The formula
    for ``abundance`` may use ``elapsed`` and ``middle``, the years since 2002 and since 2008.
    """
    if absent := [name for name in ("site", "year", "count") if name not in counts]:
        raise InputError(
            f"The lek counts lack {listing(absent)}. They need the columns site, year and count."
        )
    if not pd.api.types.is_numeric_dtype(counts["year"]):
        raise InputError("The column 'year' must hold numbers, such as 2014.")
    times = {name: counts["year"] - zero for name, zero in ORIGINS.items() if name in abundance}
    sd = Prior("Uniform", lower=0, upper=5)
    rates = dict.fromkeys(times, Prior("Uniform", lower=-1, upper=1))
    slopes = {f"{name}|site": 1.0 for name in times if f"{name} | site" in abundance}
    return NMixture(
        # Montana's file repeats some survey numbers, and every row is a visit of its own.
        counts.assign(**times).drop(columns="survey", errors="ignore"),
        site="site",
        season="year",
        response="count",
        mixture=mixture,
        abundance=abundance,
        detection=detection,
        priors={
            "abundance": {"coefficients": Prior("Normal", mu=0, sigma=10**0.5), "sd": sd, **rates},
            "detection": {"coefficients": Prior("Logistic", mu=0, s=1), "sd": sd},
        },
        centring={"site": 1.0, **slopes, "visit": 0.6},
    )


def by_year(fit: BayesFit) -> pd.DataFrame:
    """Each year's mean males per lek and typical detection, with 95% intervals.

    The mean is over every lek in the fit, whether or not it was counted that year. Detection is
    that of a visit whose own effect is zero.
    """
    years = np.unique(fit.model.parts["detection"].rows["year"])
    rows = pd.DataFrame({"year": years} | {name: years - zero for name, zero in ORIGINS.items()})
    fixed = {
        part: fit.posterior[part].values.reshape(-1, len(own.terms)) @ own.design(rows)[1].T
        for part, own in fit.model.parts.items()
    }
    lek_factor = np.exp(fit.effects("abundance", "site")).mean("level").values.reshape(-1, 1)
    draws = {
        "males": np.exp(fixed["abundance"]) * lek_factor,
        "detection": expit(fixed["detection"]),
    }
    tables = {name: summarise(x, 0.95).set_axis(years) for name, x in draws.items()}
    return pd.concat(tables, names=["quantity", "year"])


def features(counts: pd.DataFrame) -> dict[str, float]:
    """Features of a survey that a wrong model of detection would get wrong.

    A *busy* lek has several counts in one spring, of which at least one is ten or more.

    >>> counts = pd.DataFrame({"site": 1, "year": [1, 1, 2, 2], "count": [0, 10, 18, 20]})
    >>> features(counts)["busy_with_zero"], features(counts)["busy_and_steady"]
    (0.5, 0.5)
    """
    repeats = counts.groupby(["site", "year"])["count"].agg(["min", "max", "size"])
    busy = repeats[(repeats["size"] > 1) & (repeats["max"] >= 10)]
    return {
        "mean": float(counts["count"].mean()),
        "zeros": float((counts["count"] == 0).mean()),
        "busy_with_zero": float((busy["min"] == 0).mean()),
        "busy_and_steady": float((busy["min"] >= busy["max"] / 2).mean()),
    }


def check_new_visits(fit: BayesFit, draws: int = 200, seed: int = 0) -> pd.DataFrame:
    """The counts' :func:`features` beside those of surveys simulated with new visit effects."""
    visits = fit.model.parts["detection"].rows
    replicates = fit.replicates(draws, redraw=["visit"], seed=seed)
    simulated = pd.DataFrame([features(visits.assign(count=y)) for y in replicates])
    table = summarise(simulated.to_numpy(), 0.95).set_axis(simulated.columns)
    return table.assign(observed=pd.Series(features(visits))).rename_axis("feature")
