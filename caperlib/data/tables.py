"""Read a survey table as it was saved: text, a workbook, R's, MARK's, PRESENCE's or secr's."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from caperlib.data import limits
from caperlib.data.cells.column_types import Column, typed_table
from caperlib.data.cells.dates import ORDERS
from caperlib.data.cells.scalars import name_key, spelling_key
from caperlib.data.columns import as_names, label, listing, require_choice
from caperlib.data.formats.delimited import read_delimited, read_text
from caperlib.data.formats.grid import Grid, find_table
from caperlib.data.formats.programs import read_mark, read_presence, read_secr_file
from caperlib.data.formats.workbooks import read_workbook
from caperlib.data.messages import blame, doubt, first_row, keeps_doubts
from caperlib.data.reading import Reading, attach, derived
from caperlib.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
R_SUFFIXES = (".rds", ".rda", ".rdata")


@keeps_doubts
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    text: str | Sequence[str] = (),
    na: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    sep: str | None = None,
    header_row: int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    totals: str | None = None,
    spellings: str | None = None,
    header: bool = True,
    groups: int | None = None,
) -> pd.DataFrame:
    """Read text, xlsx, xls, ods, rds, rda, inp or pao. Give an option when a message asks for it.

    An ambiguous column stays text, and a model that uses it says what is ambiguous.
    What was skipped or assumed is listed in ``table.attrs["notes"]``.

    Args:
        sheet: a sheet's name or number (from 1), or the name of a table in an R file.
        text: columns to keep exactly as typed, where only an empty cell is missing.
        na: further spellings of missing, such as -999.
        encoding: the code page of a text file that is neither Unicode nor Windows-1252.
        sep: the separator of a text file.
        header_row: the row that holds the column names, counted from 1.
        decimal: "." or ",", which settles ``1,234``.
        dates: "dmy", "mdy" or "ymd", which settles ``03/04/2021``.
        totals: "drop" or "keep" rows that look like totals.
        spellings: "merge" or "keep" labels such as ``Pine`` and ``pine``.
        header: False if no row names the columns. They become ``column 1`` and so on.
        groups: how many frequencies follow each history in MARK's input.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "leks.csv")
    ...     _ = file.write_text("Spring counts\\nlek;wind;males\\n007;0,5;3\\n7;1,5;-\\n")
    ...     read_table(file)
       lek  wind  males
    0  007   0.5    3.0
    1    7   1.5    NaN
    """
    require_choice("decimal", decimal, ".", ",")
    require_choice("dates", dates, *ORDERS)
    require_choice("totals", totals, "drop", "keep")
    require_choice("spellings", spellings, "merge", "keep")
    if not isinstance(header, bool) or (header_row and not header):
        raise InputError("Give header=False for a file with no header, or header_row, from 1.")
    labels, notes = as_names(text), list[str]()
    with _opened(path) as (data, suffix):
        if groups is not None and suffix != ".inp":
            raise InputError("The groups option is for MARK's .inp files.")
        if suffix in R_SUFFIXES:
            from caperlib.data.formats.rfiles import read_frame  # rdata is slow to import.

            grid = read_frame(data, sheet)
        elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            grid = read_workbook(data, sheet, labels)
        elif data.startswith((b"\x1f\x8b", b"%PDF", b"\x89PNG", b"\xff\xd8\xff")):
            raise InputError("This is not a table of text. Unpack it, or save it as CSV or xlsx.")
        elif sheet is not None:
            raise InputError("A text file has no sheets. Leave out the sheet option.")
        elif suffix == ".inp":
            grid = read_mark(read_text(data, encoding, notes), groups)
        elif suffix == ".pao":
            grid = read_presence(read_text(data, encoding, notes))
        else:
            grid = read_delimited(read_text(data, encoding, notes), sep, header)
        grid.reading.notes[:0] = notes
        grid.reading.unnamed |= not header and grid.numbers is None
        grid.reading.file, grid.reading.date_order = Path(path).name, dates
        grid.reading.decimal, grid.reading.spellings = decimal, spellings
        return _typed(grid, header_row, totals, labels, as_names(na))


def read_secr(
    captures: str | os.PathLike[str],
    traps: str | os.PathLike[str],
    *,
    session: str | int | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read secr's capture file (in its trapID or XY form) and trap file, for `SpatialCapture`.

    Returns the detections (session, animal, occasion, detector) and the detectors (detector, x,
    y, and ``occasions`` if their usage is given). Covariates are ``cov1``, ``cov2`` and so on.
    A file of several sessions needs ``session``, since a model describes one.
    """
    tables = []
    fields = (["session", "animal", "occasion", "detector"], ["detector", "x", "y"])
    for path, names in zip((captures, traps), fields, strict=True):
        notes: list[str] = []
        with _opened(path) as (data, _):
            grid = read_secr_file(read_text(data, encoding, notes), names)
            grid.reading = Reading(notes=notes, decimal=".")
            tables.append(_typed(grid, None, None, [], []))
    found, detectors = tables
    sessions = found["session"].unique()
    if (len(sessions) > 1 or session is not None) and label(session) not in sessions:
        raise InputError(f"The sessions are {listing(sessions)}. Choose one with session=.")
    # NONE stands in for the animals of a session that caught nothing.
    kept = (found["animal"] != "NONE") & (session is None or found["session"] == label(session))
    note = f"Kept {kept.sum():,} of {len(found):,} rows: the captures of one session."
    found = derived(found[kept].reset_index(drop=True), found, kept, note)
    if (died := found["occasion"] < 0).any():
        doubt(f"{died.sum()} capture(s) ended in death, but the models take every animal as alive.")
        found = derived(found.assign(occasion=found["occasion"].abs()), found)
    if detectors["occasions"].isna().all():
        detectors = derived(detectors.drop(columns="occasions"), detectors)
    return _placed(found, detectors), detectors


