"""Ten-fold cross-validation of five detection models, grouped by lek."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from caperlib import studies
from caperlib.errors import InputError
from caperlib.fit import BayesFit
from caperlib.inference.diagnostics import diagnose
from caperlib.papers.pyrenees.beta_binomial import BetaBinomialNMixture
from caperlib.papers.pyrenees.counts import DETECTION, count_model
from caperlib.papers.pyrenees.crossval_scores import SCORES, lek_log_probabilities, log_mean
from caperlib.papers.pyrenees.replicate_fits import CHAINS, fit_replicate

# The arguments of count_model that make each model.
MODELS: dict[str, dict[str, Any]] = {
    "binomial": {"detection": "~ extra_observers"},
    "year_effect": {},
    "quadratic": {"detection": f"{DETECTION} + I(extra_observers**2)"},
    "beta_binomial": {"family": BetaBinomialNMixture},
    "yearly": {"detection": "~ extra_observers", "season": "year"},
}
# These models are ours, and are not in the vignette.
TREND_MODELS: dict[str, dict[str, Any]] = {
    "trend": {"trend": True},
    "drift": {"drift": True},
    "trend_and_drift": {"trend": True, "drift": True},
}
ALL_MODELS = MODELS | TREND_MODELS
FOLDS = range(1, 11)
DRAWS = 400
BATCHES = 8

# A digit for each of leks 1 to 330: its fold in the vignette, minus one. The folds come from R's
# set.seed(980); sample(rep(1:10, each = 33)).
_PARTITION = (
    "904479596105918226294670427469499413727820016153286513025203201382"
    "749031175036234113695723746549376409734977535845540728103437774543"
    "570518663962216505855359596849529804745616928609077404251918231318"
    "378001418662408662828780997805727999700321595638110219868314166452"
    "827859170383586082638250396188710482125145327467379309463806964431"
)


def leks_of(fold: int) -> list[int]:
    """The leks that the vignette holds out in a fold.

    >>> len(leks_of(1)), leks_of(1)[:3]
    (33, [2, 11, 24])
    """
    if fold not in FOLDS:
        raise InputError(f"The folds are numbered 1 to {len(FOLDS)}, not {fold!r}.")
    return [lek for lek, digit in enumerate(_PARTITION, start=1) if int(digit) + 1 == fold]


def score_fold(
    case: dict[str, Any], seed: int, counts: pd.DataFrame, draws: int = DRAWS
) -> dict[str, Any]:
    """Fit one model without one fold's leks, and score those leks.

    Convergence is judged on the fold's log probability under both scores. ``batches`` is for Monte
    Carlo errors. Its axes are the score, the batch of consecutive draws and the lek.
    """
    model, leks = count_model(counts, **ALL_MODELS[case["model"]]), leks_of(case["fold"])
    scored = []

    def watch(fit: BayesFit) -> dict[str, np.ndarray]:
        scored.append(lek_log_probabilities(model, fit.theta, leks))
        return dict(zip(SCORES, scored[-1].sum("lek").values, strict=True))

    fit, diagnostics = fit_replicate(model, seed, draws, watch, holdout=leks)
    log_probabilities = scored[-1]
    scores = log_mean(log_probabilities)
    # To first order, the error of the summed scores is that of the mean of these sums.
    relative = np.exp((log_probabilities - scores).values).sum(axis=-1)
    errors = diagnose(dict(zip(SCORES, relative.reshape(len(SCORES), CHAINS, -1), strict=True)))
    return {
        "lek": scores["lek"],
        "batches": batch_scores(log_probabilities),
        **{name: scores.sel(score=name) for name in SCORES},
        **(errors["sd"] / np.sqrt(errors["ess_bulk"])).add_suffix("_mcse"),
        "detection": expit(fit.predict_draws("detection", link=True)).mean(),
        **{name: np.quantile(values, [0.1, 0.5, 0.9]) for name, values in _extras(fit).items()},
        **diagnostics,
    }


def batch_scores(log_probabilities: xr.DataArray) -> np.ndarray:
    """The scores from each batch of consecutive draws; the batches are the second axis."""
    runs = np.array_split(np.arange(log_probabilities.sizes["draw"]), BATCHES)
    return np.stack([log_mean(log_probabilities.isel(draw=run)) for run in runs], axis=1)


def _extras(fit: BayesFit) -> dict[str, np.ndarray]:
    """The parameters that only some of the models have."""
    found = {}
    for part, term in fit.model.parameters.table[["part", "term"]].itertuples(index=False):
        if part == "heterogeneity":
            found["delta2"] = expit(fit.draws(part, term))
        elif term.startswith("I("):
            found["curvature"] = fit.draws(part, term)
    return found


def run(
    counts: pd.DataFrame,
    models: Sequence[str] = tuple(MODELS),
    folds: Sequence[int] = FOLDS,
    *,
    draws: int = DRAWS,
    **options: Any,
) -> studies.Study:
    """Score each model on each fold; ``options`` are those of :func:`caperlib.studies.run`."""
    if unknown := [name for name in models if name not in ALL_MODELS]:
        raise InputError(f"There is no model {unknown[0]!r}. Choose from {', '.join(ALL_MODELS)}.")
    task = partial(score_fold, counts=counts, draws=draws)
    return studies.run(task, studies.grid(fold=folds, model=models), **options)
