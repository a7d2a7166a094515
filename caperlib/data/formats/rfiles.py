"""Read R's files without R: a data frame, a matrix or a list of them becomes rows of cells."""

import bz2
import gzip
import lzma
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.conversion import DEFAULT_CLASS_MAP, SimpleConverter

from caperlib.data import limits
from caperlib.data.cells.scalars import as_cell, clean
from caperlib.data.columns import listing, match_column
from caperlib.data.formats.grid import Grid
from caperlib.data.formats.header import Row, column_names
from caperlib.data.messages import SheetError, doubt, option
from caperlib.data.reading import Reading
from caperlib.errors import InputError

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
# Times with no zone get this rare alias of UTC, so that `read_frame` can recognise them.
NO_ZONE = "Etc/Universal"


def read_frame(data: bytes, name: str | int | None) -> Grid:
    """Return the cells of the named or only table."""
    try:
        for mark, packing in _PACKINGS.items():
            if data.startswith(mark):
                with packing.open(BytesIO(data)) as stream:
                    data = stream.read(limits.UNPACKED_BYTES + 1)
        limits.require_within(len(data), limits.UNPACKED_BYTES, "bytes in the unpacked file")
        content = read_r(data)
        is_workspace = data.startswith(b"RD")
        objects = dict(_walk(content if is_workspace else {"": content}))
    except InputError:
        raise
    except Exception as error:  # rdata has no error type of its own.
        raise InputError(
            "This R file is damaged, or holds more than data frames, arrays and lists. In R, save "
            "the data frame alone with saveRDS() or write.csv()."
        ) from error
    notes: list[str] = []
    paths = _choose(objects, name, notes)
    frame = objects[paths[0]]
    if len(paths) > 1 or not isinstance(frame, pd.DataFrame):
        frame = _side_by_side(objects, paths, notes)
    elif names := _labels(frame, 0):
        frame = frame if all(map(str.isdigit, names)) else frame.assign(row_names=names)
    limits.require_table_within(*frame.shape)
    header: Row = [clean(str(name)) for name in frame.columns]
    factors = {}
    for title, dtype in zip(column_names(header), frame.dtypes, strict=True):
        if isinstance(dtype, pd.CategoricalDtype):
            levels = dict.fromkeys(clean(str(level)) for level in dtype.categories)
            factors[title] = pd.CategoricalDtype(list(levels), dtype.ordered)
        elif str(getattr(dtype, "tz", "")) == NO_ZONE:
            doubt(
                f"The times in {title!r} name no time zone, so they are shown in UTC, and R may "
                f"have shown other hours and days. In R, set attr(x${title}, 'tzone') and save."
            )
    rows = [list(map(as_cell, row)) for row in frame.astype(object).to_numpy()]
    return Grid([header, *rows], Reading(notes=notes), "", range(1, len(rows) + 1), [], factors)