def _placed(found: pd.DataFrame, detectors: pd.DataFrame) -> pd.DataFrame:
    """In the XY form, the fourth and fifth fields are the coordinates of a detector."""
    places = found.reindex(columns=["detector", "cov1"]).apply(pd.to_numeric, errors="coerce")
    known = detectors[["x", "y"]].apply(pd.to_numeric, errors="coerce").round(2)
    names = dict(zip(known.itertuples(index=False), detectors["detector"], strict=True))
    at = pd.Series(map(names.get, places.round(2).itertuples(index=False)), dtype=object)
    if not at.notna().mean() > 0.5:
        return found
    if at.isna().any():
        raise InputError(
            f"This is secr's XY form, but {first_row(found, at.isna())} is at no detector."
        )
    placed = found.assign(detector=at).drop(columns="cov1")
    placed.columns = found.columns[:-1]
    return derived(placed, found, None, "Read secr's XY form: detectors were found by x and y.")


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[bytes, str]]:
    """Give a file's bytes and suffix, and put its name before any message about them."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    with blame(file.name):
        if file.is_dir():
            raise InputError("This is a folder. Name a file in it.")
        try:
            size = file.stat().st_size
            limits.require_within(size, limits.FILE_BYTES, "bytes")
            with file.open("rb") as stream:
                data = stream.read(size or limits.FILE_BYTES + 1)  # A pipe reports no size.
        except OSError as error:
            raise InputError(f"Cannot open {file}: {error.strerror}.") from None
        limits.require_within(len(data), limits.FILE_BYTES, "bytes")
        if not data:
            raise InputError("The file is empty.")
        yield data, file.suffix.lower()


def _typed(
    grid: Grid, header_row: int | None, totals: str | None, text: list[str], na: list[str]
) -> pd.DataFrame:
    cells, rows = find_table(grid, header_row, totals, text)
    keys = {name_key(name) for name in [*text, *grid.labels]}
    columns = {name: Column(raw, na, as_text=name_key(name) in keys) for name, raw in cells.items()}
    table = typed_table(columns, grid.reading, grid.sep)
    for name in grid.factors.keys() & columns.keys():
        column, factor = columns[name], grid.factors[name]
        # The order of the levels sets the reference level. Levels such as Pine and pine stay text.
        distinct = {spelling_key(str(level)) for level in factor.categories}
        if len(distinct) == len(factor.categories) and not column.dates:
            labels = pd.Series(column.spread(column.cells)).astype(factor)
            table[name] = labels.cat.remove_unused_categories()
    return attach(table, grid.reading, rows=np.array(rows))
