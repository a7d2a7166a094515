"""Read a file in any layout as a table with one row per visit."""

from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data import limits
from caperlib.data.cells.conversion import as_response
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import as_names, find_column, listing, match_column, require_choice
from caperlib.data.messages import SheetError, doubt, keeps_doubts, option
from caperlib.data.reading import derived, reading_of
from caperlib.data.reshape import history_strings, rows
from caperlib.data.reshape.headers import dated_columns, listed, name_columns, numbered_columns
from caperlib.data.reshape.stacking import from_histories, wide_to_long
from caperlib.data.reshape.visits import is_coordinate
from caperlib.data.tables import Source, read_table
from caperlib.data.validate.unused_columns import settle_repeats
from caperlib.errors import InputError

_FOR_BOTH_FILES = ("na", "encoding", "decimal", "dates", "totals", "spellings", "text")


@keeps_doubts
def read_survey(
    source: Source,
    *,
    site: str | None = None,
    response: str | None = None,
    season: str | None = None,
    season_order: Sequence[Any] = (),
    species: str | None = None,
    cell: str | None = None,
    where: Mapping[str, Any] | None = None,
    covariates: Source | None = None,
    covariates_sheet: str | int | None = None,
    effort: str | None = None,
    presence: bool = False,
    binary: bool | None = None,
    codes: Sequence[str] = (),
    layout: str | None = None,
    visits: int | None = None,
    visits_per_season: int | None = None,
    digits: int | None = None,
    frequency: str | bool | None = None,
    keep: Collection[str] = (),
    repeats: str | None = None,
    missing: str = "error",
    distance: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Read a long, wide or history table as one row per visit, just as ``caperlib fit`` does.

    ``attrs["roles"]`` of the result names its site, response and season, ready for a model, and
    ``attrs["notes"]`` lists every row that was skipped, repeated or joined.

    Args:
        source: A file, or a table.
        site: The column of site labels. Without one, each row of a wide table is a site.
        response: A column, the stem of numbered ones, or a run such as ``"May:July"``.
        season: The column of seasons, or the name for those that the headers hold.
        season_order: The seasons from first to last, with any that were not surveyed.
        species: The column of species, for a model of several.
        cell: In a long table, the column of passes, observers' cells or distance classes.
        where: The rows to keep, as in ``{"species": "fox", "year": [2021, 2022]}``.
        covariates: A second file or table, joined by site (and by season or visit, if need be).
        covariates_sheet: The sheet of that file.
        effort: A column that is 0 on a visit not made.
        presence: Treat any count above 0 as a detection.
        binary: Whether the model takes detections or counts, which settles what 0110 is.
        codes: What 0, 1, 2... mean, if the model takes detections of several kinds.
        layout: "long", "wide" or "histories", if the columns fit more than one.
        repeats: "keep" rows that seem to repeat a visit, or "drop" exact copies.
        missing: "drop" lets a site lack a row in ``covariates``.
        distance: In distance records, with a row for each group, the column of distances. It takes
            the place of ``response``, and the rows keep their layout.
        reading: Options of `read_table`. The rest are those of `from_histories`.

    >>> kept = pd.DataFrame({"ch": ["011", "000"], "freq": [1, 2]})
    >>> survey = read_survey(kept)
    >>> len(survey), survey.attrs["roles"]
    (9, {'site': 'site', 'response': 'ch'})
    """
    require_choice("layout", layout, "long", "wide", "histories")
    require_choice("repeats", repeats, "keep", "drop")
    if isinstance(source, pd.DataFrame):
        used = _FOR_BOTH_FILES if isinstance(covariates, str | PathLike) else ()
        if unused := [name for name in reading if name not in (*used, "text")]:
            doubt(
                f"Ignored {listing(unused)}: a DataFrame is taken as it is. Check the spelling "
                "or, for an option of read_table, give the path of the file."
            )
    labels = site or (covariates is not None and "site")
    reading["text"] = [*filter(None, [labels]), *as_names(reading.get("text", ()))]
    if distance:
        if response or cell or presence or effort or layout or repeats == "drop" or not site:
            raise InputError(
                "Distance records need --site and --distance, and take no --response, --cell, "
                "--presence, --effort, --layout or --repeats drop."
            )
        response, layout = distance, "long"
    table = name_columns(_table(source, reading), site, response)
    response = response or _only_response(table)
    if repeats == "keep":  # Later steps, and the model, then do not warn of pooled rows.
        table = derived(table.copy(), table, pooled=True)
    other, keys = None, []
    if covariates is not None:
        options = {name: reading[name] for name in _FOR_BOTH_FILES if name in reading}
        try:
            other = _table(covariates, options | {"sheet": covariates_sheet})
        except SheetError as error:
            advice = "For this file, the option is covariates_sheet (--covariates-sheet)."
            raise InputError(f"{error} {advice}") from None
        other = derived(other.rename(columns=reading_of(other).titled), other)
        keys = rows.join_keys(other, site or "site", season)

    # Rows are chosen and joined as early as their columns exist: some come only with reshaping.
    where = dict(where or {})
    early = {name: where.pop(name) for name in list(where) if match_column(table.columns, name)}
    table = rows.select_rows(table, early, site or "site")
    layout = layout or ("histories" if digits else None)
    layout = layout or detect_layout(table, site, response, season, binary, species)
    if other is not None and all(match_column(table.columns, key) for key in keys[1:]):
        keep = [*as_names(keep), *(c for c in other.columns if name_key(c) in ("freq", "frq"))]
        table, other = rows.join_covariates(table, other, keys, missing), None
    shape: dict[str, Any] = {"visits_per_season": visits_per_season, "frequency": frequency}
    if layout == "histories":
        if digits is None and (binary is False or presence):
            column = find_column(table.columns, response, "the histories")
            digits = history_strings.count_digits(history_strings.history_texts(table, column))
        shape |= {"visits": visits, "digits": 1 if codes and digits is None else digits}
        table = from_histories(table, site, response, response, season, keep=keep, **shape)
    elif visits is not None or digits is not None:
        raise InputError(f"--visits and --digits apply to histories, and this table is {layout}.")
    elif layout == "wide":
        table = wide_to_long(table, site, response, season, keep=keep, **shape)
    else:
        table = _as_long(table, site, response, season, shape)
    roles = reading_of(table).roles
    if other is not None:
        table = rows.join_covariates(table, other, keys, missing)
    table = rows.select_rows(table, where, roles["site"])
    if distance:
        # A blank row would be a site with no group, so an unsurveyed season does not get one.
        ordered = rows.order_seasons(table, roles, season_order) if len(season_order) else table
        roles = {"distance" if role == "response" else role: roles[role] for role in roles}
        return derived(ordered.iloc[: len(table)].copy(), table, roles=roles)
    if presence:
        counts = as_response(table, roles["response"], binary=False)
        note = f"Read {(counts > 1).sum():,} counts above 1 as detections."
        detected = table.assign(**{roles["response"]: np.minimum(counts, 1)})
        table = derived(detected, table, None, note)
    if effort:
        table = rows.skip_idle(table, roles["response"], effort, bool(binary), codes)
    if cell:
        roles = roles | {"cell": find_column(table.columns, cell, "the cell")}
        table = derived(table, table, roles=roles)
    table = settle_repeats(table, roles, species, repeats)
    return rows.order_seasons(table, roles, season_order) if len(season_order) else table


def _table(source: Source, options: dict[str, Any]) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    table = read_table(source, **options)
    # Numbered columns become visits, so a row of counts would pass for a header.
    if (reading := reading_of(table)).header_doubt:
        raise InputError(f"{reading.file}: {reading.header_doubt}")
    return table


def _only_response(table: pd.DataFrame) -> str:
    """Return the response if only one column, or one set of numbered columns, can be it."""
    strings, numbered = history_strings.history_columns(table), numbered_columns(table, "y")
    if len(strings) == 1 and "y" not in numbered:
        return strings[0]
    if {"", "y"} & {*numbered, *dated_columns(table)}:
        return "y"
    raise InputError(
        f"Say which column holds the counts or detections, as in {option('response', 'count')}. "
        f"The columns are {listing(table.columns)}."
    )


def detect_layout(
    table: pd.DataFrame,
    site: str | None,
    response: str,
    season: str | None,
    binary: bool | None,
    species: str | None = None,
) -> str:
    """Return ``long``, ``wide`` or ``histories``, or refuse if two of them fit."""
    reading = reading_of(table)
    columns = [name for name in table if name not in reading.site_columns]
    try:
        column = match_column(columns, response)
    except InputError as error:
        raise InputError(f"{error} If they are visits, say {option('layout', 'wide')}.") from None
    variables = numbered_columns(table, response)
    _, numbered = variables.get(name_key(response), ("", {}))
    stems = {*variables, *dated_columns(table)}
    # Columns headed only by dates or numbers take any name that is not a misspelt column.
    unnamed = "" in stems and not get_close_matches(response, [*map(str, table)], cutoff=0.75)
    if column is None and (listed(table, response) or name_key(response) in stems or unnamed):
        return "wide"
    # The wrong sheet or header may be why it is missing.
    column = find_column(columns, response, "the response", " ".join(["", *reading.notes]))
    named = filter(None, (site, season, species))
    keys = [found for key in named if (found := match_column(table.columns, key))]
    values = pd.to_numeric(table[column], errors="coerce").dropna()
    # A column y that has one value per site, beside y.1 and y.2, may be a coordinate.
    fixed = numbered and (not keys or table.groupby(keys[0])[column].nunique().max() < 2)
    no_counts = (values.abs().gt(limits.COUNT) | (values % 1 != 0)).any()
    if fixed and (no_counts or len(numbered) > 1 and is_coordinate(table, column, variables)):
        return "wide"
    if keys and table.duplicated(keys).mean() >= 0.25 and not (fixed and len(numbered) > 1):
        strings = history_strings.history_columns(table) if table[column].dtype.kind == "O" else []
        return "histories" if column in strings else "long"
    if numbered and (len(numbered) > 1 or keys):
        raise InputError(
            f"The response could be the column {column!r} alone (--layout long), or the numbered "
            f"columns such as {next(iter(numbered.values()))!r}, perhaps with {column!r} as the "
            "first visit (--layout wide)."
        )
    return "histories" if history_strings.holds_histories(table, column, binary) else "long"


def _as_long(
    table: pd.DataFrame, site: str | None, response: str, season: str | None, shape: dict[str, Any]
) -> pd.DataFrame:
    for name, value in shape.items():
        if value:
            raise InputError(f"{option(name, value)} needs a wide table, or histories.")
    if site is None:
        raise InputError("A table with one row per visit needs --site, the column of site labels.")
    named = {"site": site, "response": response, "season": season}
    roles = {role: find_column(table.columns, x, f"the {role}") for role, x in named.items() if x}
    return derived(table.copy(), table, roles=roles)
