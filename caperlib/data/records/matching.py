"""Open a list of records, choose those that are detections, and find each one's deployment."""

import csv
import difflib
import io
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data import limits
from caperlib.data.cells.scalars import clean, name_key, number, spelling_key
from caperlib.data.columns import find_column, label, listing, match_column, slips
from caperlib.data.messages import OptionError, doubt, first_row, show
from caperlib.data.reading import reading_of
from caperlib.data.tables import Source, read_table
from caperlib.errors import InputError

_SPECIES = re.compile(r"species|taxon|(scientific|common|vernacular) ?name")
_AMOUNT = re.compile(r"(\w+ ?)?count|number|n|y|detected|detection|present|presence|seen")
_ZERO = re.compile(r"0+([.,]0*)?|no|false", re.IGNORECASE)
_SCORE = re.compile(r"confidence|score|probability")
_PROBABILITY = "classificationprobability"  # Camtrap DP leaves it blank for a person's label.


def open_table(
    source: Source, text: Sequence[str], notes: list[str], export: bool = False, **options: Any
) -> pd.DataFrame:
    """Return a data frame as it is, or read a file with the ``text`` columns as typed."""
    if isinstance(source, pd.DataFrame):
        limits.require_table_within(*source.shape)
        if source.columns.has_duplicates:
            repeated = source.columns[source.columns.duplicated()]
            raise InputError(f"More than one column is called {listing(repeated, 1)}.")
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give a data frame or the path of a file, not a {type(source).__name__}.")
    file = Path(source).expanduser()
    if export and not options["encoding"] and (plain := _read_plain(file, text)) is not None:
        return plain
    try:
        table = read_table(file, text=text, **options)
    except OptionError as error:
        raise InputError(
            f"{error} That is an option of cl.read_table, whose result cl.histories accepts; for "
            "the command, save the table alone as CSV."
        ) from None
    notes.extend(f"{file.name}: {note}" for note in reading_of(table).notes)
    return table


def _read_plain(file: Path, expected: Sequence[str]) -> pd.DataFrame | None:
    """Read a regular CSV file as text, at twice the speed of `read_table`; None for any other."""
    try:
        if not file.is_file() or file.stat().st_size > limits.FILE_BYTES:
            return None
        data = file.read_bytes()
        lines = io.TextIOWrapper(io.BytesIO(data), "utf-8-sig", newline="")
        first = lines.readline()
        sep = max("\t;,|", key=first.count)
        header = [clean(name) for name in next(csv.reader([first], delimiter=sep))]
        keys = set(map(name_key, header))
        if len(keys) < max(2, len(header)) or not keys & set(map(name_key, expected)):
            return None
        count = data.count(b"\n") - data.endswith(b"\n")
        limits.require_table_within(count, len(header))
        widths = [len(row) for row in csv.reader(lines, delimiter=sep, strict=True)]
        if set(widths) != {len(header)} or len(widths) != count or b"\0" in data:
            return None
        table = pd.read_csv(
            io.BytesIO(data), sep=sep, header=0, names=header, dtype=object, na_filter=False
        )
    except (OSError, ValueError, csv.Error):
        return None
    if len(table) != count or table[header[0]].isin([header[0], "\ufeff" + header[0]]).any():
        return None
    return table.set_axis(range(2, count + 2))


