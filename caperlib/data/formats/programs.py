"""The input files of MARK, PRESENCE and secr, as rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import accumulate

import pandas as pd

from caperlib.data import limits
from caperlib.data.cells.scalars import clean, number
from caperlib.data.formats.grid import Grid
from caperlib.data.formats.header import Row
from caperlib.data.messages import OptionError, doubt, option, show
from caperlib.data.reading import Reading
from caperlib.errors import InputError

_COMMENT = re.compile(r"/\*(.*?)(\*/|\Z)", re.DOTALL)
_WHOLE = re.compile(r"[+-]?\d{1,9}(\.0*)?", re.ASCII)
_SEASONS = re.compile(r"(\d{1,9}(?: *, *\d{1,9})*)[ ,]*(?:; *(\d{1,9}))?", re.ASCII)


def read_mark(text: str, groups: int | None) -> Grid:
    """Read records of a history, a frequency for each group and covariates, ended by ``;``."""
    records, lines, labels, remarks = _mark_records(text)
    limits.require_table_within(len(records), len(records[0]))
    for record, line in zip(records, lines, strict=True):
        if len(record) < 2 or len(record) != len(records[0]) or not _WHOLE.fullmatch(record[1]):
            raise InputError(
                f"Line {line} has {show(' '.join(record))}. Every record needs a history, a whole "
                "frequency for each group, the same covariates as the others, and then ';'."
            )
    groups = _mark_groups(records, groups, remarks)
    covariates = [f"cov{at}" for at in range(1, len(records[0]) - groups)]
    rows: list[Row] = []
    numbers = []
    for (history, *values), line, label in zip(records, lines, labels, strict=True):
        for group in [at for at in range(groups) if float(values[at])] or [0]:
            rows.append([label, history, values[group], group + 1, *values[groups:]])
            numbers.append(line)
    names = [row[0] for row in rows]
    first = "site" if all(names) and len(set(names)) == len(names) else "label"
    rows.insert(0, [first, "history", "freq", "group", *covariates])
    if groups == 1:
        rows = [row[:3] + row[4:] for row in rows]
    if not any(names):
        rows = [row[1:] for row in rows]
    note = f"Read {len(records):,} histories" + (f" in {groups} groups" if groups > 1 else "")
    notes = [f"{note}, with the covariates {', '.join(covariates)}." if covariates else f"{note}."]
    reading = Reading(notes=notes, unnamed=True, frequency="freq", site_columns=covariates)
    factors = {"group": pd.CategoricalDtype(range(1, groups + 1))}
    return Grid(rows, reading, "", numbers, [first, "history"], factors)


def _mark_records(text: str) -> tuple[list[list[str]], list[int], list[str], str]:
    """The fields of each record, its line, the comment on that line, and all the comments."""
    comments: dict[int, str] = {}
    line, start = 1, 0
    for comment in _COMMENT.finditer(text):
        line, start = line + text.count("\n", start, comment.start()), comment.start()
        if not comment[2]:
            raise InputError(f"Line {line} opens a comment with /* that no */ closes.")
        if "\n" not in comment[0]:
            comments.setdefault(line, clean(comment[1]))
    remarks = "\n".join(comment[1] for comment in _COMMENT.finditer(text))
    text = _COMMENT.sub(lambda own: " " + "\n" * own[0].count("\n"), text).replace("\x1a", "")
    limits.require_table_within(text.count(";"), 1)
    *closed, rest = text.split(";")
    if rest.strip() or not text.strip("; \t\n"):
        raise InputError("MARK's input ends every record with ';', and the last has none.")
    records, lines, line = [], [], 1
    for piece in closed:
        if fields := piece.split(maxsplit=limits.COLUMNS):
            records.append(fields)
            lines.append(line + piece.count("\n", 0, piece.index(fields[0])))
        line += piece.count("\n")
    if not records:
        raise InputError("The file holds no record.")
    return records, lines, [comments.get(line, "") for line in lines], remarks


def _mark_groups(records: list[list[str]], groups: int | None, remarks: str) -> int:
    """How many of the numbers after a history are frequencies. The format does not say."""
    columns = list(zip(*records, strict=True))[1:]
    whole = [all(map(_WHOLE.fullmatch, column)) for column in columns]
    most = [*whole, False].index(False)
    if groups is not None:
        if not 1 <= groups <= most:
            raise InputError(f"groups must be from 1 to {most}, the columns of whole numbers.")
        return groups
    if most == 1:
        return 1
    # Where each record is one individual, the frequencies are a single 1 among zeros.
    sums = zip(*(accumulate(abs(float(x)) for x in r[1 : most + 1]) for r in records), strict=True)
    single = [count for count, totals in enumerate(sums, 1) if set(totals) == {1}]
    # A comment is free text. "7 occasions, 2 groups" is good evidence; "2 groups of people" is not.
    stated = re.search(r"\b(\d{1,4}) +groups?\b( +[a-z])?", remarks, re.IGNORECASE)
    said = [int(stated[1])] if stated and 1 <= int(stated[1]) <= most else []
    clear = bool(stated and said and not stated[2])
    if not (choices := said if clear else single[-1:] + said):
        raise OptionError(
            f"Each history is followed by {most} whole numbers, which may be the frequencies of "
            f"groups or covariates. Say how many groups there are, as in {option('groups', most)}."
        )
    agreed = choices[0] in single and choices[0] in (most, *said)
    if not (agreed or (clear and not single)):
        doubt(
            f"Took {choices[0]} of the {most} whole numbers after each history as frequencies, "
            f"and the rest as covariates. Settle it with {option('groups', choices[0])}."
        )
    return choices[0]


def read_presence(text: str) -> Grid:
    """Read the blocks of a project: detections, covariates of sites and surveys, seasons, names."""
    lines = [(at, line) for at, line in enumerate(text.split("\n"), 1) if clean(line)]
    rest = iter(lines)
    sites, surveys = _counts(rest, "the numbers of sites and surveys", 2)
    limits.require_table_within(sites, surveys)
    if not sites or not surveys:
        raise InputError("The project has no sites or no surveys.")
    detections = _block(rest, "the detections", sites, (surveys, surveys + 1))
    covariates: list[tuple[str, bool, list[list[str]]]] = []
    for kind, width in (("site", 1), ("survey", surveys)):
        for _ in range(_counts(rest, f"the number of {kind} covariates", 1)[0]):
            name = clean(_next(rest, f"the name of a {kind} covariate")[1])
            block = _block(rest, f"the covariate {show(name)}", sites, (width,))
            covariates.append((name, kind == "survey", block))
    at, seasons = next(rest, (0, str(surveys)))
    occasions, after = _occasions(at, seasons, surveys), list(rest)
    # A title comes before the names of the sites and of the surveys, but it may be blank.
    untitled = bool(after) and after[0][0] > at + 1 and len(after) in (sites, sites + surveys)
    names = [clean(line) for _, line in after][0 if untitled else 1 :][:sites]
    notes = []
    if len(set(names)) < sites or names[:1] == ["1-1"]:
        names = [str(at + 1) for at in range(sites)]
        notes.append("The sites have no names of their own, so they were numbered.")
    header: Row = ["site", *(f"y.{occasion}" for occasion in occasions)]
    frequency = "freq" if len(detections[0]) > surveys else False
    header += ["freq"] if frequency else []
    rows: list[Row] = [[name, *row] for name, row in zip(names, detections, strict=True)]
    for name, by_survey, block in covariates:
        header += [f"{name}.{occasion}" for occasion in occasions] if by_survey else [name]
        for row, cells in zip(rows, block, strict=True):
            row += cells
    numbers = [at for at, _ in lines[1 : sites + 1]]
    of_sites = [name for name, by_survey, _ in covariates if not by_survey]
    reading = Reading(notes=notes, unnamed=True, frequency=frequency, site_columns=of_sites)
    return Grid([header, *rows], reading, numbers=numbers, labels=["site"])


def _next(lines: Iterator[tuple[int, str]], what: str) -> tuple[int, str]:
    if (line := next(lines, None)) is None:
        raise InputError(f"This PRESENCE project ends before {what}.")
    return line


def _counts(lines: Iterator[tuple[int, str]], what: str, size: int) -> list[int]:
    at, line = _next(lines, what)
    fields = line.replace(",", " ").split()
    if len(fields) != size or not all(re.fullmatch("[0-9]{1,9}", field) for field in fields):
        raise InputError(f"Line {at} should give {what}, but has {show(line)}.")
    return list(map(int, fields))


def _block(
    lines: Iterator[tuple[int, str]], what: str, height: int, widths: tuple[int, ...]
) -> list[list[str]]:
    rows = []
    for _ in range(height):
        at, line = _next(lines, f"the end of {what}")
        tabbed = "\t" in line or widths == (1,)
        row = [clean(cell) for cell in (line.rstrip().split("\t") if tabbed else line.split())]
        if len(row) not in widths:
            raise InputError(f"Line {at}, in {what}, has {len(row)} cells and needs {widths[0]}.")
        widths = (len(row),)
        rows.append(row)
    return rows


def _occasions(at: int, line: str, surveys: int) -> list[str]:
    """Number the surveys from a line such as ``8,8,8`` or ``3;1``: per season, then methods."""
    match = _SEASONS.fullmatch(clean(line))
    sizes = [int(size) for size in match[1].split(",")] if match else []
    if len(sizes) == 1 and sizes[0]:
        sizes *= surveys // sizes[0]
    if not match or sum(sizes) != surveys or 0 in sizes:
        raise InputError(
            f"Line {at} should divide the {surveys} surveys among seasons, but has {show(line)}."
        )
    if int(match[2] or 1) > 1:
        doubt(f"The project has {match[2]} methods per survey. Each was read as its own visit.")
    if len(sizes) == 1:
        return [str(visit + 1) for visit in range(surveys)]
    return [f"{t + 1}.{visit + 1}" for t, size in enumerate(sizes) for visit in range(size)]


def read_secr_file(text: str, names: list[str]) -> Grid:
    """Read fields by position. In a trap file, usage follows them, and covariates follow ``/``."""
    rows: list[Row] = []
    numbers: list[int] = []
    is_traps = "x" in names
    for at, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0]
        line, _, after = line.partition("/") if is_traps else (line, "", "")
        fields, extra = _fields(line, len(names)), _fields(after, 2)
        if is_traps:  # Usage may follow y after a space, whatever the separator.
            fields[2:] = " ".join(fields[2:]).split()
        if not fields or (not rows and len(fields) > 2 and not number(fields[2])):
            if any(map(number, fields[: len(names)])):
                doubt(f"Line {at}, {show(line)}, was skipped as a header. If it is data, fix it.")
            continue  # The third field is a number in both files, so that was a header.
        if len(fields) < len(names) or not number(fields[2]):
            raise InputError(f"Line {at} should give {', '.join(names)}, but has {show(line)}.")
        row: Row = [*fields, *extra]
        if is_traps:
            row[3 : len(fields)] = [_usage(fields[3:], at)]
        if rows and len(row) != len(rows[0]):
            raise InputError(f"Line {at} has more or fewer fields than line {numbers[0]}.")
        limits.require_table_within(len(rows), len(row))
        rows.append(row)
        numbers.append(at)
    if not rows:
        raise InputError("The file has no rows of data.")
    header: Row = [*names, "occasions"] if is_traps else [*names]
    header += [f"cov{at + 1}" for at in range(len(rows[0]) - len(header))]
    return Grid([header, *rows], numbers=numbers, labels=["session", "animal", "detector"])


def _fields(line: str, least: int) -> list[str]:
    """As in secr, a label may hold spaces where something else separates the fields."""
    for sep in ",;\t":
        cells = next(csv.reader([line[:10_000]], delimiter=sep, skipinitialspace=True), [])
        if len(fields := list(filter(None, map(clean, cells)))) >= least:
            return fields
    return [clean(cell).strip('"') for cell in re.findall(r'"[^"]*"|[^\s,;]+', line)]


def _usage(fields: list[str], line: int) -> object:
    """The number of occasions on which a detector was set, from ``1101`` or ``1 1 0 1``."""
    if not re.fullmatch("[01]*", usage := "".join(fields)):
        raise InputError(
            f"Line {line} has the usage {show(' '.join(fields))}. Only 0 or 1 for each occasion is "
            "read; covariates must follow a '/'."
        )
    return usage.count("1") if usage else ""
