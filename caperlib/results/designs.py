"""Surveys of another size, made of a pilot's own sites and visits, and simulated from its fit."""

from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import codes_of, levels_of, match_column
from caperlib.data.order import HEADING
from caperlib.design.random_effects import RandomEffects

# The effect or trend, and the numbers of sites, visits and seasons. None means as in the pilot.
Case = dict[str, Any]


def visit_column(model: Any) -> str | None:
    """The column that numbers a site's visits, passes or cells."""
    survey = model.survey
    found = getattr(model, "cell", None) or match_column(survey.table.columns, "visit")
    return None if found in (*survey.keys, survey.response) else found


def with_effect(pilot: Any, theta: np.ndarray, part: str, term: str, case: Case, rng: Any) -> Any:
    """The pilot's model of a new survey, in which one coefficient is the case's ``effect``.

    The intercept is adjusted so that the part's mean predictor does not change.
    """
    seasons, effect = len(pilot.survey.seasons), case["effect"]
    sites = _draw(np.unique(pilot.survey.unit // seasons), case["sites"], rng)
    table, _ = _table(pilot, sites[:, None] * seasons + np.arange(seasons), case["visits"], rng)
    model = _rebuild(pilot, table, priors=pilot.priors, centring=pilot.centring)

    truth = np.zeros(model.parameters.size)
    for name, block in model.parameters.fixed.items():
        # Transforms such as scale() take their constants from the new survey.
        matrix, before = block.part.matrix, pilot.parameters.fixed[name]
        predictor = before.part.design(block.part.rows)[1] @ theta[before.where]
        values = np.linalg.lstsq(matrix, predictor)[0]
        if name == part:
            if term not in block.part.terms:
                raise ValueError(f"the sites that were drawn have no '{term}'")
            at = block.part.terms.index(term)
            if block.part.formula.intercept:
                values[0] += (values[at] - effect) * matrix[:, at].mean()
            values[at] = effect
        truth[block.where] = values
    for new, old in zip(model.parameters.random, pilot.parameters.random, strict=True):
        truth[new.where] = rng.normal(0, theta[old.sd], len(new.grouping.levels))
    return model.with_response(model.draw_response(model.parameters.predictors(truth), rng))


def with_trend(pilot: Any, theta: np.ndarray, path: np.ndarray, case: Case, rng: Any) -> Any:
    """A model with a free level in each season, of a new survey whose state follows ``path``.

    Each site starts as in its last season of the pilot. What the pilot's fit says of the site and
    of its visits enters as an offset, and so is taken as known.
    """
    survey, seasons = pilot.survey, len(pilot.survey.seasons)
    visited = pd.Series(np.unique(survey.unit))
    units = _draw(visited.groupby(visited // seasons).max().to_numpy(), case["sites"], rng)
    table, source = _table(pilot, units[:, None].repeat(len(path), axis=1), case["visits"], rng)
    season, main = survey.season or "season of the scheme", pilot.state_parts[0]
    table[season] = table.index.get_level_values("season") + 1
    formulas = {name: "~ 1" for name in pilot.arguments() if name in pilot.parts}
    model = _rebuild(pilot, table, **formulas | {main: f"~ 0 + C(`{season}`)"}, season=season)

    # Effects of a visit or of a season are drawn anew. The others keep their fitted values.
    terms = pilot.parameters.random
    passing = [term for term in terms if term.per_visit or survey.season in term.spec.groups]
    lasting = theta.copy()
    for term in passing:
        lasting[term.where] = 0
    known, eta = pilot.parameters.predictors(lasting), dict(model.parameters.constants)
    keys = [*model.survey.keys, visit_column(model)]
    for name, part in model.parts.items():
        if pilot.per_visit(name):
            rows = survey.visits.index.get_indexer(source[part.rows.index])
        else:  # a unit has one row, or one for each observer
            by_unit = np.arange(len(known[name])).reshape(len(pilot.units), -1)
            rows = by_unit[pilot.units.index.get_indexer(units.repeat(len(path)))].ravel()
        part.offset = known[name][rows]
        eta[name] = part.offset + (path[part.rows[season] - 1] if name == main else 0)
        for term in passing:
            if term.part.name == name and not (name == main and is_seasonal(term, survey.season)):
                codes = _new_levels(term, rows, part.rows, keys)
                effects = rng.normal(0, theta[term.sd], codes.max() + 1)
                eta[name] += effects[codes] * term.grouping.values[rows]
    return model.with_response(model.draw_response(eta, rng))


def is_seasonal(term: RandomEffects, season: str | None) -> bool:
    """Whether the term is ``(1 | season)``."""
    return term.spec.groups == (season,) and term.spec.slope is None


def _new_levels(term: RandomEffects, rows: np.ndarray, new: pd.DataFrame, keys: list) -> np.ndarray:
    """The level of each new row, given the pilot's row that it copies."""
    if term.per_visit:
        return np.arange(len(rows))
    old = term.part.rows.iloc[rows]
    columns = {name: (new if name in keys else old)[name].to_numpy() for name in term.spec.groups}
    return pd.DataFrame(columns).groupby(list(columns)).ngroup().to_numpy()


def _draw(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw each value once before any twice, so that rare kinds of site keep their share."""
    return np.resize(rng.permutation(values), count)


def _table(
    pilot: Any, units: np.ndarray, visits: int | None, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of the pilot's ``units`` (sites by seasons), and where each is in its table."""
    survey, column = pilot.survey, visit_column(pilot)
    table, made = survey.table, survey.table.index.isin(survey.visits.index)
    site = codes_of(table[survey.site], survey.sites)
    season = codes_of(table[survey.season], survey.seasons) if survey.season else 0 * site
    unit = np.where((site < 0) | (season < 0), -1, site * len(survey.seasons) + season)
    order = codes_of(table[column], levels_of(table[column])) if column else 0 * site
    by_unit = pd.Series(unit).groupby(unit).indices
    # A pass, or a visit whose number is a covariate, must keep its place.
    in_order = hasattr(pilot, "cell") or numbered_in_formula(pilot)

    pieces = []
    for own in units.ravel():
        rows = by_unit.get(own, np.zeros(0, dtype=int))
        if visits and made[rows].any():
            rows = rows[made[rows]]
            rows = rows[order[rows].argsort()] if in_order else rng.permutation(rows)
            rows = np.resize(rows, visits)
        pieces.append(rows)
    source, sizes = np.concatenate(pieces), [len(rows) for rows in pieces]
    new_site, new_season = np.divmod(np.arange(units.size).repeat(sizes), units.shape[1])
    table = table.assign(**{survey.response: table[survey.response].where(made)}).iloc[source]
    table.index = pd.MultiIndex.from_arrays([new_site, new_season], names=["site", "season"])
    table = table.assign(**{survey.site: new_site + 1})
    if visits and column and not numbered_in_formula(pilot):
        table[column] = np.concatenate([np.arange(1, size + 1) for size in sizes])
        table = table.drop(columns=HEADING, errors="ignore")
    return table, source


def numbered_in_formula(model: Any) -> bool:
    """Whether the number of a visit has a coefficient."""
    return any(visit_column(model) in part.covariates() for part in model.parts.values())


def _rebuild(pilot: Any, table: pd.DataFrame, **changes: Any) -> Any:
    return type(pilot)(**pilot.arguments() | {"table": table.reset_index(drop=True)} | changes)
