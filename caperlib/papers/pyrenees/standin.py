"""A simulated survey with the size and structure of the real one, for use without the data.

The parameters are round numbers near the published estimates. No row comes from the real survey.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from caperlib.data import datasets
from caperlib.papers.pyrenees import programme
from caperlib.papers.pyrenees.grid import OUTCOMES, simulate_searches
from caperlib.papers.pyrenees.tables import Survey, add_model_columns, from_published

LEKS = {"KAL": 138, "KIL": 142, "UL": 50}
LEK_PERIODS, VISITS, SEARCHES, LATE_SEARCHES = 758, 1459, 496, 159
CELLS = (135, 451, 549, 335, 333)

LOG_MALES = {"KAL": 0.6, "KIL": -0.6, "UL": 0.6}
LEK_SD = {"KAL": 1.0, "KIL": 0.65, "UL": 0.65}
UNIT_SD, PERIOD_SD, RESIDUAL_SD, YEAR_SD = 0.9, 0.13, 0.1, 0.4
DETECTION_INTERCEPT, OBSERVER_SLOPE = 0.3, 0.16
OUTLIER_EFFECT = 2.4
GRID_TRUTH = xr.Dataset(
    {
        "intercept": ("zone", [-1.1, -1.0]),
        "area_slope": ("zone", [2.0, 4.5]),
        "known_lek_effect": -1.0,
        "alpha": 0.45,
        "beta": 0.4,
    },
    coords={"zone": list(programme.ZONES.values())},
)


def load() -> Survey:
    """Load the real survey, or the stand-in if it is unavailable; ``.simulated`` says which."""
    try:
        tables = datasets.load("pyrenees")
    except datasets.DataUnavailable:
        return stand_in()
    return from_published(tables["lekcounts"], tables["gridSearch"], tables["gridFrame"])


def stand_in(seed: int = 0) -> Survey:
    """Simulate the counts and searches from the published models.

    Lek 281 is made an unusually large unknown lek, as it is in the real survey.

    >>> survey = stand_in()
    >>> survey.simulated, len(survey.counts), len(survey.searches), len(survey.frame)
    (True, 1459, 496, 1803)
    """
    rng = np.random.default_rng(seed)
    visits = add_model_columns(_visits(_leks(rng), rng))
    visits.insert(6, "count", _counts(visits, rng))
    return Survey(visits, *_grid(rng), simulated=True)


def _leks(rng: np.random.Generator) -> pd.DataFrame:
    kinds = np.repeat(list(LEKS), list(LEKS.values()))
    region = rng.choice(5, len(kinds), p=[0.08, 0.18, 0.32, 0.14, 0.28]) + 1
    unit = np.where(kinds == "KIL", 6 * region - 4 + rng.integers(6, size=len(kinds)), 1)
    return pd.DataFrame(
        {"lek": np.arange(len(kinds)) + 1, "lek_type": kinds, "region": region, "unit": unit}
    )


def _visits(leks: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Count every lek at least once, then spread the remaining effort at random."""
    n_periods = len(programme.PERIODS)
    outlier = programme.OUTLIER - 1
    priority = rng.random((len(leks), n_periods))
    priority[np.arange(len(leks)), priority.argmin(axis=1)] = -1
    priority[outlier] = [np.inf, -1, np.inf, np.inf, np.inf]
    chosen = np.sort(priority.argsort(axis=None, kind="stable")[:LEK_PERIODS])
    lek, period = np.divmod(chosen, n_periods)

    repeats = rng.choice(np.flatnonzero(lek != outlier), VISITS - LEK_PERIODS - 1)
    rows = np.concatenate([np.arange(LEK_PERIODS), repeats, np.flatnonzero(lek == outlier)])
    visits = leks.iloc[lek[rows]].assign(
        year=programme.FIRST_YEAR + 2 * period[rows] + rng.integers(2, size=VISITS),
        observers=rng.choice(5, VISITS, p=[0.42, 0.3, 0.13, 0.08, 0.07]) + 1,
    )
    return visits.sort_values(["lek", "year"], kind="stable", ignore_index=True)


def group_effect(visits: pd.DataFrame, rng: np.random.Generator, *columns: str) -> np.ndarray:
    """A standard normal draw for each visit. Visits with equal ``columns`` get the same draw."""
    level = visits.groupby(list(columns)).ngroup().to_numpy()
    return rng.normal(size=level.max() + 1)[level]


def _counts(visits: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    effect = partial(group_effect, visits, rng)
    lek_effect = visits["lek_type"].map(LEK_SD) * effect("lek")
    log_mean = (
        visits["lek_type"].map(LOG_MALES)
        + PERIOD_SD * effect("stratum", "period")
        + UNIT_SD * effect("unit") * visits["kil"]
        + lek_effect.mask(visits["lek"] == programme.OUTLIER, OUTLIER_EFFECT)
    )
    return count_males(visits, log_mean, rng)


def count_males(
    visits: pd.DataFrame, log_mean: pd.Series, rng: np.random.Generator, logit_shift: Any = 0.0
) -> np.ndarray:
    """Simulate a count for each visit, from its lek's log abundance without the residual effect.

    ``logit_shift`` is added to the logit of detection.
    """
    log_mean = log_mean + RESIDUAL_SD * group_effect(visits, rng, "lek", "period")
    lek_period = visits.groupby(["lek", "period"]).ngroup().to_numpy()
    males = rng.poisson(np.exp(log_mean.groupby(lek_period).first()))[lek_period]
    detection = expit(
        DETECTION_INTERCEPT
        + OBSERVER_SLOPE * visits["extra_observers"]
        + YEAR_SD * group_effect(visits, rng, "pooled_region", "year")
        + logit_shift
    )
    return rng.binomial(males, detection)


def _grid(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    frame = pd.DataFrame({"region": np.repeat(list(programme.REGIONS), CELLS)})
    frame["zone"] = frame["region"].map(programme.ZONE_OF_REGION)
    frame["area"] = rng.beta(0.9, 2, len(frame)) * (rng.random(len(frame)) > 0.25)
    frame["known_lek"] = rng.binomial(1, expit(-2.2 + 4 * frame["area"]))

    weight = frame["area"] + 0.05
    searched = rng.choice(len(frame), SEARCHES, replace=False, p=weight / weight.sum())
    frame.insert(3, "centred_area", frame["area"] - frame["area"].iloc[searched].mean())
    searches = frame.iloc[searched].drop(columns="region").reset_index(drop=True)
    searches["late"] = (searches.index >= SEARCHES - LATE_SEARCHES).astype(int)
    searches["outcome"] = np.take(OUTCOMES, simulate_searches(GRID_TRUTH, searches, rng).values)
    return searches, frame
