"""Linear predictors on rows that the model was not fitted to."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.cells.scalars import number, spelling_key
from caperlib.data.columns import codes_of, label, levels_of, listing, match_column, slips
from caperlib.data.tables import read_table
from caperlib.design.parameters import Parameters
from caperlib.design.parts import Part
from caperlib.errors import InputError

# How far beyond the fitted range, as a share of its width, a covariate draws a warning.
FAR = 0.5


def read_new(part: Part, new: Any) -> pd.DataFrame | None:
    """New rows from a table, a file or a dictionary, with their labels spelled as in the survey."""
    if new is None:
        return None
    names = [*part.factor_columns(), *(g for term in part.formula.random for g in term.groups)]
    names += [part.species.column] if part.species else []
    if isinstance(new, str | os.PathLike):
        new = read_table(new, text=[name for name in names if part.rows[name].dtype.kind == "O"])
    elif isinstance(new, Mapping | pd.Series):
        is_one_row = all(map(pd.api.types.is_scalar, dict(new).values()))
        new = [dict(new)] if is_one_row else new
    try:
        rows = pd.DataFrame(new).copy()
    except ValueError as error:
        raise InputError(f"Give new rows as a table, or as lists of one length: {error}") from None
    for name in names:
        if column := match_column(rows.columns, name):
            rows[column] = _respelled(rows[column], part.rows[name])
    return rows


def _respelled(values: pd.Series, surveyed: pd.Series) -> pd.Series:
    known = pd.Series({label(level): _loosely(level) for level in levels_of(surveyed)})
    spelled = {key: level for level, key in known.drop_duplicates(keep=False).items()}
    new = [x for x in levels_of(values) if label(x) not in known.index]
    same = {x: spelled[_loosely(x)] for x in new if _loosely(x) in spelled}
    return values.astype(object).replace(same).map(label, na_action="ignore") if same else values


def _loosely(level: Any) -> str:
    """A key that is equal for two spellings of one label, such as 01 and 1, or Pine and pine."""
    return label(own.with_point) if (own := number(label(level))) else spelling_key(label(level))


def predict_link(
    parameters: Parameters,
    name: str,
    rows: pd.DataFrame,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A part's predictor, with a row per row of ``theta`` and a column per row of ``rows``.

    A known level of a random term gets its fitted effect, and a new level a fresh draw. If ``rows``
    has no column for the grouping, the effect is zero: the prediction is for a typical group.
    The same goes for species.
    """
    block = parameters.fixed[name]
    part = block.part
    _, matrix, offset = part.design(rows)
    eta = theta[:, block.where] @ matrix.T + offset
    for term in (term for term in parameters.random if term.part is part):
        levels, codes, values = part.grouping(term.spec, rows)
        place = {level: j for j, level in enumerate(term.grouping.levels, term.where.start)}
        known = np.array([place.get(level, -1) for level in levels], dtype=int)
        effects, unknown = theta[:, known], known < 0
        effects[:, unknown] = rng.normal(size=(len(theta), unknown.sum())) * theta[:, [term.sd]]
        used = codes >= 0
        eta[:, used] += effects[:, codes[used]] * values[used]
    for own in parameters.communities:
        if own.part is part:
            named = own.species.named_in(rows)
            names = list(dict.fromkeys([*own.species.names, *map(label, levels_of(named))]))
            new = own.draw(theta, len(names) - len(own.species.names), rng)
            departures = np.dstack([own.coefficients(theta), new])
            departures -= theta[:, block.where][:, own.species.columns, None]
            codes, varying = codes_of(named, names), matrix[:, own.species.columns]
            for code in np.unique(codes[codes >= 0]):
                eta[:, codes == code] += departures[..., code] @ varying[codes == code].T
    for gp in parameters.processes:
        if gp.part is part:
            eta += gp.smooth.predict(rows, theta[:, gp.where], theta[:, gp.sd], rng)
    return eta


def far_outside(part: Part, rows: pd.DataFrame) -> list[str]:
    """A warning for each covariate, species or place of ``rows`` far beyond what was fitted."""
    messages, fitted = [], part.numbers(part.rows)
    for column, values in part.numbers(rows).items():
        low, high = np.nanmin(fitted[column]), np.nanmax(fitted[column])
        margin = FAR * (high - low)
        far = int(((values < low - margin) | (values > high + margin)).sum())
        # A wrong unit (km for m, or a share for a percentage) can stay within that margin.
        size, usual = np.nanmax(np.abs(values), initial=0), np.abs(fitted[column])
        if 0 < size < np.nanmedian(usual) / 50 and not ((usual > 0) & (usual <= size)).any():
            far = int(np.isfinite(values).sum())
        if far:
            messages.append(
                f"In {far:,} of {len(values):,} new rows, '{column}' lies far outside the range on "
                f"which {part.name} was fitted: they run from {np.nanmin(values):.6g} to "
                f"{np.nanmax(values):.6g}, and the survey from {low:.6g} to {high:.6g}. Check that "
                "the units are the same. If they are, these predictions are extrapolations."
            )
    for term in (term for term in part.formula.random if term.groups):
        known, asked = part.random[term.name].levels, part.grouping(term, rows).levels
        new, uses = sorted(set(asked) - set(known)), pd.Series(1, known)
        # A few new levels are normal. Warn if all are new, or if one looks like a misspelling.
        if new := new if len(new) == len(asked) else [x for x in new[:50] if slips(x, uses, 0)]:
            messages.append(
                f"The fit has no {term.name} {listing(new, 3)}, so each gets an effect drawn at "
                f"random. Check the spelling: it has {listing(known, 3)}."
            )
    messages += part.species.doubts_about(rows) if part.species else []
    return messages + [message for gp in part.smooths for message in gp.doubts_about(rows)]


def predictable(parameters: Parameters, name: str, rows: pd.DataFrame) -> np.ndarray:
    """Which rows have every covariate, and only levels of factors that the fit has seen."""
    part = parameters.fixed[name].part
    known = rows[part.formula.columns].notna().all(axis=1).to_numpy(copy=True)
    for column in part.factor_columns():
        known &= rows[column].isin(part.rows[column].unique()).to_numpy()
    return known
