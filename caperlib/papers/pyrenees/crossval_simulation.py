"""The per-visit score as the vignette's R package estimates it, beside its exact value.

The package simulates 1,000 numbers of males for each period of a lek, adds the highest held-out
count to them as one more, and uses the same set for all the period's visits. Both steps raise the
score: the first uses the held-out counts, and the second correlates the visits' errors.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.special import expit

from caperlib import studies
from caperlib.families.nmixture.model import NMixture
from caperlib.papers.pyrenees import crossval
from caperlib.papers.pyrenees.counts import count_model
from caperlib.papers.pyrenees.crossval_comparison import resample
from caperlib.papers.pyrenees.crossval_scores import forget_leks, log_mean
from caperlib.papers.pyrenees.replicate_fits import fit_replicate

STEPS = ("exact", "appended", "simulated")
SIMULATIONS = 1000
LARGEST_MEAN = 300  # the package's guard against overflow
_NODES = np.linspace(-7, 7, 141)


def stepwise_log_probabilities(
    model: NMixture,
    theta: np.ndarray,
    leks: Sequence[Any],
    rng: np.random.Generator,
    simulations: int = SIMULATIONS,
) -> xr.DataArray:
    """The per-visit log probability of each lek's counts, over ``step``, ``draw`` and ``lek``.

    The steps are the exact value, that with the highest count added, and the package's estimate.
    """
    chosen = ~np.asarray(model.included(leks))
    units = np.flatnonzero(chosen[model.unit_site])
    visits = np.flatnonzero(chosen[model.unit_site][model.visit_unit])
    unit = np.unique(model.visit_unit[visits], return_inverse=True)[1]
    lek = np.unique(model.unit_site[units], return_inverse=True)[1]
    y = model.observed[visits]
    highest = pd.Series(y).groupby(unit).transform("max").to_numpy()
    known, *variances = forget_leks(model, theta, units)
    lek_sds, residual_sds = np.sqrt(variances).reshape(2, len(theta), -1)
    weights = stats.norm.pdf(_NODES) / stats.norm.pdf(_NODES).sum()

    values = []
    for row, lek_sd, residual_sd in zip(known, lek_sds, residual_sds, strict=True):
        eta = model.parameters.predictors(row)
        base, p = eta["abundance"][units, None], expit(eta["detection"][visits, None])
        means = np.exp(base + np.hypot(lek_sd, residual_sd)[:, None] * _NODES)
        exact = stats.poisson.pmf(y[:, None], means[unit] * p) @ weights

        effects = lek_sd[:, None] * rng.normal(size=(lek[-1] + 1, simulations))[lek]
        effects += residual_sd[:, None] * rng.normal(size=effects.shape)
        present = rng.poisson(np.minimum(np.exp(base + effects), LARGEST_MEAN))
        chance = stats.binom.pmf(y[:, None], np.arange(max(present.max(), y.max()) + 1), p)
        simulated = np.take_along_axis(chance, present[unit], axis=1).mean(axis=1)

        added = chance[np.arange(len(y)), highest]
        steps = exact, *((simulations * x + added) / (simulations + 1) for x in (exact, simulated))
        values.append([np.bincount(lek[unit], np.log(step)) for step in steps])
    labels = [site for site, wanted in zip(model.sites, chosen, strict=True) if wanted]
    return xr.DataArray(values, {"step": list(STEPS), "lek": labels}, ("draw", "step", "lek"))


def score_fold_stepwise(case: dict[str, Any], seed: int, counts: pd.DataFrame) -> dict[str, Any]:
    """A fold's score at each step, for the published model; ``batches`` as in ``score_fold``."""
    model, leks = count_model(counts), crossval.leks_of(case["fold"])
    fit, diagnostics = fit_replicate(
        model, seed, crossval.DRAWS, lambda fit: {"p": fit.draws("detection", "Intercept")}, leks
    )
    values = stepwise_log_probabilities(model, fit.theta, leks, np.random.default_rng(seed))
    scores = log_mean(values).sum("lek").to_series()
    return {**scores.to_dict(), "batches": crossval.batch_scores(values), **diagnostics}


def run(counts: pd.DataFrame, **options: Any) -> studies.Study:
    """Score every fold; ``options`` are those of :func:`caperlib.studies.run`."""
    # The cases of crossval.run, so that the same seed gives the same fits.
    cases = studies.grid(fold=crossval.FOLDS, model=["year_effect"])
    return studies.run(partial(score_fold_stepwise, counts=counts), cases, **options)


def gains(folds: pd.DataFrame, seed: int, resamples: int = 400) -> pd.DataFrame:
    """The elpd at each step and its gain over the step before, with their Monte Carlo errors."""
    rng = np.random.default_rng(seed)
    again = sum(resample(batches, rng, resamples).sum(axis=-1) for batches in folds["batches"])
    elpd, resampled = folds[list(STEPS)].sum(), pd.DataFrame(again, list(STEPS))
    columns = {
        "elpd": elpd,
        "elpd_error": resampled.std(axis=1),
        "gain": elpd.diff(),
        "gain_error": resampled.diff().std(axis=1),
    }
    return pd.DataFrame(columns).rename_axis("step")