def labels(values: pd.Series, spell: Callable[[str], str] = str) -> pd.Categorical:
    """Return the cells as cleaned text, passed through ``spell``. A blank is the empty text."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = ["" if pd.isna(value) else spell(clean(label(value))) for value in distinct.tolist()]
    return pd.Categorical(texts)[codes]


def _distinct(values: pd.Series) -> set[str]:
    return set(labels(values).categories) - {""}


def choose(
    records: pd.DataFrame,
    species: str | None,
    where: Mapping[str, Any],
    at_least: Mapping[str, float | str],
    notes: list[str],
) -> NDArray[np.bool_]:
    """Mark the records that are detections, and say how many each condition left out."""
    wanted = [(find_column(records.columns, name, "where"), x) for name, x in where.items()]
    if species is not None and len(records):
        wanted.insert(0, (_species_column(records, label(species)), species))
    chosen = np.ones(len(records), dtype=bool)

    def keep(passes: NDArray[np.bool_], reason: str) -> None:
        if dropped := (chosen & ~passes).sum():
            notes.append(f"Left out {dropped:,} of {chosen.sum():,} records: {reason}.")
        chosen[~passes] = False

    for name, value in wanted:
        keep(_equal(records[name], label(value), notes), f"{name!r} is not {show(value)}")
    scores = {find_column(records.columns, name, "at_least"): x for name, x in at_least.items()}
    for name, least in scores.items():
        values, bound = _numbers(records[name]), number(str(least))
        if bound is None:
            raise InputError(f"The least value of {name!r} must be a number, not {show(least)}.")
        if name_key(name) == _PROBABILITY:
            values = np.nan_to_num(values, nan=1)
        if (bad := chosen & np.isnan(values)).any():
            raise InputError(
                f"Column {name!r} has no number in {first_row(records, bad)}, so it cannot be "
                f"compared with {least}."
            )
        keep(values >= bound.with_point, f"{name!r} is under {least}")
    for name in records.columns.difference([*dict(wanted), *scores], sort=False):
        _warn_of_column(records[name][chosen], species is None, bool(scores))
    return chosen


def _species_column(records: pd.DataFrame, species: str) -> str:
    """The column that holds the name, looking first at those whose header suggests species."""
    likely = [name for name in records.columns if _SPECIES.search(name_key(name))]
    for names in (likely, records.columns.difference(likely, sort=False)):
        holds = {
            name: labels(records[name], spelling_key) == spelling_key(species) for name in names
        }
        if holders := [name for name in names if holds[name].any()]:
            break
    else:
        known = {text for name in likely for text in _distinct(records[name])}
        hint = _suggestions(species, known) or " If all are of one species, do not name it."
        raise InputError(f"No record is of {show(species)}.{hint}")
    found, *rivals = [name for name in holders if name_key(name) == "species"] or holders
    if rivals:
        raise InputError(
            f"{show(species)} occurs in the columns {listing([found, *rivals])}. In place of the "
            f"species, give where={{{found!r}: {species!r}}} (--where COLUMN=VALUE)."
        )
    if likely and found not in likely:
        doubt(f"Found {show(species)} in {found!r}, not in {listing(likely)}. Is that meant?")
    if others := [name for name in holders if (holds[name] & ~holds[found]).any()]:
        doubt(
            f"Some records have {show(species)} in {listing(others)} but not in {found!r}, and "
            "were not counted. Give each species in a record its own row."
        )
    return found


def _suggestions(value: str, texts: Iterable[str]) -> str:
    known = sorted(filter(None, texts))
    close = difflib.get_close_matches(value, known[:5000], n=1)
    hint = f" Did you mean {show(close[0])}?" if close else ""
    return f"{hint} The records have {listing(known)}." if known else ""


def _equal(values: pd.Series, value: str, notes: list[str]) -> NDArray[np.bool_]:
    """Mark the cells that equal a value, ignoring case and accents. Warn of near misses."""
    texts, key = labels(values), spelling_key(clean(value))
    same = [text for text in texts.categories if spelling_key(text) == key]
    if not same and len(values):
        hint = _suggestions(value, texts.categories)
        raise InputError(f"No record has {show(value)} in {values.name!r}.{hint}")
    if len(same) > 1:
        notes.append(f"Took {listing(same)} in {values.name!r} to be the same.")
    wanted, others = texts.isin(same), texts.value_counts().drop(same)
    within = re.compile(rf"(?<![^\W_]){re.escape(key)}(?![^\W_])")
    near = [text for text in others.index if within.search(spelling_key(text))]
    near += [text for text in slips(value, others, wanted.sum()) if text not in near]
    if near and key and not number(key):
        doubt(
            f"Column {values.name!r} also has {listing(near, 5)}, not counted as {show(value)}. "
            "If they are the same, spell them alike."
        )
    return wanted


def _numbers(values: pd.Series) -> NDArray[np.float64]:
    """Read scores as numbers. They are never in the thousands, so a comma is a decimal mark."""
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(values.astype(str).str.replace(",", "."), errors="coerce")
    return values.to_numpy(dtype=float, na_value=np.nan)


def _warn_of_column(values: pd.Series, any_species: bool, thresholded: bool) -> None:
    """Warn of a column that suggests that not every chosen row is a detection."""
    name, key = values.name, name_key(values.name)
    if any_species and _SPECIES.search(key) and len(kinds := _distinct(values)) > 1:
        doubt(
            f"Records of {listing(sorted(kinds), 5)} in {name!r} were pooled. Choose one with "
            "species=NAME (--species NAME)."
        )
    if _AMOUNT.fullmatch(key) and any(map(_ZERO.fullmatch, _distinct(values))):
        doubt(
            f"Records with a zero in {name!r} were counted as detections. To leave them out, give "
            f"at_least={{{name!r}: 1}} (--at-least COLUMN=1), or choose rows with where (--where)."
        )
    varied = _SCORE.fullmatch(key) and len(_distinct(values)) > 1
    if not thresholded and (varied or (key == _PROBABILITY and (_numbers(values) < 0.5).any())):
        doubt(
            f"Records were counted whatever their {name!r}. Set a threshold, as in "
            f"at_least={{{name!r}: 0.8}} (--at-least COLUMN=0.8)."
        )


def shared_key(records: pd.DataFrame, deployments: pd.DataFrame, site: str) -> str:
    """For records that name no site, find the one column that identifies their deployments."""
    found = []
    for name, column in deployments.items():
        own = column.is_unique and match_column(records.columns, name)
        if own and (named := _distinct(records[own])) and named <= _distinct(column):
            found.append(name)
    if len(found) != 1:
        raise InputError(
            f"The records have no column {site!r} (the site). Their columns are "
            f"{listing(records.columns)}. Give the site one name in both tables, or name a column "
            "that they share with link=COLUMN (--link COLUMN)."
        )
    return found[0]


def match_keys(
    records: pd.DataFrame, deployments: pd.DataFrame, names: Iterable[str], notes: list[str]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Number the deployments' keys, and give each record the number of its own, or -1."""
    ours, theirs = [], []
    for name in names:
        texts = labels(deployments[name])
        own = labels(records[find_column(records.columns, name, "the link")])
        place = {text: at for at, text in enumerate(texts.categories) if text}
        loose = {spelling_key(text): at for text, at in place.items()}
        respelt = [t for t in own.categories if t not in place and spelling_key(t) in loose]
        if respelt and len(loose) == len(place):
            notes.append(f"Matched {listing(respelt, 5)} to {name!r}, ignoring case and accents.")
            place |= {text: loose[spelling_key(text)] for text in respelt}
        theirs.append(texts.codes)
        ours.append(np.array([place.get(text, -1) for text in own.categories], int)[own.codes])
    codes, known = pd.MultiIndex.from_arrays(theirs).factorize()
    return known.get_indexer(pd.MultiIndex.from_arrays(ours)), codes
