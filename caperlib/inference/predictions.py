"""Predict one part of a model from rows of ``theta``."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from caperlib.core.model import Model
from caperlib.data.columns import listing, match_column
from caperlib.design.parts import Part
from caperlib.design.prediction import predict_link, predictable
from caperlib.errors import warn_user
from caperlib.inference.means import link_moments, normal_nodes

# Draws times rows: a large grid is predicted in pieces of this size.
_CELLS_AT_ONCE = 8_000_000


class Prediction:
    """A part at ``new`` rows, or else at the survey's own.

    ``rows`` are those that can be predicted, and ``known`` says which they are. The rest give NaN.
    """

    def __init__(self, model: Model, part: Part, new: pd.DataFrame | None) -> None:
        self.model, self.part, self.new = model, part, new
        if new is None:
            rows = model.prediction_rows(part.name)
            self.known = predictable(model.parameters, part.name, rows)
            self.rows = rows if self.known.all() else rows[self.known]
        else:
            self.rows = pd.DataFrame(new)
            self.known = np.ones(len(self.rows), dtype=bool)

    def draws(self, theta: np.ndarray, link: bool, seed: int = 0) -> np.ndarray:
        """A row of predictions for each row of ``theta``; ``seed`` draws new levels' effects."""
        name, rng = self.part.name, np.random.default_rng(seed)
        eta = self._padded(predict_link(self.model.parameters, name, self.rows, theta, rng))
        return eta if link else self.model.on_response_scale(name, eta, theta)

    def means(self, theta: np.ndarray, seed: int) -> np.ndarray:
        """The part's mean or probability, averaged over the effects that the rows leave open."""
        model, name, rng = self.model, self.part.name, np.random.default_rng(seed)
        eta, variance = link_moments(model, name, self.rows, theta, rng)
        if self.part.link == "log" or not variance.any():
            return self._padded(model.on_response_scale(name, eta + variance / 2, theta))
        sd = np.sqrt(variance)
        each = (w * model.on_response_scale(name, eta + z * sd, theta) for z, w in normal_nodes())
        return self._padded(sum(each, np.zeros(eta.shape)))

    def in_pieces(
        self, table_of: Callable[["Prediction"], pd.DataFrame], draws: int
    ) -> pd.DataFrame:
        """``table_of(self)``, made in pieces for which this many draws fit in memory."""
        step = max(1, _CELLS_AT_ONCE // draws)
        # Effects per visit are matched to the survey's whole table, so it cannot be split.
        if len(self.rows) <= step or any(not term.groups for term in self.part.formula.random):
            return table_of(self)
        pieces = (self.rows.iloc[at : at + step] for at in range(0, len(self.rows), step))
        table = pd.concat([table_of(Prediction(self.model, self.part, rows)) for rows in pieces])
        return table.set_axis(np.flatnonzero(self.known)).reindex(range(len(self.known)))

    def warn_if_median(self, theta: np.ndarray) -> None:
        """Warn if the rows lack a random term's column, and mean abundance is over 5% higher."""
        part, new = self.part, self.rows
        if part.link != "log" or part.name not in self.model.state_parts or new.empty:
            return
        terms = [term for term in self.model.parameters.random if term.part is part]
        absent = [t for t in terms if any(match_column(new, g) is None for g in t.spec.groups)]
        variance = sum(
            np.median(theta[:, term.sd]) ** 2 * np.mean(term.grouping.values**2) for term in absent
        )
        if (factor := np.exp(min(variance / 2, 50))) > 1.05:
            warn_user(
                f"The new rows do not name {listing(term.name for term in absent)}, so these are "
                f"medians, and mean {part.name} is about {factor:.3g} times as high. To add rows "
                "up, use fit.total() or random='mean'. To keep the medians, say random='zero'."
            )

    def _padded(self, values: np.ndarray) -> np.ndarray:
        padded = np.full((len(values), len(self.known)), np.nan)
        padded[:, self.known] = values
        return padded
