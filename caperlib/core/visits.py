"""The base of the families that visit sites repeatedly: a hidden state, and detection of it."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from caperlib.core import identifiability
from caperlib.core.as_read import AsRead, ShowsReading, survey_as_read
from caperlib.core.latent import Latent
from caperlib.core.likelihood import Likelihood, Predictors
from caperlib.core.model import OBSERVATION, RESPONSE, Model
from caperlib.data.columns import match_column, require_table
from caperlib.data.reading import reading_of
from caperlib.data.reshape.rows import skip_idle
from caperlib.data.reshape.stacking import for_formulas
from caperlib.data.validate.survey import validate_survey
from caperlib.design.formula import parse_formula
from caperlib.design.parameters import Priors
from caperlib.design.parts import Part
from caperlib.design.prediction import predict_link, predictable
from caperlib.errors import InputError, warn_user


def _main_part(parts: list[Part], name: str) -> Part:
    """The part called ``name``. If a family names its parts differently, it is the first one."""
    if not parts:
        raise InputError(f"A model of several species needs a formula for {name}.")
    return next((part for part in parts if part.name == name), parts[0])


class RepeatedVisits(ShowsReading, Model):
    """A model of a table with one row per visit.

    A *unit* is a site in one season. ``units`` lists those in the likelihood, ``visit_unit`` gives
    each visit's place among them, and unit ``i`` has the visits from ``first_visit[i]`` up to
    ``first_visit[i + 1]``.

    Args:
        species: The column of species. Each is then a unit of its own, with its own coefficients.
        visit: The column that numbers a unit's visits, if the table has it.
        default_priors: The family's own, where the general ones do not suit.
        derived: Variables of a unit that the family computes, such as an area or a column added
            in ``_state_rows``. Each is mapped to the columns that it is computed from.
    """

    likelihood: Likelihood
    binary: ClassVar[bool]
    state: ClassVar[str]
    codes: ClassVar[Sequence[str]] = ()  # what 0, 1, 2... mean, if detections are of several kinds

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "likelihood"):
            cls.binary, cls.state = cls.likelihood.highest == 1, cls.likelihood.state

    def __init__(
        self,
        table: pd.DataFrame,
        formulas: Mapping[str, str],
        *,
        site: str,
        response: str,
        season: str | None,
        missing: str,
        priors: Priors | None,
        centring: Mapping[str, float] | None,
        effort: str | None = None,
        species: str | None = None,
        visit: str = "visit",
        default_priors: Priors | None = None,
        derived: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        require_table(table, "survey")
        derived = derived or {}
        offered = list(dict.fromkeys([*table.columns, *derived]))
        lacking = [
            name for name in reading_of(table).unstacked if name and not match_column(offered, name)
        ]
        parsed = {name: parse_formula(f, offered + lacking, name) for name, f in formulas.items()}
        used = [column for formula in parsed.values() for column in formula.columns]
        table, response = for_formulas(table, response, used, lacking)
        table = skip_idle(table, response, effort, self.binary) if effort else table
        states = {name: formula for name, formula in parsed.items() if not self.per_visit(name)}
        of_visits = [formula for name, formula in parsed.items() if name not in states]
        if any(not term.groups for formula in states.values() for term in formula.random):
            raise InputError("Only detection can have an effect per visit, (1 | visit).")
        of_units = [c for formula in states.values() for c in formula.columns if c not in derived]
        self.missing = missing
        self.survey = survey = validate_survey(
            table,
            site=site,
            response=response,
            season=season,
            species=species,
            binary=self.binary,
            unit_columns=[*of_units, *itertools.chain(*derived.values())],
            visit_columns=[column for formula in of_visits for column in formula.columns],
            missing=missing,
            needed=[(c, self._seasons_used(name)) for name, f in parsed.items() for c in f.columns],
            categories=[column for formula in parsed.values() for column in formula.categories],
            visit=visit,
        )
        fitted = self._fitted_units()
        self.units = survey.units.iloc[fitted]
        self.visit_unit = np.searchsorted(fitted, survey.unit)
        self.first_visit = np.searchsorted(survey.unit, [*fitted, len(survey.units)])
        surveyed, unit_site = np.unique(fitted // survey.per_site, return_inverse=True)
        site_of = pd.Series(unit_site, self.units.index)

        parts = []
        for name, formula in parsed.items():
            rows = self._state_rows(name, self.units) if name in states else survey.visits
            sites = site_of[rows.index] if name in states else unit_site[self.visit_unit]
            link, typical = self.likelihood.parameters[name].link or "log", self._typical(name)
            parts.append(
                Part(name, formula, rows, link, np.asarray(sites), survey.keys, typical=typical)
            )
        most = pd.Series(self.observed).groupby(survey.unit).max()
        for part in parts:
            seen = most.reindex(part.rows.index, fill_value=0) if part.name in states else survey.y
            part.weigh_by(np.asarray(seen))
        if survey.species:
            hits = np.bincount(self.visit_unit, self.observed > 0, len(fitted))
            state = _main_part([part for part in parts if part.name in states], self.state)
            detection = _main_part([part for part in parts if part.name not in states], "detection")
            state.vary_by_species(survey.species, hits > 0)
            detection.vary_by_species(survey.species, self.observed > 0)
        super().__init__(
            parts,
            sites=[survey.sites[i] for i in surveyed],
            unit_site=np.arange(len(surveyed)) if self.likelihood.seasonal else unit_site,
            priors=priors,
            centring=centring,
            default_priors=default_priors,
        )
        self.parameters.constants = self._constants(self.units)
        identifiability.check_repeats(self)
        self.prepared = self.likelihood.prepare(self.observed, self.first_visit)

    def kernel(self, eta: Predictors) -> tuple[np.ndarray, Predictors]:
        loglik, *gradients = self.likelihood.terms(self.prepared, eta)
        return loglik, dict(zip(self.likelihood.parameters, gradients, strict=False))

    def add_likelihood(self, theta: Any) -> None:
        from caperlib.core.distribution import SurveyDistribution
        from caperlib.core.graph import predictors
        from caperlib.core.ops import fixed

        if type(self).kernel is not RepeatedVisits.kernel:
            # The distribution below is made from `likelihood`, and would ignore the override.
            warn_user(
                f"{type(self).__name__} overrides kernel, so model.pymc holds its likelihood as a "
                f"Potential and has no observed variable '{RESPONSE}' for PyMC's predictive "
                "sampling or pointwise log-likelihood. To have one, put the kernel in a subclass "
                "of Likelihood."
            )
            return super().add_likelihood(theta)
        index = {"site": self.visit_unit, "sites": len(self.unit_site)}
        if self.likelihood.seasonal:
            seasons = len(self.survey.seasons)
            site, season = np.divmod(self.visit_unit, seasons)
            index |= {"site": site, "season": season, "seasons": seasons}
        eta = predictors(self.parameters, theta)
        for name in eta:
            if self.likelihood.parameters[name].per not in ("site", "visit"):
                eta[name] = eta[name].reshape((fixed(len(self.unit_site)), -1))
        SurveyDistribution(
            RESPONSE, self.likelihood, eta, observed=self.observed, dims=OBSERVATION, **index
        )

    def draw_state(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        """The hidden state of each unit, before seeing its data."""
        return self.likelihood.draw_state(eta, rng)

    def draw_state_given_data(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        """The hidden state of each unit, conditional on its data."""
        return self.likelihood.draw_state_given_data(self.prepared, eta, rng)

    def expected_response(self, eta: Predictors) -> np.ndarray:
        return self.likelihood.mean(eta, self.visit_unit)

    def history_probability(self, eta: Predictors, response: np.ndarray) -> np.ndarray:
        """The probability of each unit's history, with ``response`` in place of the data."""
        data = self.likelihood.prepare(response, self.first_visit)
        return np.exp(self.likelihood.terms(data, eta)[0])

    @cached_property
    def cohorts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Units that share a season, species and pattern of visits, and their visits in order."""
        members: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {}
        occasion, seasons = self.survey.occasion, self.survey.per_site
        for unit, (first, last) in enumerate(itertools.pairwise(self.first_visit)):
            visits = first + np.argsort(occasion[first:last], kind="stable")
            if len(visits):
                key = (self.units.index[unit] % seasons, *occasion[visits])
                members.setdefault(key, []).append((unit, visits))
        return [
            (np.array([unit for unit, _ in own]), np.array([visits for _, visits in own]))
            for own in members.values()
        ]

    def per_visit(self, part: str) -> bool:
        return self.likelihood.parameters[part].per == "visit"

    def _seasons_used(self, part: str) -> slice:
        return slice(None)

    def _fitted_units(self) -> np.ndarray:
        return np.unique(self.survey.unit)

    def _state_rows(self, part: str, units: pd.DataFrame) -> pd.DataFrame:
        return units

    @property
    def state_parts(self) -> list[str]:
        parts = [part for part in self.parts.values() if not self.per_visit(part.name)]
        main = _main_part(parts, self.state).name
        return [main, *(p.name for p in parts if p.name != main and self.likelihood.seasonal)]

    def state_rows(self, part: str, cells: pd.DataFrame) -> pd.DataFrame:
        return self._state_rows(part, cells)

    def own_cells(self) -> tuple[pd.DataFrame, np.ndarray | None]:
        units = self.survey.units
        others = self._predictable(units.drop(self.units.index))
        units = units.loc[self.units.index.union(others.index)]
        log_area = self._constants(units).get("area")
        return units, None if log_area is None else np.exp(log_area)

    def _typical(self, part: str) -> float:
        """The value of a part's predictor on which its default prior is centred."""
        return 0.0

    def _constants(self, units: pd.DataFrame) -> dict[str, np.ndarray]:
        """The likelihood's parameters that have no link: for these units, or for every visit."""
        return {}

    @property
    def observed(self) -> np.ndarray:
        return self.survey.y

    def draw_response(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        return self.likelihood.draw(eta, self.visit_unit, rng)

    def with_response(self, response: np.ndarray) -> Self:
        response = np.asarray(response)
        if response.shape != self.observed.shape or not self.likelihood.possible(response).all():
            kind = self.likelihood.response_kind
            raise InputError(f"Give {kind} for each of the {len(self.observed)} visits.")
        if self.additions:
            warn_user(self.ignoring_additions("The new model"))
        other = self.without_pymc()
        other.survey = self.survey.with_response(response)
        other.prepared = self.likelihood.prepare(other.observed, self.first_visit)
        return other

    def draw_table(self, eta: Predictors, rng: np.random.Generator) -> pd.DataFrame:
        return self.survey.with_response(self.draw_response(eta, rng)).table

    def response_labels(self) -> pd.DataFrame:
        return self.survey.visits[self.survey.keys]

    def fingerprint(self) -> str:
        # Visits are sorted on the covariates in use, which differ from model to model.
        return self._fingerprint(self.observed[np.lexsort([self.observed, self.visit_unit])])

    def prediction_rows(self, part: str) -> pd.DataFrame:
        if self.per_visit(part):
            return self.parts[part].rows
        return self._state_rows(part, self.survey.units)

    def latent(self, theta: np.ndarray, rng: np.random.Generator) -> Latent:
        survey = self.survey
        draws = np.full((len(theta), len(survey.units)), np.nan)
        for row, own in zip(theta, draws, strict=True):
            own[self.units.index] = self.draw_state_given_data(self.parameters.predictors(row), rng)
        others = self._predictable(survey.units.drop(self.units.index))
        if len(others):
            eta = {
                name: predict_link(
                    self.parameters, name, self._state_rows(name, others), theta, rng
                )
                for name in self.parts
                if not self.per_visit(name)
            }
            known = self._constants(others)
            for j, own in enumerate(draws):
                own[others.index] = self.draw_state(known | {k: x[j] for k, x in eta.items()}, rng)
        surveyed = np.isin(survey.units.index, survey.unit)
        name = "visited" if "visited" not in survey.units else "visited by the survey"
        return Latent(self.state, survey.units.assign(**{name: surveyed}), draws, survey.keys[1:])

    def _predictable(self, units: pd.DataFrame) -> pd.DataFrame:
        unknown = []
        for name in itertools.filterfalse(self.per_visit, self.parts):
            rows = self._state_rows(name, units)
            unknown += list(rows.index[~predictable(self.parameters, name, rows)])
        return units.drop(list(set(unknown)))

    def concerns(self, theta: np.ndarray) -> list[str]:
        return [*self.survey.notes, *identifiability.concerns(self, theta)]

    def arguments(self) -> dict[str, Any]:
        survey = self.survey
        return {
            "table": survey.table,
            "site": survey.site,
            "response": survey.response,
            "season": survey.season,
            **({"species": survey.species} if survey.species else {}),
            "missing": self.missing,
            **{name: part.formula.text for name, part in self.parts.items()},
        }

    @property
    def as_read(self) -> AsRead:
        """The sites, seasons, response columns, units and unused columns, as they were read."""
        survey, codes = self.survey, [f"{at} for {code}" for at, code in enumerate(self.codes)]
        meaning = ", ".join(codes) or ("detections (1 or 0)" if self.binary else "counts")
        used = dict.fromkeys(c for part in self.parts.values() for c in part.formula.columns)
        return survey_as_read(survey, meaning, [name for name in used if name in survey.table])

    def describe(self) -> str:
        return f"{type(self).__name__} model of '{self.survey.response}': {self.survey.account()}"
