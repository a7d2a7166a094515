"""Read one cell: a blank, a number, yes or no, or a label."""

import re
import unicodedata
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "missing", "no data"]
    + [".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"]
)
# Words that can only mean yes or no, as spreadsheets in several languages write them.
TRUTH = dict.fromkeys(["yes", "true", "vrai", "wahr", "verdadero"], 1.0) | dict.fromkeys(
    ["no", "false", "faux", "falsch", "falso"], 0.0
)
# In a covariate these could be labels (F for female), so only a detection is read this way.
DETECTIONS = (
    TRUTH
    | dict.fromkeys(["y", "t", "present", "detected", "oui", "ja", "si", "sí"], 1.0)
    | dict.fromkeys(["n", "f", "absent", "not detected", "non", "nein"], 0.0)
)

_INVISIBLE = re.compile("[\x00\x1a\u200b\u2060\ufeff]")
_ODD_SPACE = re.compile("[\xa0\u2007\u2009\u202f]")
# An apostrophe marks a formula or digits as text, in a spreadsheet and in write_table.
_MARKED_AS_TEXT = re.compile(r"'+[=+\-@]|'[\d.\-]+$")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:([.,])(\d+))?", re.ASCII)


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma."""

    with_point: float
    with_comma: float
    proves: str = ""  # The decimal mark, where the spelling leaves no doubt.
    doubts: str = ""  # The mark in 1,234 or 1.234, which may separate thousands.


def clean(text: str) -> str:
    """Remove invisible characters and outer spaces, and give each accent one encoding."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text)))
    text = text.strip()
    return text[1:] if text[:1] == "'" and _MARKED_AS_TEXT.match(text) else text


def as_cell(value: Any) -> object:
    """Turn a value from a workbook, R or pandas into a cell: text, a number or a datetime."""
    if isinstance(value, str) or not pd.api.types.is_scalar(value):
        return clean(str(value))
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | float | np.integer | np.floating):
        return int(value) if abs(float(value)) < 2**63 and value % 1 == 0 else float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, time):
        return value.isoformat("seconds")
    if isinstance(value, date):
        return datetime.combine(value, value.timetz() if isinstance(value, datetime) else time())
    return clean(str(value))


def is_missing(cell: object) -> bool:
    """Say whether a cleaned cell is blank or a usual spelling of missing."""
    return isinstance(cell, str) and cell.casefold() in MISSING


def number(cell: object) -> Number | None:
    """Read a number in any common spelling.

    >>> number("1.234,5").with_comma, number("1,234")[:2]
    (1234.5, (1234.0, 1.234))
    """
    if isinstance(cell, int | float):
        return Number(float(cell), float(cell))
    if not isinstance(cell, str):
        return None
    text = cell
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    if _PLAIN.fullmatch(text):
        value = float(text.replace(",", "."))
        mark = "." if "." in text else "," if "," in text else ""
        if not (mark and _EITHER.fullmatch(text)):
            return Number(value, value, proves=mark)
        whole = float(text.replace(mark, ""))
        return Number(*((value, whole) if mark == "." else (whole, value)), doubts=mark)
    match = _GROUPED.fullmatch(text)
    if not match or match[2] == match[3]:
        return None
    value = float(f"{match[1].replace(match[2], '')}.{match[4] or 0}")
    return Number(value, value, proves=match[3] or {",": ".", ".": ","}.get(match[2], ""))


def spelling_key(label: str) -> str:
    """Reduce a label so that two ways of typing it compare equal.

    >>> spelling_key("Scots  Pine.") == spelling_key("scots pine")
    True
    """
    if not label.isascii():
        label = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label))
    return " ".join(label.casefold().split()).rstrip(".")


def as_headed(name: object) -> str:
    """Remove the ``(column 3)`` that `read_table` adds to a repeated header."""
    return re.sub(r" \(column \d+\)$", "", str(name))


def name_key(name: object) -> str:
    """Reduce a column name so that ``Wind speed``, ``wind_speed`` and ``wind.speed`` agree."""
    return spelling_key(re.sub(r"[._]", " ", clean(str(name)).lstrip("#")))