def _walk(content: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every object under its path as R spells it, such as ``data$det.covs$day``."""
    for key, value in content.items() if isinstance(content, dict) else enumerate(content, 1):
        yield f"{prefix}{key}", value
        if isinstance(value, dict | list):
            yield from _walk(value, f"{prefix}{key}$".lstrip("$"))


def _parts(objects: dict[str, Any], path: str) -> list[str]:
    """The frames, arrays and vectors at or inside a path."""
    inside = [p for p in objects if not path or p == path or p.startswith(f"{path}$")]
    return [p for p in inside if getattr(objects[p], "ndim", 0)]


def _choose(objects: dict[str, Any], name: str | int | None, notes: list[str]) -> list[str]:
    """Return the paths that the user named, or else that of the only table or list of arrays."""
    tables = [path for path, value in objects.items() if getattr(value, "ndim", 0) > 1]
    frames = [path for path in tables if isinstance(objects[path], pd.DataFrame)]
    if not tables:
        raise InputError("This R file holds no data frame or matrix, not even in a list.")
    if tables == [""]:
        return tables
    if name is None:
        outer = [path for path in objects if "$" not in path]
        outer = [""] if "" in objects else [p for p in outer if set(_parts(objects, p)) & {*tables}]
        top = [path for path in frames if "$" not in path]
        # The arrays in a list are joined. A data frame beside them wins, unless they include y.
        if len(outer) == 1 and frames != tables and (not top or _is_survey(objects)):
            return outer
        frames = top or (frames if frames == tables else [])
        if len(frames) == 1:
            if others := [path for path in tables if path not in frames]:
                notes.append(f"Read the data frame {frames[0]!r}, and not {listing(others)}.")
            return frames
    else:
        wanted = [name] if name in objects else str(name).split("+")
        found = [
            [own] if own in objects else [p for p in objects if p.endswith(f"${own}")]
            for own in wanted
        ]
        if all(len(own) == 1 and _parts(objects, own[0]) for own in found):
            return [own[0] for own in found]
    raise SheetError(
        f"The tables in this R file are {listing(tables)}. Choose one, as in "
        f"{option('sheet', tables[0])}, or several with the same rows, joined by '+'."
    )


def _is_survey(objects: dict[str, Any]) -> bool:
    """Whether a list holds the responses as an array y, and data frames only of its sites."""
    y: Any = objects.get("y")
    frames = [own for own in objects.values() if isinstance(own, pd.DataFrame)]
    return getattr(y, "ndim", 0) > 1 and all(
        len(own) in y.shape[:2] and (own is y or "y" not in own) for own in frames
    )


def _side_by_side(objects: dict[str, Any], paths: list[str], notes: list[str]) -> pd.DataFrame:
    """Join parts that have a row per site. An axis of species gives a row per site and species."""
    parts = {part: objects[part] for path in paths for part in _parts(objects, path)}
    limits.require_within(sum(part.size for part in parts.values()), limits.CELLS, "cells")
    heights = Counter(len(part) for part in parts.values() if part.ndim == 2)
    heights = heights or Counter(len(part) for part in parts.values() if part.ndim == 1)
    if not heights and len(parts) == 1:
        raise InputError(
            "Nothing beside this array shows which of its axes are the sites. In R, put it in a "
            "list with a data frame of the sites."
        )
    sites = heights.most_common(1)[0][0] if heights else len(next(iter(parts.values())))
    columns, left_out = [], []
    species: list[str] = []
    names: list[str] = []
    for path, part in parts.items():
        stem = re.split(r"[$.](?=y$)|\$", path)[-1] or "y"
        by_species = (
            part.ndim > 2 and part.shape[1] == sites and (len(part) != sites or stem == "y")
        )
        if by_species and len(part) == sites:
            raise InputError(f"Either of the first two axes of {path!r} could be the sites.")
        if not part.size or (len(part) != sites and not (by_species and not species)):
            left_out.append(path)
            continue
        own = _labels(part, int(by_species))
        if own != names and sorted(own) == sorted(names):
            raise InputError(f"{path!r} lists the sites in another order than the rest. Sort it.")
        names = names or own
        if by_species:
            species = _labels(part, 0) or [str(at + 1) for at in range(len(part))]
        # A matrix in an inner list, as in det.covs, is one variable with a column per visit.
        inner = not {path, path.rpartition("$")[0]} & {*paths} and "$" in path
        columns.append(_as_columns(part, stem, by_species, inner or stem == "y"))
    if not columns:
        raise InputError("The arrays in this R file are empty.")
    rows = sites * max(len(species), 1)
    limits.require_table_within(rows, sum(own.shape[1] for own in columns))
    if not any(match_column(own.columns, "site") for own in columns):
        columns.insert(0, pd.DataFrame({"site": names or range(1, sites + 1)}))
    if species:
        columns.insert(0, pd.DataFrame({"species": np.repeat(species, sites)}))
    if len(parts) > 1:
        joined = listing(path for path in parts if path not in left_out)
        notes.append(f"Joined {joined} by position, as {sites:,} sites.")
    if left_out:
        notes.append(f"Left out {listing(left_out)}: not one row for each site.")
    tiled = [own.iloc[np.arange(rows) % len(own)].reset_index(drop=True) for own in columns]
    return pd.concat(tiled, axis=1)


def _as_columns(part: Any, stem: str, by_species: bool, numbered: bool) -> pd.DataFrame:
    if part.ndim == 1:
        return pd.DataFrame({stem: part})
    shape = part.shape[1 + by_species :]
    names = _labels(part, 1) if part.ndim == 2 and not numbered else []
    if not names or len(set(names)) < len(names) or all(map(str.isdigit, names)):
        names = [".".join([stem, *(str(at + 1) for at in cell)]) for cell in np.ndindex(shape)]
    if isinstance(part, pd.DataFrame):
        return part.set_axis(names, axis=1)
    cells = np.ma.asarray(getattr(part, "values", part)).reshape(-1, len(names))
    return pd.DataFrame(cells.tolist(), columns=names)  # A masked NA becomes None.


def _labels(part: Any, axis: int) -> list[str]:
    """R's names along an axis, if it has any."""
    if isinstance(part, pd.DataFrame):
        labels = [] if part.axes[axis].dtype.kind in "iuf" else part.axes[axis]
    else:
        labels = part.indexes.get(part.dims[axis], []) if hasattr(part, "dims") else []
    return [str(label) for label in labels]


def read_r(source: Path | bytes, keep_attributes: tuple[str, ...] = ()) -> Any:
    """Return the object in an ``.rds`` file, or a dictionary of those in an ``.rda`` file.

    An object of a class named in ``keep_attributes`` becomes a dictionary of its attributes,
    with the object itself under ``"value"``.
    """
    classes: dict[Any, Any] = {**DEFAULT_CLASS_MAP, "data.frame": _frame, "Date": _dates}
    classes |= {"POSIXct": _times, "POSIXlt": _clock_times, "hms": _times_of_day}
    classes.update(dict.fromkeys(keep_attributes, _with_attributes))
    with warnings.catch_warnings():
        # rdata warns of every class that it returns as a plain list or array.
        warnings.simplefilter("ignore")
        data = source.read_bytes() if isinstance(source, Path) else source
        return _Converter(classes).convert(rdata.parser.parse_data(data))


class _Converter(SimpleConverter):
    def _convert_next(self, data: Any) -> Any:
        """Pass over functions, which hold no data and which rdata cannot always convert."""
        is_function = hasattr(data, "info") and data.info.type.name == "CLO"
        return None if is_function else super()._convert_next(data)


def _frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """Convert a data frame, splitting any column that is a matrix, as ``scale()`` makes it."""
    flat: dict[Any, Any] = {}
    for name, own in columns.items() if isinstance(columns, dict) else enumerate(columns):
        parts = np.ma.asarray(own).T if getattr(own, "ndim", 1) == 2 else [own]
        flat |= {f"{name}.{k}" if len(parts) > 1 else name: x for k, x in enumerate(parts, 1)}
    return DEFAULT_CLASS_MAP["data.frame"](flat, attributes)


def _with_attributes(value: Any, attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"value": value, **attributes}


def _dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(pd.Series(days, dtype=float), unit="D").to_numpy()


def _times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(pd.Series(seconds, dtype=float), unit="s", utc=True)
    return times.dt.tz_convert(str(attributes.get("tzone", [""])[0]) or NO_ZONE).array


def _clock_times(fields: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    names = {"mon": "month", "mday": "day", "hour": "hour", "min": "minute", "sec": "second"}
    parts = pd.DataFrame({names.get(k, k): fields[k] for k in ["year", *names]}, dtype=float)
    return pd.to_datetime(parts + [1900, 1, 0, 0, 0, 0], errors="coerce").to_numpy()


def _times_of_day(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    times = pd.to_datetime(pd.Series(seconds, dtype=float), unit="s")
    return times.dt.strftime("%H:%M:%S").astype("string").array
