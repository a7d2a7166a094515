"""From the posterior of the rates under each model to the answer to a hypothesis."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from caperlib.errors import InputError
from caperlib.hypotheses.parameters import require_model
from caperlib.hypotheses.rates import Rates, standard_error
from caperlib.hypotheses.statements import Hypothesis
from caperlib.numerics import Floats

AVERAGED = "averaged"
FEWEST_DRAWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The answer to one hypothesis. ``table`` has a row for each model and their average.

    A standard error measures simulation noise, and is 0 for an exact value. ``note`` says why
    a Bayes factor is missing.
    """

    hypothesis: str
    table: pd.DataFrame
    note: str = ""

    @property
    def probability(self) -> float:
        """The posterior probability, averaged over the models."""
        return float(self.table["probability"].iloc[-1])

    @property
    def se(self) -> float:
        """The Monte Carlo standard error of ``probability``."""
        return float(self.table["se"].iloc[-1])

    @property
    def prior(self) -> float:
        """The probability before the data, averaged with the models' prior weights."""
        return float(self.table["prior"].iloc[-1])

    @property
    def bayes_factor(self) -> float:
        """Posterior odds over prior odds, for the hypothesis against its opposite."""
        return float(self.table["bayes_factor"].iloc[-1])

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format)
        return f"{self.hypothesis}\n{table}\n{self.note}".strip()


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model's weight before and after the data, and its rates, computed when first needed.

    ``noise`` holds the standard error that each independent simulation gives to the log weight.
    """

    prior_weight: float
    weight: float
    posterior: Callable[[], Rates]
    prior: Callable[[], Rates]
    noise: Mapping[Hashable, float] = field(default_factory=dict)


class RatePosterior:
    """The posterior of the occupancy rates under one model or several."""

    def __init__(self, candidates: Mapping[str, Candidate]) -> None:
        self.candidates = dict(candidates)

    def test(self, hypothesis: Hypothesis) -> Answer:
        """Pr(H | y) = sum over models m of Pr(m | y) Pr(H | m, y), with the Bayes factor."""
        if not isinstance(hypothesis, Hypothesis):
            raise InputError(
                f"Expected a hypothesis such as decrease(2011, 2014), not {hypothesis!r}. "
                "Wrap a function of the rates in where()."
            )
        members = self.candidates.values()
        weights = np.array([member.weight for member in members])
        prior_weights = np.array([member.prior_weight for member in members])
        after, errors, odds = _chances(hypothesis, [m.posterior() for m in members], weights)
        before, prior_errors, prior_odds = _chances(
            hypothesis, [m.prior() for m in members], prior_weights
        )
        errors[-1] = math.hypot(errors[-1], self.error_from_weights(after[:-1]))
        with np.errstate(invalid="ignore", divide="ignore"):
            factors = odds / prior_odds
        table = pd.DataFrame(
            {
                "model_probability": [*weights, 1.0],
                "probability": after,
                "se": errors,
                "prior": before,
                "prior_se": prior_errors,
                "bayes_factor": factors,
            },
            index=pd.Index([*self.candidates, AVERAGED], name="model"),
        )
        note = (
            "A Bayes factor is missing where the prior already settles the hypothesis, or where "
            f"fewer than {FEWEST_DRAWS} prior or posterior draws fall on one side of it."
        )
        shown = table if len(members) > 1 else table.iloc[:1]
        return Answer(hypothesis.description, shown, note if np.isnan(factors).any() else "")

    def error_from_weights(self, values: Floats) -> float:
        """The noise that estimated model weights add to an average, by the delta method."""
        weights = np.array([member.weight for member in self.candidates.values()])
        noise = pd.DataFrame([member.noise for member in self.candidates.values()]).fillna(0.0)
        return float(np.linalg.norm(weights * (values - weights @ values) @ noise.to_numpy(float)))

    def distribution(
        self, season: Hashable, *, model: str | None = None, of: Hashable = None
    ) -> pd.Series:
        """The posterior probability of each value of a season's rate; averaged, by default."""
        if model is not None:
            require_model(model, self.candidates)
        if season is None:
            raise InputError("Name the season whose rate you want.")
        parts = []
        for name, member in self.candidates.items():
            if model in (None, name):
                rates = member.posterior()
                values = rates.of(of)[:, rates.span(season, season)][:, 0]
                weights = rates.row_weights() * (1 if model else member.weight)
                parts.append(pd.Series(weights, index=values).groupby(level=0).sum())
        return pd.concat(parts).groupby(level=0).sum().rename("probability").rename_axis("rate")

    def summary(
        self, *, model: str | None = None, of: Hashable = None, probability: float = 0.95
    ) -> pd.DataFrame:
        """Each season's rate: posterior mean, standard deviation and equal-tailed interval."""
        if not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")
        rows = []
        for season in self.seasons:
            chances = self.distribution(season, model=model, of=of)
            values, weights = chances.index.to_numpy(), chances.to_numpy()
            mean = weights @ values
            tails = [(1 - probability) / 2, (1 + probability) / 2]
            ends = np.quantile(values, tails, weights=weights, method="inverted_cdf")
            rows.append([mean, math.sqrt(weights @ (values - mean) ** 2), *ends])
        return pd.DataFrame(rows, index=self.seasons, columns=["mean", "sd", "lower", "upper"])

    @property
    def seasons(self) -> pd.Index:
        """The labels of the seasons, in order."""
        return next(iter(self.candidates.values())).posterior().seasons


def _chances(
    hypothesis: Hypothesis, models: list[Rates], weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """Probability, standard error and odds under each model, and then on average."""
    rows, batches = [], []
    for rates in models:
        holds = hypothesis.holds(rates)
        chance, means = rates.chance(holds)
        # The opposite is summed too, since 1 - chance loses the odds of a near certainty.
        least = FEWEST_DRAWS / len(rates) if rates.weights is None else 0.0
        rows.append([chance, rates.chance(~holds)[0], least])
        batches.append(means)
    chances, opposite, resolvable = np.vstack([rows, weights @ rows]).T
    errors = np.array([standard_error(means) for means in [*batches, weights @ batches]])
    with np.errstate(divide="ignore"):
        odds = np.where(np.minimum(chances, opposite) < resolvable, np.nan, chances / opposite)
    return chances / (chances + opposite), errors, odds
