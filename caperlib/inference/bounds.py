"""Judge whether the data bound abundance, and mark the results of a fit if they do not."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from caperlib.core.identifiability import NO_LIMIT, Unbounded
from caperlib.core.model import Model
from caperlib.errors import warn_user

# An abundance whose 95% interval spans more than this factor is not bounded in any useful sense.
WIDE = 30
# Where the profile likelihood only just fails to bound it, the interval spans a factor of about 7.
_NARROW = 4


class Bounds:
    """The methods of a fit that say whether its estimates are bounded."""

    model: Model
    warnings: list[str]
    thinned: Callable[..., np.ndarray]
    loose: Callable[..., np.ndarray]

    @property
    def unbounded(self) -> list[str]:
        """Those of ``warnings`` which say that the data do not bound abundance or occupancy."""
        return [message for message in self.warnings if isinstance(message, Unbounded)]

    @property
    def caution(self) -> str:
        """What the column ``warning`` of this fit's tables says; empty if they have none."""
        state = getattr(self.model, "state", "abundance")
        return f"the data do not bound {state}" if self.unbounded else ""

    def flag(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of results, with a warning and a column ``warning`` if the fit is unbounded."""
        self._warn_if_unbounded()
        return table.assign(warning=self.caution) if self.unbounded else table

    def _warn_if_unbounded(self) -> None:
        for reason in self.unbounded[:1]:
            warn_user(f"Do not report these numbers as estimates. {reason}")

    def _with_spread(self, messages: list[str]) -> list[str]:
        """The model's warnings, corrected by how widely the draws of mean abundance are spread.

        This finds a ridge on which only some sites have unbounded abundance. It also removes a
        false warning from a model with random effects, whose fitted values can look like a ridge.
        """
        model = self.model
        main = next(iter(model.state_parts), None)
        if main is None or model.parts[main].link != "log":
            return messages
        each = (model.parameters.predictors(row)[main] for row in self.thinned(200))
        means = [np.exp(np.minimum(eta, 200)).mean() for eta in each]
        lower, upper = np.quantile(means, [0.025, 0.975])
        has_effects = model.parameters.size > len(model.parameters.table)
        if has_effects and upper < _NARROW * lower and not self.loose(main, None).any():
            return [message for message in messages if message != NO_LIMIT]
        if not upper > WIDE * lower or any(isinstance(own, Unbounded) for own in messages):
            return messages
        message = (
            f"The data do not bound {main} under this model: the 95% interval of its mean over "
            f"the survey runs from about {lower:.2g} to {upper:.2g}. Use fewer covariates of "
            "detection, another mixture or informative priors, however well this model scores."
        )
        return [*messages, Unbounded(message)]
