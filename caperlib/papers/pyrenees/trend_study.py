"""Simulate populations with a known trend on the real visits, and see what each model reports."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from caperlib import studies
from caperlib.errors import InputError
from caperlib.fit import BayesFit
from caperlib.papers.pyrenees import programme, standin
from caperlib.papers.pyrenees.counts import count_model, period_time, year_time
from caperlib.papers.pyrenees.crossval import ALL_MODELS
from caperlib.papers.pyrenees.replicate_fits import fit_replicate
from caperlib.papers.pyrenees.totals import change, males

# The trend in per cent, the change in logit detection, and the models that are fitted.
# A drift of -0.85 lowers the counts about as much as the loss of 30% of the males does.
SCENARIOS: dict[str, tuple[float, float, tuple[str, ...]]] = {
    "stable": (0, 0, ("year_effect", "trend")),
    "slow fall": (-15, 0, ("year_effect", "trend")),
    "fast fall": (-30, 0, ("year_effect", "trend", "trend_and_drift")),
    "fading detection": (0, -0.85, ("trend", "trend_and_drift")),
}
UNKNOWN_PER_REGION = 56
DRAWS = 200


def simulate(
    visits: pd.DataFrame,
    percent: float,
    drift: float,
    rng: np.random.Generator,
    *,
    by_period: ArrayLike = (0,) * 5,
    by_year: ArrayLike = (0,) * 10,
) -> tuple[np.ndarray, float]:
    """Counts from the stand-in's parameters plus a trend, and the true change in the total (%).

    Each stratum also has a random effect for each period, so the true change varies around
    ``percent``. On every lek, ``by_period`` is added to log abundance and ``by_year`` to logit
    detection.
    """
    effect = partial(standin.group_effect, visits, rng)
    leks, periods = programme.leks_by_stratum(UNKNOWN_PER_REGION), np.array(list(programme.PERIODS))
    kinds = leks.index.str.split().str[0]
    kappa = (
        kinds.map(standin.LOG_MALES).to_numpy()[:, None]
        + np.log1p(percent / 100) * period_time(periods)
        + np.asarray(by_period)
        + rng.normal(0, standin.PERIOD_SD, (len(leks), len(periods)))
    )
    log_mean = (
        kappa[leks.index.get_indexer(pd.Index(visits["stratum"])), visits["period"] - 1]
        + standin.UNIT_SD * effect("unit") * visits["kil"]
        + visits["lek_type"].map(standin.LEK_SD) * effect("lek")
    )
    year = visits["year"].to_numpy()
    shift = drift * year_time(year) + np.asarray(by_year)[year - programme.FIRST_YEAR]

    variance = kinds.map(standin.LEK_SD).to_numpy() ** 2 + standin.RESIDUAL_SD**2
    variance[kinds == "KIL"] += standin.UNIT_SD**2
    totals = (leks.to_numpy() * np.exp(variance / 2)) @ np.exp(kappa)
    return standin.count_males(visits, log_mean, rng, shift), 100 * (totals[-1] / totals[0] - 1)


def replicate(
    case: dict[str, Any], seed: int, visits: pd.DataFrame, draws: int = DRAWS
) -> dict[str, Any]:
    """Simulate one survey and fit the scenario's models to it; lists have an entry per model."""
    percent, drift, models = SCENARIOS[case["scenario"]]
    counts, truth = simulate(visits, percent, drift, np.random.default_rng(seed))
    regions = list(programme.REGIONS)
    unknown = xr.DataArray(np.full(len(regions), UNKNOWN_PER_REGION), {"region": regions})

    @cache
    def estimated(fit: BayesFit) -> np.ndarray:
        return change(males(fit, unknown).sum(["region", "lek_type"])).values

    rows = []
    for name in models:
        model = count_model(visits.assign(count=counts), **ALL_MODELS[name])
        fit, diagnostics = fit_replicate(model, seed, draws, lambda fit: {"change": estimated(fit)})
        low, median, high = np.quantile(estimated(fit), [0.1, 0.5, 0.9])
        decrease = (estimated(fit) < -10).mean()
        rows.append(
            {"low": low, "median": median, "high": high, "decrease": decrease} | diagnostics
        )
    fits = pd.DataFrame(rows)
    lists = fits.drop(columns="converged").to_dict("list")
    return {"truth": truth, "model": list(models), **lists, "converged": fits["converged"].all()}


def run(
    visits: pd.DataFrame, scenarios: Sequence[str] = tuple(SCENARIOS), **options: Any
) -> studies.Study:
    """Run ``replicate`` on the scenarios; ``options`` are those of :func:`caperlib.studies.run`."""
    task = partial(replicate, visits=visits, draws=DRAWS)
    return studies.run(task, studies.grid(scenario=scenarios), **options)


def by_fit(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each fit, from a study's table with a row for each survey."""
    if len(failed := table[table["status"] == "failed"]):
        raise InputError(f"A simulated survey could not be fitted: {failed['message'].iloc[0]}")
    lists = ["model", "low", "median", "high", "decrease", "draws", "r_hat", "ess", "divergences"]
    fits = table[["scenario", "replicate", "status", "truth", *lists]].explode(lists)
    return fits.reset_index(drop=True).infer_objects()
