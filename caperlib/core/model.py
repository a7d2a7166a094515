"""What every model family shares: its parts, its priors and its likelihood."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from caperlib.core.definition import OBSERVATION, RESPONSE, DefinedInPyMC
from caperlib.core.latent import Latent
from caperlib.core.likelihood import Predictors
from caperlib.data.columns import codes_of, listing
from caperlib.design.parameters import Parameters, Priors
from caperlib.design.parts import Part
from caperlib.errors import InputError, warn_user

__all__ = ["OBSERVATION", "RESPONSE", "Model", "PriorPredictive", "Simulation"]


class Simulation(NamedTuple):
    """A simulated table, and the true parameters and latent states behind it."""

    table: pd.DataFrame
    truth: dict[str, Any]


class PriorPredictive(NamedTuple):
    """Parameters drawn from the priors, and the responses simulated from each; a row per draw."""

    coefficients: pd.DataFrame
    responses: np.ndarray


class Model(DefinedInPyMC, ABC):
    """A family supplies its parts, a kernel, a simulator and latent draws; the rest is here.

    Args:
        parts: The linear predictors.
        sites: Labels of the independent pieces of the data, by which LOO and K-fold score.
        unit_site: For each log-likelihood that the kernel returns, its position in ``sites``.
        priors: The user's priors, by part and term.
        centring: For some random terms, how far to centre them, from 0 to 1.
        default_priors: The family's own defaults, where the general ones do not suit.

    Attributes:
        quantities: What a part measures, with its unit, if the part's name does not say so.
        shapes: Parts on the log scale that may grow without bound and leave abundance finite.
    """

    comparison_advice = "Drop incomplete rows before fitting either."
    quantities: Mapping[str, str] = {}
    shapes: Sequence[str] = ("dispersion",)

    def __init__(
        self,
        parts: Iterable[Part],
        *,
        sites: Sequence[Any],
        unit_site: np.ndarray,
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        default_priors: Priors | None = None,
    ) -> None:
        self.parts = {part.name: part for part in parts}
        self.sites, self.unit_site = list(sites), unit_site
        self.priors, self.centring = dict(priors or {}), dict(centring or {})
        merged = dict(self.priors)
        for name, defaults in (default_priors or {}).items():
            given = merged.get(name, {})
            if name in self.parts and isinstance(given, Mapping) and "coefficients" not in given:
                merged[name] = {**defaults, **given}
        self.parameters = Parameters(self.parts, merged, self.centring)

    @abstractmethod
    def kernel(self, eta: Predictors) -> tuple[np.ndarray, Predictors]:
        """Log-likelihood per unit, and the gradient of its sum in each part's predictor."""

    @property
    @abstractmethod
    def observed(self) -> np.ndarray:
        """The responses."""

    @abstractmethod
    def expected_response(self, eta: Predictors) -> np.ndarray:
        """The mean of ``observed``, with the latent states averaged over."""

    @abstractmethod
    def draw_response(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        """New latent states, then new responses laid out as ``observed``."""

    @abstractmethod
    def with_response(self, response: np.ndarray) -> Self:
        """The same model for other responses, laid out as ``observed``."""

    @abstractmethod
    def latent(self, theta: np.ndarray, rng: np.random.Generator) -> Latent:
        """One draw of the latent states given the data, for each row of ``theta``."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Keyword arguments (tables and JSON values) that rebuild the model, except its priors."""

    def draw_table(self, eta: Predictors, rng: np.random.Generator) -> pd.DataFrame:
        """A simulated survey, as a table that the family can be fitted to."""
        drawn = self.with_response(self.draw_response(eta, rng))
        return next(iter(drawn.arguments().values()))

    def response_labels(self) -> pd.DataFrame:
        """Columns that say what each element of ``observed`` is."""
        return pd.DataFrame(index=range(self.observed.size))

    def per_visit(self, part: str) -> bool:
        """Whether a part has a value for each of the responses."""
        return False

    def prediction_rows(self, part: str) -> pd.DataFrame:
        """The rows to predict when none are given."""
        return self.parts[part].rows

    def on_response_scale(self, part: str, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A part's mean or probability; ``eta`` and ``theta`` have one row per draw."""
        return self.parts[part].inverse_link(eta)

    @property
    def state_parts(self) -> list[str]:
        """The parts on which a site's state depends, the main one first; empty without sites."""
        return []

    def state_rows(self, part: str, cells: pd.DataFrame) -> pd.DataFrame:
        """The rows to which a part's formula applies, for cells laid out as the survey's units."""
        return cells

    def state_mean(self, eta: Predictors) -> np.ndarray:
        """The expected state of each cell. Every array has a row per draw."""
        main = self.state_parts[0]
        return self.parts[main].inverse_link(eta[main])

    def own_cells(self) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The places that the survey covers, and their hectares if the state is a density."""
        raise NotImplementedError

    def group_size(self, cells: pd.DataFrame, by: list[str]) -> Any:
        """None, unless groups were counted and their sizes noted.

        Otherwise it returns each cell's mean size, and an array with a row for each independent
        standard error of those means.
        """
        return None

    def start(self) -> dict[str, float]:
        """A rough value for each part's predictor, where zero would be a poor start."""
        return {}

    def restriction(self, theta: np.ndarray) -> float:
        """The log of a factor on the priors: 0, or less where the family rules ``theta`` out.

        Maximum likelihood prefers a peak where it is 0. ``add_likelihood`` must add it to PyMC.
        """
        return 0.0

    def restriction_gradient(self, theta: np.ndarray) -> np.ndarray:
        """The gradient of :meth:`restriction`. A family that omits it is sampled through PyMC."""
        return np.zeros(len(theta))

    def draw_prior(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of ``theta`` from the priors and the restriction, one per row."""
        kept: list[np.ndarray] = []
        for _ in range(1000):
            for row in self.parameters.draw_prior(draws - len(kept), rng):
                if not (weight := self.restriction(row)) or rng.random() < np.exp(weight):
                    kept.append(row)
            if len(kept) == draws:
                return np.reshape(kept, (draws, self.parameters.size))
        raise InputError("The priors put nearly all their weight on what the model rules out.")

    def concerns(self, theta: np.ndarray) -> list[str]:
        """Warnings about the data, given estimates: one row of ``theta``, or one per draw."""
        return []

    def footnotes(self, theta: np.ndarray) -> list[str]:
        """What to print under the coefficients, such as the size of a numerical error."""
        return []

    def statistics(self) -> dict[str, Any] | None:
        """The family's own goodness-of-fit statistics by name, if the general ones do not suit."""
        return None

    def discrepancies(
        self, eta: Predictors, rng: np.random.Generator
    ) -> dict[str, tuple[float, float]]:
        """Observed and simulated statistics, for families whose simulated data vary in size."""
        return {}

    def fingerprint(self) -> str:
        """A checksum that is equal for models of the same observations, whatever their formulas."""
        return self._fingerprint(self.observed)

    def _fingerprint(self, responses: np.ndarray) -> str:
        digest = hashlib.sha256(self.response_labels().astype(str).to_csv(index=False).encode())
        digest.update(np.ascontiguousarray(responses, dtype=np.int64).tobytes())
        return digest.hexdigest()

    def log_likelihood(
        self, theta: np.ndarray, included: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient; of the ``included`` sites alone, if given."""
        loglik, gradients = self.kernel(self.parameters.predictors(theta))
        if included is not None:
            loglik = loglik[included[self.unit_site]]
            gradients = {
                name: np.where(included[part.site], gradients[name], 0.0)
                for name, part in self.parts.items()
            }
        return np.add.reduce(loglik), self.parameters.gradient(gradients)

    def site_log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of ``sites``."""
        loglik, _ = self.kernel(self.parameters.predictors(theta))
        return np.bincount(self.unit_site, loglik, len(self.sites))

    def included(self, holdout: Iterable[Any] | None) -> np.ndarray | None:
        """Which of ``sites`` remain when some are held out."""
        if holdout is None:
            return None
        if any(part.site is None for part in self.parts.values()):
            raise InputError(f"{type(self).__name__} cannot hold part of its data out.")
        held = pd.Series(list(holdout), dtype=object)
        codes = codes_of(held, self.sites)
        if (codes < 0).any():
            raise InputError(f"Cannot hold out {listing(held[codes < 0], 5)}: not a surveyed site.")
        return ~np.isin(np.arange(len(self.sites)), codes)

    def starting_theta(self) -> np.ndarray:
        """Coefficients that put each predictor near its rough value, and no random effects."""
        theta, rough = np.zeros(self.parameters.size), self.start()
        for name, block in self.parameters.fixed.items():
            target = np.full(len(block.part.rows), rough.get(name, 0.0) - block.part.offset.mean())
            theta[block.where] = np.linalg.lstsq(block.part.matrix, target)[0]
        return theta

    def prior_predictive(self, draws: int = 500, seed: int | None = None) -> PriorPredictive:
        """Simulate from the priors alone, to see what data they consider plausible."""
        if self.additions:
            warn_user(self.ignoring_additions("This simulation"))
        rng = np.random.default_rng(seed)
        theta, names = self.draw_prior(draws, rng), self.parameters.table
        responses = [self.draw_response(self.parameters.predictors(row), rng) for row in theta]
        columns = pd.MultiIndex.from_frame(names[["part", "term"]])
        return PriorPredictive(
            pd.DataFrame(theta[:, : len(names)], columns=columns), np.array(responses)
        )

    def describe(self) -> str:
        """One line about the family and the data."""
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self.describe()}\n{self.parameters}"
