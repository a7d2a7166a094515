"""Simulate counts that violate the detection model, refit it, and compare with the truth."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from caperlib import studies
from caperlib.errors import InputError
from caperlib.families.nmixture.model import NMixture
from caperlib.fit import BayesFit
from caperlib.papers.pyrenees import programme
from caperlib.papers.pyrenees.beta_binomial import vary_detection
from caperlib.papers.pyrenees.counts import LEK_TERMS, count_model
from caperlib.papers.pyrenees.fits import fit_counts, fit_grid
from caperlib.papers.pyrenees.grid import unknown_leks
from caperlib.papers.pyrenees.replicate_fits import fit_replicate
from caperlib.papers.pyrenees.tables import Survey
from caperlib.papers.pyrenees.totals import change, males

DELTA2 = {
    "redrawn": (0, 0.001, 0.005, 0.01, 0.05, 0.1, 0.3),
    "fixed": (0, 0.004, 0.015, 0.05, 0.1, 0.2),
}
TWICE = (0.05, 0.1, 0.2, 0.3, 0.5)
CASES = [
    case
    for abundance, levels in DELTA2.items()
    for case in studies.grid(abundance=[abundance], delta2=levels, twice=[0])
    + studies.grid(abundance=[abundance], delta2=[0], twice=TWICE)
]
DRAWS = 200
_CHECK_DRAWS = 200


@dataclass(frozen=True, eq=False)
class World:
    """A population whose parameters are known, surveyed on the same visits as the real one.

    Attributes:
        model: The published count model.
        theta: Its true parameters.
        unknown: Draws of the number of unknown leks, which are the same in every experiment.
        totals: The true expected males in the whole range, by period.
        seed: The seed of the one population that the experiments with fixed abundance share.
    """

    model: NMixture
    theta: np.ndarray
    unknown: xr.DataArray
    totals: xr.DataArray
    seed: int

    def draw_males(self, rng: np.random.Generator) -> np.ndarray:
        """New lek, natural-unit and residual effects, then the males on each lek in each period."""
        theta = self.theta.copy()
        for term in self.model.parameters.random:
            if term.name in LEK_TERMS:
                theta[term.where] = rng.normal(0, theta[term.sd], len(term.grouping.levels))
        return self.model.draw_state(self.model.parameters.predictors(theta), rng)

    @property
    def detection(self) -> np.ndarray:
        """The mean chance of detection on each visit."""
        return expit(self.model.parameters.predictors(self.theta)["detection"])


def count_badly(
    present: np.ndarray,
    detection: np.ndarray,
    delta2: float,
    twice: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Counts with detection that varies by ``delta2``, and a share of males counted ``twice``.

    >>> count_badly(np.array([3, 5]), np.ones(2), 0, 1, np.random.default_rng(1)).tolist()
    [6, 10]
    """
    if not (0 <= delta2 < 1 and 0 <= twice <= 1):
        raise InputError(f"delta2 must be in [0, 1) and twice in [0, 1], not {delta2} and {twice}.")
    seen = rng.binomial(present, vary_detection(detection, delta2, rng))
    return seen + rng.binomial(seen, twice)


def build_world(survey: Survey, seed: int, checkpoints: Path | None = None) -> World:
    """Take the posterior medians of the published model as the truth.

    The medians are kept with the ``checkpoints``, so that a resumed study has the same truth.
    """

    def posterior_medians(case: dict[str, Any], _seed: int) -> dict[str, Any]:
        fit = fit_counts(survey.counts, seed)
        grid = fit_grid(survey, seed)
        unknown = unknown_leks(grid, survey.frame).values.reshape(-1, len(programme.REGIONS))
        return {"theta": np.median(fit.theta, axis=0), "unknown": unknown}

    settings = {"data": survey.checksum}
    study = studies.run(
        posterior_medians, seed=seed, settings=settings, checkpoints=checkpoints, quiet=True
    )
    if (found := study.table.iloc[0])["status"] == "failed":
        raise InputError(f"The published model could not be fitted: {found['message']}")
    unknown = xr.DataArray(
        found["unknown"], {"region": list(programme.REGIONS)}, ("draw", "region")
    )
    model, theta = count_model(survey.counts), np.array(found["theta"])
    return World(model, theta, unknown, true_totals(model, theta, unknown.median("draw")), seed)


