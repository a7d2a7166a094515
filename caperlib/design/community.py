"""Coefficients that vary by species, each normally about the community's mean."""

import numpy as np
import pandas as pd

from caperlib.data.columns import codes_of, label, levels_of, listing, match_column
from caperlib.errors import InputError

# The information in one detection, times the variance among species: for intercepts and slopes.
# Both are set low, because too much centring causes divergences when species are nearly alike.
_WORTH = (0.08, 0.016)


class Species:
    """How one part varies by species.

    Args:
        names: Each row's species, as a column of the table.
        terms: The part's coefficients, and ``matrix`` its model matrix.
        detected: Whether the species was found on each row.

    Attributes:
        columns: The coefficients that vary: all but those of traits, which are fixed by species.
        centring: For each of those and each species, how far to centre it. NUTS does best with a
            species centred as far as its own data outweigh the community.
    """

    def __init__(
        self, names: pd.Series, terms: list[str], matrix: np.ndarray, detected: np.ndarray
    ) -> None:
        self.column, levels = str(names.name), levels_of(names)
        self.names, self.codes = [label(level) for level in levels], codes_of(names, levels)
        _, first = np.unique(self.codes, return_index=True)
        varies = ~np.isclose(matrix[first][self.codes], matrix, 1e-12, 0).all(axis=0)
        self.columns = [j for j, term in enumerate(terms) if varies[j] or term == "Intercept"]
        self.terms = [terms[j] for j in self.columns]
        if not self.columns:
            raise InputError("With species, a formula of traits alone needs its intercept.")
        worth = [_WORTH[term != "Intercept"] for term in self.terms]
        odds = np.outer(worth, np.bincount(self.codes, detected))
        self.centring = odds / (1 + odds)

    def named_in(self, rows: pd.DataFrame) -> pd.Series:
        """The species of each row; blank if there is no such column."""
        column = match_column(rows.columns, self.column)
        return rows[column] if column else pd.Series(np.nan, rows.index)

    def doubts_about(self, rows: pd.DataFrame) -> list[str]:
        """Warnings about predicting ``rows``."""
        new = [name for name in levels_of(self.named_in(rows)) if label(name) not in self.names]
        message = (
            f"The fit has no species {listing(new, 3)}, so it predicts one drawn at random from "
            "the community. Check the spelling."
        )
        return [message] if new else []
