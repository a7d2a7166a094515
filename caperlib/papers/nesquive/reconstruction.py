"""Every data set that fits the paper's Table 1 and its printed integrated likelihoods.

All four likelihoods depend on the data only through which quadrats had a detection each year,
and through each year's total of detections. Those are few enough to try them all.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from caperlib.errors import InputError
from caperlib.hypotheses import exact
from caperlib.hypotheses.parameters import MODELS, require_model
from caperlib.hypotheses.priors import Priors
from caperlib.numerics import Floats, Ints
from caperlib.papers.nesquive.printed import QUADRATS, VISITS, YEARS


class Solution(NamedTuple):
    """Where the species was detected (quadrat x year), and each year's total of detections."""

    pattern: exact.Bools
    totals: Ints

    def table(self, spread: bool = True) -> pd.DataFrame:
        """A survey table. Totals are spread evenly over quadrats, or else piled on the first."""
        detections = self.pattern.astype(int)
        for year, total in enumerate(self.totals):
            quadrats = np.flatnonzero(self.pattern[:, year])
            slots = (np.tile if spread else np.repeat)(quadrats, VISITS - 1)
            np.add.at(detections[:, year], slots[: total - len(quadrats)], 1)
        index = pd.MultiIndex.from_product(
            [range(1, QUADRATS + 1), YEARS], names=["quadrat", "year"]
        )
        columns = {"detections": detections.ravel(), "visits": VISITS}
        return pd.DataFrame(columns, index).reset_index()


class Search(NamedTuple):
    """The data sets that match, and how many were left after each printed number."""

    solutions: list[Solution]
    remaining: pd.Series


def patterns(detected: Sequence[int]) -> Iterator[exact.Bools]:
    """Every pattern of detections with these yearly counts, up to the order of the quadrats.

    Examples
    --------
    >>> len(list(patterns([9, 9, 10, 10, 10])))  # one quadrat missed twice, or two once each
    2
    """
    found: set[tuple[tuple[bool, ...], ...]] = {((),) * QUADRATS}
    for count in detected:
        found = {
            tuple(sorted((*row, i in chosen) for i, row in enumerate(rows)))
            for rows in found
            for chosen in combinations(range(QUADRATS), count)
        }
    return (np.array(rows) for rows in sorted(found))


def search(
    detected: Sequence[int], evidence: Mapping[str, float], *, tolerance: float = 5e-7
) -> Search:
    """Keep the data sets whose integrated likelihoods are within a relative ``tolerance``.

    ``detected`` is a row of Table 1, and ``evidence`` holds printed values by model.
    The default tolerance is the most that rounding to seven digits can change a number.
    """
    if len(detected) != len(YEARS) or not all(0 <= count <= QUADRATS for count in detected):
        raise InputError(f"Give {len(YEARS)} yearly counts from 0 to {QUADRATS}, not {detected}.")
    targets = dict(evidence)
    for model in targets:
        require_model(model)
    options = [np.arange(count, VISITS * count + 1) for count in detected]
    # Constant detection goes first: it depends only on the grand total, so it is cheap to try.
    order = sorted(targets, key=lambda model: MODELS[model].yearly_detection)
    remaining = dict.fromkeys(["Table 1", *order], 0)
    grand_totals = sum(np.ix_(*(values.astype(np.int16) for values in options)))
    solutions = []
    for pattern in patterns(detected):
        table = exact.completions(pattern, np.full(pattern.shape, VISITS))
        alive = np.ones(np.shape(grand_totals), dtype=bool)
        remaining["Table 1"] += alive.size
        for model in order:
            low, high = targets[model] * (1 - tolerance), targets[model] * (1 + tolerance)
            values = _evidence(table, options, model)
            close = (low <= values) & (values <= high)
            if not close.any():
                break
            alive &= close if MODELS[model].yearly_detection else close[grand_totals]
            remaining[model] += int(np.count_nonzero(alive))
        else:
            solutions += [Solution(pattern, row + detected) for row in np.argwhere(alive)]
    return Search(solutions, pd.Series(remaining, name="data sets left").rename_axis("matching"))


def _evidence(table: exact.Completions, options: list[Ints], model: str) -> Floats:
    """The integrated likelihood for each choice of yearly totals, or else for each grand total."""
    structure, priors = MODELS[model], Priors()
    weights = np.exp(exact.log_occupancy(table, priors, structure.yearly_transitions))

    def chances(totals: Ints, effort: Ints) -> Floats:
        return np.exp(priors.detection.log_marginal(totals, effort[:, None]))

    if not structure.yearly_detection:
        effort, rows = np.unique(table.effort.sum(axis=1), return_inverse=True)
        return np.bincount(rows, weights) @ chances(np.arange(effort[0] + 1), effort)
    fewest = table.occupied.min(axis=0)
    values = np.zeros(QUADRATS + 1 - fewest)
    np.add.at(values, tuple((table.occupied - fewest).T), weights)
    for least, totals in zip(fewest, options, strict=True):
        values = np.tensordot(
            values, chances(totals, VISITS * np.arange(least, QUADRATS + 1)), (0, 0)
        )
    return values
