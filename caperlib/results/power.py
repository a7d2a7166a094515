"""The chance that a planned survey detects an effect or a trend, by simulation from a pilot."""

import os
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from caperlib import studies
from caperlib.core.seasons import LinkedSeasons
from caperlib.core.visits import RepeatedVisits
from caperlib.data.columns import listing
from caperlib.errors import InputError
from caperlib.inference.estimates import Estimates
from caperlib.inference.marginal import Marginal
from caperlib.results import designs
from caperlib.results.designs import Case

_NUMBER = (int, float, np.integer, np.floating)


def power(
    fit: Any,
    part: str | None = None,
    term: str | None = None,
    *,
    effect: Any = None,
    trend: Any = None,
    sites: Any = None,
    visits: Any = None,
    seasons: Any = None,
    season_sd: float | None = None,
    level: float = 0.05,
    replicates: int = 200,
    seed: int,
    checkpoints: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    client: Any = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """How often surveys of each design would detect an effect, or a trend.

    New surveys draw their sites and visits from the pilot's, and their data from its estimates. A
    test is two-sided, and a success must have the right sign. With no effect either sign counts, so
    ``power`` is then the rate of false alarms, which should be near ``level``.

    The result has a row for each combination of ``effect`` or ``trend``, ``sites``, ``visits`` and,
    for a trend, ``seasons``. Each is a number or a list; by default, as in the pilot. ``se``,
    ``lower`` and ``upper`` give the Monte Carlo error of ``power``. ``unusable`` counts the surveys
    that could not be fitted or had no standard error: they detect nothing.

    Args:
        fit: The pilot, by maximum likelihood or NUTS. New surveys are fitted by maximum likelihood.
        part: With ``term``, names the coefficient to test. Each survey gets the pilot's model.
        effect: Its true value, on the link scale.
        trend: Instead of a coefficient: the change in per cent a season, such as -3, of abundance
            or of the odds of occupancy. Each survey gets a level for each season, and the test is
            that of a regression of those on time. The pilot may have a single season.
        season_sd: For a trend, the standard deviation of good and bad seasons about it, on the link
            scale. It is needed unless the pilot has ``(1 | season)``.
        level: Of the test.
        replicates: How many surveys to simulate for each row.
        checkpoints, jobs, client, quiet: As in :func:`caperlib.studies.run`, like ``seed``.

    >>> import caperlib as cl
    >>> table = cl.Occupancy.simulate(100, seed=1).table
    >>> model = cl.Occupancy(table, site="site", response="detected", occupancy="~ habitat")
    >>> plan = {"effect": 1.5, "sites": 300, "replicates": 5, "seed": 1, "quiet": True}
    >>> cl.power(model.fit_ml(), "occupancy", "habitat", **plan)["power"].tolist()
    [1.0]
    """
    pilot = _pilot(fit)
    if not isinstance(level, _NUMBER) or not 0 < level < 0.5:
        raise InputError(f"level is the rate of false alarms, such as 0.05; not {level!r}.")
    sizes = {
        "sites": _sizes("sites", len(pilot.sites) if sites is None else sites, 2),
        "visits": _sizes("visits", visits, 1),
        "seasons": [None],
    }
    _check_visits(pilot, sizes["visits"])
    theta = fit.point if fit.method == "ml" else fit.theta.mean(axis=0)
    if trend is None:
        if part is None or term is None or season_sd is not None or seasons is not None:
            raise InputError(
                "Name the part and the term whose effect is tested, or give trend=. Only a trend "
                "takes seasons= and season_sd=."
            )
        at = fit.position(part, term)
        _check_effect(pilot, part, at)
        truths = {"effect": _numbers("effect", theta[at] if effect is None else effect)}
        task = partial(
            _test_effect, pilot, theta, at, getattr(fit, "nodes", 1), _inflation(fit, at)
        )
    else:
        if part is not None or term is not None or effect is not None:
            raise InputError("With trend=, give no part, term or effect.")
        truths = {"trend": _numbers("trend", trend)}
        sd = _check_trend(pilot, theta, truths["trend"], season_sd)
        seasons = len(pilot.survey.seasons) if seasons is None else seasons
        sizes["seasons"] = _sizes("seasons", seasons, 3)
        state = pilot.parameters.fixed[pilot.state_parts[0]].where
        task = partial(_test_trend, pilot, theta, sd, _inflation(fit, state))
    study = studies.run(
        task, studies.grid(**truths, **sizes), seed=seed, replicates=replicates,
        checkpoints=checkpoints, jobs=jobs, client=client, quiet=quiet,
    )  # fmt: skip
    return fit.flag(_tally(study.table, [*truths, *sizes], level, replicates, pilot))


def _test_effect(
    pilot: Any, theta: np.ndarray, at: int, nodes: int, inflation: float, case: Case, seed: int
) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    part, term = pilot.parameters.table.loc[at, ["part", "term"]]
    fit = designs.with_effect(pilot, theta, part, term, case, rng).fit_ml(nodes=nodes)
    estimate, se = _inflated(fit, [fit.position(part, term)], inflation, rng)
    return {"estimate": estimate[0], "p_value": 2 * ndtr(-abs(estimate[0]) / se[0])}


def _test_trend(
    pilot: Any, theta: np.ndarray, sd: float, inflation: float, case: Case, seed: int
) -> dict[str, float]:
    from scipy.stats import linregress  # slow to import

    rng, time = np.random.default_rng(seed), np.arange(case["seasons"])
    path = np.log1p(case["trend"] / 100) * time + rng.normal(0, sd, len(time))
    fit = designs.with_trend(pilot, theta, path, case, rng).fit_ml()
    state = np.r_[fit.model.parameters.fixed[pilot.state_parts[0]].where]
    levels, se = _inflated(fit, state, inflation, rng)
    line = linregress(time, np.where(np.isnan(se), np.nan, levels))
    return {"estimate": line.slope, "p_value": line.pvalue}


def _inflation(fit: Any, places: Any) -> float:
    """The largest factor by which the pilot's c-hat or robust errors raised these variances."""
    if fit.method != "ml":
        return 1.0
    used, plain = (np.diag(own)[np.r_[places]] for own in (fit.covariance, fit.model_covariance))
    return float(np.max(used[plain > 0] / plain[plain > 0], initial=1))


def _inflated(fit: Any, places: Any, inflation: float, rng: Any) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and errors with the pilot's overdispersion, which the simulation left out."""
    estimate, se = fit.coefficients[["estimate", "se"]].to_numpy()[places].T
    se = se if fit.converged else np.full(len(se), np.nan)
    noise = rng.normal(size=len(se)) * se * np.sqrt(inflation - 1)
    return estimate + noise, se * np.sqrt(inflation)


def _tally(runs: pd.DataFrame, keys: list[str], level: float, count: int, pilot: Any) -> Any:
    """The runs are in the order of the cases, ``count`` of each."""
    failed = (runs["status"] == "failed").to_numpy().reshape(-1, count)
    if failed.all(axis=1).any():
        row = runs.iloc[count * int(failed.all(axis=1).argmax())]
        design = ", ".join(f"{key} = {row[key]:g}" for key in keys if pd.notna(row[key]))
        raise InputError(f"No survey could be fitted with {design}. {row['message']}")
    p_value, estimate = (runs[name].astype(float) for name in ("p_value", "estimate"))
    detected = (p_value < level) & (estimate * runs[keys[0]] >= 0)
    share = detected.to_numpy().reshape(-1, count).mean(axis=1)
    # Wilson's interval, which is not empty at a power of 0 or 1.
    weight = ndtri(0.975) ** 2 / count
    centre, margin = share + weight / 2, np.sqrt(weight * (share * (1 - share) + weight / 4))
    table = runs[keys].iloc[::count].reset_index(drop=True)
    visits = 1 if getattr(pilot, "cells", None) else np.diff(pilot.first_visit).max()
    usual = {"visits": visits, "seasons": len(pilot.survey.seasons)}
    return table.assign(
        **{name: size for name, size in usual.items() if table[name].isna().any()},
        power=share,
        se=np.sqrt(share * (1 - share) / count),
        lower=((centre - margin) / (1 + weight)).clip(0, 1),
        upper=((centre + margin) / (1 + weight)).clip(0, 1),
        unusable=p_value.isna().to_numpy().reshape(-1, count).sum(axis=1),
        replicates=count,
    )


def _pilot(fit: Any) -> Any:
    """The fit's model, without what a worker does not need."""
    if not isinstance(fit, Estimates):
        raise InputError("The pilot must be one fit, as model.fit_ml() or model.fit() returns it.")
    model = fit.model
    if not isinstance(model, RepeatedVisits):
        raise InputError(
            f"A {type(model).__name__} model has no sites and visits to draw a design from. Use "
            "its simulate() in a study of your own: see cl.studies."
        )
    if model.survey.species:
        raise InputError("Power differs from species to species. Fit the pilot to one of them.")
    if model.additions:
        raise InputError(model.ignoring_additions("A simulation") + " Use cl.studies instead.")
    return model.with_response(model.observed)


def _numbers(name: str, given: Any) -> list[float]:
    values = list(given) if np.ndim(given) == 1 else [given]
    if not values or not all(isinstance(x, _NUMBER) and np.isfinite(x) for x in values):
        raise InputError(f"{name} must be a number, or a list of numbers; not {given!r}.")
    return [float(value) for value in dict.fromkeys(values)]


def _sizes(name: str, given: Any, least: int) -> list[Any]:
    if given is None:
        return [None]
    values = list(given) if np.ndim(given) == 1 else [given]
    if not values or not all(isinstance(x, int | np.integer) and x >= least for x in values):
        raise InputError(f"{name} must be whole numbers, {least} or more; not {given!r}.")
    return [int(value) for value in dict.fromkeys(values)]


def _check_visits(pilot: Any, visits: list[Any]) -> None:
    if visits == [None]:
        return
    if getattr(pilot, "cells", None):
        raise InputError(f"Leave visits out: each site is surveyed once, and {pilot.cells_reason}.")
    most = np.diff(pilot.first_visit).max()
    if designs.numbered_in_formula(pilot) and max(visits) > most:
        raise InputError(
            f"Detection depends on '{designs.visit_column(pilot)}', so the pilot says nothing "
            f"about more than its own {most} visits."
        )


def _check_effect(pilot: Any, part: str, at: int) -> None:
    parameters = pilot.parameters
    if at not in np.r_[parameters.fixed[part].where]:
        raise InputError("Only a coefficient can be tested, not a standard deviation or a range.")
    if parameters.processes:
        raise InputError("A gp() cannot be simulated at new sites. Fit the pilot without it.")
    if parameters.random:
        try:
            Marginal(pilot, None, 1)
        except InputError:
            raise InputError(
                "Maximum likelihood cannot refit the random terms of this model. Fit the pilot "
                "with a single random term; or, for a trend, give trend=."
            ) from None


def _check_trend(pilot: Any, theta: np.ndarray, trends: list[float], season_sd: Any) -> float:
    """Refuse a trend that cannot be simulated; return the standard deviation of the seasons."""
    if isinstance(pilot, LinkedSeasons):
        rates = listing(pilot.state_parts[1:])
        raise InputError(
            f"In this model a trend follows from {rates}. Test a coefficient of those, "
            "or fit the pilot with Occupancy or NMixture."
        )
    if min(trends) <= -100 or any(0 < abs(own) < 0.2 for own in trends):
        raise InputError(
            "trend is in per cent a season: for a fall of 3%, give -3. It must be over -100, and "
            "either 0 or at least 0.2 in size."
        )
    if season_sd is None:
        for term in pilot.parameters.random:
            of_state = term.part.name == pilot.state_parts[0]
            if of_state and designs.is_seasonal(term, pilot.survey.season):
                return float(theta[term.sd])
        raise InputError(
            "Good and bad seasons hide a trend, and the pilot does not say how large they are. "
            "Give season_sd=, such as 0.1 for about 10%, or fit the pilot with (1 | season)."
        )
    if not isinstance(season_sd, _NUMBER) or not 0 <= season_sd <= 3:
        raise InputError(f"season_sd is on the link scale, from 0 to 3; not {season_sd!r}.")
    return float(season_sd)
