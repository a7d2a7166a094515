"""A survey table, reduced to what these models use: each site's records, season by season."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import listing, require_table
from caperlib.data.messages import and_more, row_name
from caperlib.data.validate.survey import Survey, validate_survey
from caperlib.errors import InputError, warn_user
from caperlib.hypotheses.exact import Bools
from caperlib.hypotheses.parameters import Parameters, Structure
from caperlib.hypotheses.rates import OCCUPIED
from caperlib.numerics import Floats, Ints


def require_whole(value: Any, name: str, least: int) -> int:
    """An option as an integer. Raise unless it is a whole number of at least ``least``."""
    in_range = isinstance(value, Real) and least <= float(value) < 2**64
    if not in_range or value % 1:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """``records`` counts visits by surveyed site, season and recorded state.

    ``states`` is empty for plain presence and absence.
    """

    records: Ints
    seasons: pd.Index
    population: float
    states: tuple[str, ...]

    def pattern(self, sites: int) -> tuple[Bools, Ints]:
        """Where there was a detection, and the visits, padded with unsurveyed sites."""
        padding = (0, sites - len(self.records)), (0, 0)
        seen, visits = self.records[..., 1:].any(axis=-1), self.records.sum(axis=-1)
        return np.pad(seen, padding), np.pad(visits, padding)

    def label(self, parameters: Parameters, structure: Structure) -> dict[str, Floats]:
        """Draws of each free parameter, by name. A step is named by its first season."""

        def over(name: str, values: Floats, yearly: bool) -> dict[str, Floats]:
            if not yearly:
                return {name: values[:, 0]}
            return {f"{name}[{t}]": v for t, v in zip(self.seasons, values.T, strict=False)}

        initial, steps, seen = parameters
        names = self.states
        if not names:
            return {
                "occupancy": initial[:, 1],
                **over("colonization", steps[..., 0, 1], structure.yearly_transitions),
                **over("extinction", steps[..., 1, 0], structure.yearly_transitions),
                **over("detection", seen[..., 1, 1], structure.yearly_detection),
            }
        columns = {f"starts {name}": initial[:, s] for s, name in enumerate(names)}
        for r, s in np.ndindex(len(names), len(names)):
            move = f"{names[r]} to {names[s]}"
            columns |= over(move, steps[..., r, s], structure.yearly_transitions)
        for r, s in zip(*np.tril_indices(len(names)), strict=True):
            if s:
                record = f"{names[r]} recorded as {names[s]}"
                columns |= over(record, seen[..., r, s], structure.yearly_detection)
        return columns

    def __repr__(self) -> str:
        sites = f"{len(self.records):,}"
        if self.population > len(self.records):
            whole = "infinitely many" if math.isinf(self.population) else f"{self.population:,}"
            sites += f" of {whole}"
        period = f"{len(self.seasons)} seasons, {self.seasons[0]} to {self.seasons[-1]}"
        return f"{self.records.sum():,} visits to {sites} sites in {period}"


def read_histories(
    table: pd.DataFrame,
    site: str,
    season: str,
    response: str,
    visits: str | None,
    population: float | None,
    states: Sequence[str] | None,
) -> Histories:
    """Check a table and count its records. The arguments are those of `OccupancyRates`."""
    require_table(table, "survey")
    names = _state_names(states)
    if visits is not None and names:
        raise InputError("With more than two states, give a row for each visit and omit visits=.")
    kinds = len(names) or 2
    binary = kinds == 2 and visits is None
    survey = validate_survey(table, site=site, season=season, response=response, binary=binary)
    if len(survey.seasons) < 2:
        raise InputError("Occupancy rates need at least two seasons. Use Occupancy for one.")
    survey.order.require_clear()

    records: Ints = np.zeros((len(survey.units), kinds), dtype=np.int64)
    if visits is None:
        meaning = ", ".join(f"{code} for {name}" for code, name in enumerate(names))
        _refuse(survey.y >= kinds, table, survey, f"but the states are coded {meaning}")
        np.add.at(records, (survey.unit, survey.y), 1)
    else:
        effort = validate_survey(table, site=site, season=season, response=visits)
        if effort.response == survey.response:
            raise InputError("response and visits must be different columns.")
        made = effort.table[effort.response].to_numpy(float)[survey.visits.index]
        _refuse(np.isnan(made), table, survey, f"but '{effort.response}' is blank")
        _refuse(survey.y > made, table, survey, f"which is more than '{effort.response}'")
        np.add.at(records, survey.unit, np.column_stack([made.astype(int) - survey.y, survey.y]))
    records = records.reshape(len(survey.sites), len(survey.seasons), kinds)
    if not records.any():
        raise InputError(f"No visit was made: '{visits}' is 0 throughout.")

    population = len(records) if population is None else population
    if population != math.inf:
        name = "population, which includes the table's sites,"
        population = require_whole(population, name, len(records))

    for note in [*survey.notes, *survey.order.doubts()]:
        warn_user(note)
    detections = records[..., 1:].sum(axis=-1)
    if not detections.any():
        warn_user("The species was never detected, so the rates rest on the priors.")
    elif detections.max() < 2:
        warn_user(
            "No site has two detections in one season, so the data can hardly tell absence "
            "from poor detection. The rates rest largely on the priors."
        )
    seasons = pd.Index(survey.seasons, name=survey.season)
    return Histories(records[records.any(axis=(1, 2))], seasons, population, names)


def _state_names(states: Sequence[str] | None) -> tuple[str, ...]:
    if states is None:
        return ()
    names = tuple(states) if isinstance(states, list | tuple) else ()
    if len(set(names)) < max(len(names), 3) or OCCUPIED in names:
        raise InputError(
            "states needs a list of three or more different names, absence first, such as "
            f"['absent', 'present', 'breeding']. The name '{OCCUPIED}' is reserved."
        )
    return names


def _refuse(bad: Bools, table: pd.DataFrame, survey: Survey, problem: str) -> None:
    if bad.any():
        rows = survey.visits.index[bad].sort_values()
        value = listing([survey.table[survey.response].iloc[rows[0]]])
        where = row_name(table, rows[0]) + and_more(len(rows))
        raise InputError(f"In {where}, '{survey.response}' is {value}, {problem}.")
