"""From the scores of held-out leks to a comparison of models."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtr

from caperlib.checks.scores import standard_error
from caperlib.errors import InputError
from caperlib.papers.pyrenees.crossval_scores import SCORES

REFERENCE = "year_effect"


def contributions(folds: pd.DataFrame, counts: pd.DataFrame) -> pd.DataFrame:
    """A row for each score, model and held-out lek, from the table of a cross-validation study.

    ``corrected`` is the lek's ``elpd`` over its number of visits.
    """
    if len(failed := folds[folds["status"] == "failed"]):
        first = failed.iloc[0]
        raise InputError(
            f"The models cannot be compared, as fold {first['fold']} of {first['model']} failed: "
            f"{first['message']}"
        )
    leks = folds[["model", "fold", "lek", *SCORES]].explode(["lek", *SCORES])
    long = leks.melt(["model", "fold", "lek"], var_name="score", value_name="elpd")
    long = long.astype({"lek": int, "elpd": float})
    long["visits"] = long["lek"].map(counts.groupby("lek").size())
    return long.assign(corrected=long["elpd"] / long["visits"])


def sign_flip_test(differences: ArrayLike, seed: int, flips: int = 20_000) -> float:
    """The chance of a sum at least this low, if the sign of each difference were random.

    >>> round(sign_flip_test([-1.0, -2.0, -3.0], seed=1), 2)  # one of the eight ways, 0.125
    0.13
    """
    values = np.asarray(differences, dtype=float)
    flipped = np.random.default_rng(seed).integers(2, size=(flips, len(values)), dtype=bool)
    # The sum falls, or stays as it is, when the differences that change sign add up to 0 or more.
    return float((1 + (flipped @ values >= 0).sum()) / (1 + flips))


def compare(leks: pd.DataFrame, seed: int, reference: str = REFERENCE) -> pd.DataFrame:
    """Compare every model with the ``reference``, for both scores, plain and corrected.

    ``leks`` comes from ``contributions``. A negative ``difference`` favours the reference, and a
    small ``p_value`` says that the model is worse by more than the choice of leks would explain.
    """
    models = list(leks["model"].unique())
    if reference not in models:
        raise InputError(f"The reference, {reference!r}, is not among {', '.join(models)}.")
    rows = {}
    for score in SCORES:
        for criterion in ("elpd", "corrected"):
            own = leks[leks["score"] == score].pivot(index="lek", columns="model", values=criterion)
            if own.isna().any(axis=None):
                raise InputError("Every model must be scored on the same leks.")
            for model in models:
                differences = (own[model] - own[reference]).to_numpy()
                rows[score, criterion, model] = {
                    "value": own[model].sum(),
                    "se": standard_error(own[model].to_numpy()),
                    "difference": differences.sum(),
                    "se_difference": standard_error(differences),
                    "p_value": sign_flip_test(differences, seed),
                }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["score", "criterion", "model"])


def monte_carlo_errors(folds: pd.DataFrame, reference: str = REFERENCE) -> pd.DataFrame:
    """How far each model's difference from the reference would move with other posterior draws."""
    variances = (
        (folds.set_index("model")[[f"{s}_mcse" for s in SCORES]] ** 2).groupby("model").sum()
    )
    errors = np.sqrt(variances + variances.loc[reference]).set_axis(list(SCORES), axis=1)
    errors.loc[reference] = 0.0
    return errors


def resampled_errors(
    folds: pd.DataFrame,
    counts: pd.DataFrame,
    seed: int,
    reference: str = REFERENCE,
    resamples: int = 400,
) -> pd.DataFrame:
    """The Monte Carlo error of each number that ``compare`` returns, laid out as there.

    Each fit's batches of draws are resampled. The p-value's error is that of its normal
    approximation, and leaves out the randomness of the sign flips.
    """
    if "batches" not in folds or folds["batches"].isna().any():
        raise InputError(
            "Some folds have no batches of draws. Run them in a new checkpoint folder."
        )
    rng, visits = np.random.default_rng(seed), counts.groupby("lek").size()
    scores = {}
    for model, fits in folds.groupby("model", sort=False):
        leks = np.concatenate(fits["lek"].tolist())
        own = np.concatenate([resample(x, rng, resamples) for x in fits["batches"]], axis=-1)
        scores[model] = own[..., leks.argsort()]
    rows = {}
    for position, score in enumerate(SCORES):
        for criterion, divisor in {"elpd": 1, "corrected": visits[np.sort(leks)].values}.items():
            for model, own in scores.items():
                differences = (own - scores[reference])[position] / divisor
                se = differences.std(axis=1, ddof=1) * np.sqrt(len(leks))
                rows[score, criterion, model] = {
                    "value": (own[position] / divisor).sum(axis=1).std(),
                    "difference": differences.sum(axis=1).std(),
                    "se_difference": se.std(),
                    "p_value": ndtr(differences.sum(axis=1) / se).std() if se.all() else 0.0,
                }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["score", "criterion", "model"])


def resample(batches: ArrayLike, rng: np.random.Generator, resamples: int) -> np.ndarray:
    """Bootstrap the scores over batches of draws. The axis of batches becomes one of resamples."""
    values = np.asarray(batches)
    # Picking one batch fewer than there are removes the bootstrap's bias in the variance.
    picks = rng.integers(values.shape[1], size=(resamples, values.shape[1] - 1))
    return logsumexp(values[:, picks], axis=2) - np.log(picks.shape[1])