def true_totals(model: NMixture, theta: np.ndarray, unknown: xr.DataArray) -> xr.DataArray:
    """The expected males by period at one value of the parameters, given the unknown leks."""
    terms = {term.name: term for term in model.parameters.random}
    block, by_period = model.parameters.fixed["abundance"], terms["stratum:period"]
    means = dict(zip(block.part.terms, theta[block.where], strict=True))
    shifts = dict(zip(by_period.grouping.levels, theta[by_period.where], strict=True))
    totals = np.zeros(len(programme.PERIODS))
    for stratum, leks in programme.leks_by_stratum(unknown.values).items():
        kind = str(stratum).split()[0].lower()
        own = [name for name in LEK_TERMS if name.startswith((f"{kind}|", "lek:"))]
        variance = sum(theta[terms[name].sd] ** 2 for name in own)
        shift = np.array([shifts.get(f"{stratum}:{period}", 0.0) for period in programme.PERIODS])
        totals += leks * np.exp(means[f"stratum[{stratum}]"] + shift + variance / 2)
    return xr.DataArray(totals, {"period": list(programme.PERIODS)})


def replicate(case: dict[str, Any], seed: int, world: World, draws: int = DRAWS) -> dict[str, Any]:
    """Simulate one flawed survey, and fit the published model to it."""
    if case["abundance"] not in DELTA2:
        raise InputError(f"abundance must be 'redrawn' or 'fixed', not {case['abundance']!r}.")
    rng, model = np.random.default_rng(seed), world.model
    fixed = case["abundance"] == "fixed"
    present = world.draw_males(np.random.default_rng(world.seed) if fixed else rng)
    counts = count_badly(
        present[model.visit_unit], world.detection, case["delta2"], case["twice"], rng
    )

    @cache
    def totals(fit: BayesFit) -> xr.DataArray:
        return males(fit, world.unknown).sum(["region", "lek_type"])

    fit, diagnostics = fit_replicate(
        model.with_response(counts), seed, draws, lambda fit: {"total": totals(fit).values[..., 0]}
    )
    by_period = totals(fit)
    first = by_period.sel(period=1)
    low, median, high = np.quantile(first, [0.1, 0.5, 0.9])
    return {
        "median": median,
        "mean": first.mean(),
        "low": low,
        "high": high,
        "change": change(by_period).median(),
        "present": present.sum(),
        **on_counted_leks(fit, rng),
        **diagnostics,
    }


def on_counted_leks(fit: BayesFit, rng: np.random.Generator) -> dict[str, float]:
    """Estimated males on the counted leks, mean detection, and a posterior predictive p-value.

    The check asks whether repeat counts scatter about ``N p`` more than binomial counts would.
    """
    model: Any = fit.model
    rows = []
    for theta in fit.thinned(_CHECK_DRAWS):
        eta = model.parameters.predictors(theta)
        state, p = model.draw_state_given_data(eta, rng), expit(eta["detection"])
        n = state[model.visit_unit]
        observed, simulated = (
            ((y - n * p) ** 2 / (np.maximum(n, 1) * p * (1 - p))).sum()
            for y in (model.observed, rng.binomial(n, p))
        )
        rows.append([state.sum(), p.mean(), simulated >= observed])
    return dict(zip(["estimated", "detection", "p_value"], np.mean(rows, axis=0), strict=True))


def run(
    world: World, cases: list[dict[str, Any]], *, draws: int = DRAWS, **options: Any
) -> studies.Study:
    """Run ``replicate`` on the cases; ``options`` are those of :func:`caperlib.studies.run`."""
    settings = {"visits": world.model.survey.table, "theta": world.theta, "unknown": world.unknown}
    task = partial(replicate, world=world, draws=draws)
    return studies.run(task, cases, seed=world.seed, settings=settings, **options)
