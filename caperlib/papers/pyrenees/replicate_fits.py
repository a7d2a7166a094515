"""Short fits for the Pyrenean studies, judged on the few quantities that a replicate reports."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from caperlib.core.model import Model
from caperlib.fit import BayesFit, fit_bayes
from caperlib.inference.diagnostics import diagnose

if TYPE_CHECKING:
    from caperlib.book import Chapter

# These limits are looser than for a main fit, because many replicates are averaged.
MAX_R_HAT, MIN_ESS, MAX_DIVERGENT_SHARE = 1.05, 100, 0.01
CHAINS, TUNE = 2, 150

HEADINGS = {
    "fits": "Fits",
    "lengthened": "Rerun longer",
    "unconverged": "Still unconverged",
    "failed": "Failed",
    "r_hat": "Largest R-hat",
    "ess": "Smallest ESS",
    "divergences": "Divergent draws",
}


def fit_replicate(
    model: Model,
    seed: int,
    draws: int,
    watch: Callable[[BayesFit], Mapping[str, Any]],
    holdout: Sequence[Any] | None = None,
) -> tuple[BayesFit, dict[str, Any]]:
    """Fit; if the quantities from ``watch`` have not converged, refit once at twice the length.

    Returns the last fit and its diagnostics, in which ``converged`` says whether it passed.
    """
    options = {"chains": CHAINS, "cores": 1, "target_accept": 0.8, "progress": False}
    for length in (1, 2):
        size = {"draws": draws * length, "tune": TUNE * length}
        fit = fit_bayes(model, seed + length, True, model.included(holdout), options | size)
        table = diagnose({name: np.reshape(x, (CHAINS, -1)) for name, x in watch(fit).items()})
        r_hat, ess = table["r_hat"].max(skipna=False), table["ess_bulk"].min(skipna=False)
        few_divergences = fit.divergences <= MAX_DIVERGENT_SHARE * len(fit.theta)
        if converged := bool(r_hat <= MAX_R_HAT and ess >= MIN_ESS and few_divergences):
            break
    return fit, {
        "converged": converged,
        "draws": size["draws"],
        "r_hat": r_hat,
        "ess": ess,
        "divergences": fit.divergences,
    }


def tally(table: pd.DataFrame, by: str, draws: int) -> pd.DataFrame:
    """How a study's fits went, for each group of its table; ``draws`` is what they began with."""
    table = table.reindex(columns=table.columns.union(["draws", "r_hat", "ess", "divergences"]))
    flagged = table.assign(
        lengthened=table["draws"] > draws,
        unconverged=table["status"] == "unconverged",
        failed=table["status"] == "failed",
    )
    return flagged.groupby(by, sort=False).agg(
        fits=("status", "size"),
        lengthened=("lengthened", "sum"),
        unconverged=("unconverged", "sum"),
        failed=("failed", "sum"),
        r_hat=("r_hat", "max"),
        ess=("ess", "min"),
        divergences=("divergences", "sum"),
        cpu_seconds=("cpu_seconds", "sum"),
    )


def show_tally(chapter: "Chapter", counts: pd.DataFrame, caption: str) -> None:
    """Put the result of ``tally`` on a chapter's page."""
    shown = counts[list(HEADINGS)].rename(columns=HEADINGS).rename_axis(None)
    formats = dict.fromkeys(shown.columns, ".0f") | {HEADINGS["r_hat"]: ".3f"}
    chapter.table(shown, caption, formats=formats)
