"""The vignette's predictive checks of the count model.

``simulated`` always has a row per simulated survey and a column per row of the counts table.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from caperlib.fit import BayesFit
from caperlib.papers.pyrenees.counts import LEK_TERMS


def simulate_counts(
    fit: BayesFit, surveys: int, seed: int, redraw: Sequence[str] = LEK_TERMS
) -> np.ndarray:
    """Simulate every visit again. By default the leks are new ones of the same type and region."""
    simulated = fit.replicates(surveys, redraw=redraw, seed=seed)
    # The model holds the visits in an order of its own.
    return simulated[:, np.argsort(fit.model.response_labels().index)]


def group_totals(
    counts: pd.DataFrame, simulated: np.ndarray, by: str | list[str]
) -> tuple[pd.Series, np.ndarray]:
    """The observed total of each group of visits, and the simulated ones, a column per group."""
    groups = counts.groupby(by)
    by_visit = pd.DataFrame(simulated.T)
    return groups["count"].sum(), by_visit.groupby(groups.ngroup().to_numpy()).sum().to_numpy().T


def share_below(counts: pd.DataFrame, simulated: np.ndarray, by: str | list[str]) -> pd.DataFrame:
    """For each group, the shares of simulated totals that are below, and equal to, the observed.

    >>> counts = pd.DataFrame({"lek": [1, 1], "count": [1, 2]})
    >>> share_below(counts, np.array([[0, 0], [3, 0], [2, 2], [1, 1]]), "lek").loc[1].to_dict()
    {'observed': 3.0, 'below': 0.5, 'equal': 0.25}
    """
    observed, totals = group_totals(counts, simulated, by)
    return observed.to_frame("observed").assign(
        below=(totals < observed.to_numpy()).mean(axis=0),
        equal=(totals == observed.to_numpy()).mean(axis=0),
    )


def residuals(counts: pd.DataFrame, simulated: np.ndarray, by: str | None = None) -> pd.DataFrame:
    """(observed - simulated mean) / simulated sd, for each visit or for each group's mean count.

    >>> residuals(pd.DataFrame({"count": [5]}), np.array([[1], [2], [3]])).loc[0].to_dict()
    {'observed': 5.0, 'expected': 2.0, 'residual': 3.0}
    """
    observed = counts["count"]
    if by is not None:
        visits = counts.groupby(by).size()
        observed, simulated = group_totals(counts, simulated, by)
        observed, simulated = observed / visits, simulated / visits.to_numpy()
    expected = simulated.mean(axis=0)
    return observed.to_frame("observed").assign(
        expected=expected, residual=(observed - expected) / simulated.std(axis=0, ddof=1)
    )
