"""The paper's simulation study, for its designs or your own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from caperlib.core.model import Simulation
from caperlib.errors import InputError
from caperlib.papers.montana.naive import effort, naive_trend
from caperlib.papers.montana.pooled import fit_trend

CONSTANT_DETECTION = 0.5
DETECTION_RANGE = (0.2, 0.8)


@dataclass(frozen=True)
class Design:
    """A population of leks and a plan for counting it. The defaults are the paper's.

    Args:
        leks, visits, years: The size of the complete survey.
        detection: ``"constant"`` (0.5), or ``"variable"`` (drawn each year from 0.2 to 0.8).
        missing: The chance that any one planned count is lost.
        surveyed: The chance that a lek is in a year's plan at all.
        repeated: The chance that a lek in the plan gets all ``visits``, and not just one.
        start: Mean males per lek in the first year.
        rate: The yearly change in the log of that mean.

    >>> len(Design(leks=20, visits=2, years=5).simulate(seed=1).table)
    200
    """

    leks: int = 100
    visits: int = 3
    years: int = 10
    detection: str = "constant"
    missing: float = 0.0
    surveyed: float = 1.0
    repeated: float = 1.0
    start: float = 33.0
    rate: float = -0.05

    def __post_init__(self) -> None:
        for name, least in [("leks", 1), ("visits", 1), ("years", 3)]:
            if not isinstance(value := getattr(self, name), Integral) or value < least:
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        for name in ("missing", "surveyed", "repeated"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) <= 1:
                raise InputError(f"{name} is a share from 0 to 1 (0.3 for 30%), not {value!r}.")
        if self.missing == 1 or self.surveyed == 0:
            raise InputError("This design makes no counts: lower missing, or raise surveyed.")
        if self.detection not in ("constant", "variable"):
            raise InputError(f"detection must be 'constant' or 'variable', not {self.detection!r}.")
        if not (self.start > 0 and -1 < self.rate < 1):
            raise InputError("start must be positive, and rate within its prior, from -1 to 1.")

    def simulate(self, seed: int | np.random.Generator | None = None) -> Simulation:
        """One survey, with a blank count for each visit not made, and the truth behind it."""
        rng, shape = np.random.default_rng(seed), (self.leks, self.years, self.visits)
        site, year, visit = np.indices(shape)
        p = np.full(self.years, CONSTANT_DETECTION)
        if self.detection == "variable":
            p = rng.uniform(*DETECTION_RANGE, self.years)
        males = rng.poisson(self.start * np.exp(self.rate * year[..., :1]))
        made = (
            (rng.random(males.shape) < self.surveyed)
            & ((rng.random(males.shape) < self.repeated) | (visit == 0))
            & (rng.random(shape) >= self.missing)
        )
        count = np.where(made, rng.binomial(males, p[year]), np.nan)
        columns = {"site": site + 1, "year": year + 1, "visit": visit + 1, "count": count}
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return Simulation(table, {"state": males[..., 0], "detection": p})


def simulate_and_fit(case: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task for :func:`caperlib.studies.run`; ``case`` holds arguments of :class:`Design`.

    It returns the results of :func:`fit_trend` and of the naive trend, the true values, and the
    share of lek-years that got each number of visits.
    """
    design, rng = Design(**case), np.random.default_rng(seed)
    table, truth = design.simulate(rng)
    constant = design.detection == "constant"
    result: dict[str, Any] = fit_trend(
        table, yearly_detection=not constant, seed=int(rng.integers(2**31))
    )
    try:
        naive = naive_trend(effort(table)["birds_per_lek"])
    except InputError:  # a year without birds has no log index, although the model can fit it
        naive = dict.fromkeys(("estimate", "low", "high"), np.nan)
    visits = table["count"].notna().to_numpy().reshape(-1, design.visits).sum(axis=1)
    return result | {
        "naive_median": naive["estimate"],
        "naive_low": naive["low"],
        "naive_high": naive["high"],
        "rate_true": design.rate,
        "naive_true": design.rate,
        "start_true": design.start,
        "detection_true": CONSTANT_DETECTION if constant else np.nan,
        "first_year_detection": truth["detection"][0],
        **{f"visited_{n}": np.mean(visits == n) for n in range(design.visits + 1)},
        "counts": int(visits.sum()),
    }


def performance(results: pd.DataFrame, estimator: str, by: Sequence[str]) -> pd.DataFrame:
    """Bias, root mean square error, mean interval width and coverage, for each design.

    ``results`` is the table of a study of :func:`simulate_and_fit`. ``estimator`` is ``"rate"``,
    ``"start"``, ``"detection"`` or ``"naive"``. Replicates with no estimate are left out of
    ``replicates``; unconverged ones stay in, since dropping them would hide poor results.
    """
    if f"{estimator}_median" not in results:
        raise InputError(f"No estimates of {estimator!r}: choose rate, start, detection or naive.")
    rows = results.dropna(subset=f"{estimator}_median")
    estimate, low, high, truth = (
        rows[f"{estimator}_{end}"] for end in ("median", "low", "high", "true")
    )
    scores = rows[list(by)].assign(
        error=estimate - truth, width=high - low, covered=(low <= truth) & (truth <= high)
    )
    return scores.groupby(list(by)).agg(
        replicates=("error", "size"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
        width=("width", "mean"),
        coverage=("covered", "mean"),
    )


def wilson_interval(share: Any, trials: Any) -> tuple[Any, Any]:
    """Wilson's 95% interval for a binomial share, such as a coverage.

    >>> print(np.round(wilson_interval(0.93, 100), 2))
    [0.86 0.97]
    """
    extra = stats.norm.ppf(0.975) ** 2 / trials
    centre = (share + extra / 2) / (1 + extra)
    margin = np.sqrt(extra * (share * (1 - share) + extra / 4)) / (1 + extra)
    return centre - margin, centre + margin
