"""``caperlib assign``: a simulated survey for each student, and a key that is kept apart."""

import hashlib
import json
import os
import re
import tempfile
import unicodedata
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer

from caperlib import __version__
from caperlib.errors import CaperlibWarning, InputError
from caperlib.families import FAMILIES

# Raise it with any change that gives a student other data from the same seed.
FORMAT = 1
SITE_COVARIATES = ("forest", "elevation")


class Task(NamedTuple):
    """A family's state and response, and the ranges from which each student's truth is drawn."""

    state: str
    response: str
    ranges: dict[str, tuple[float, float]]
    slope: tuple[float, float]
    seasons: int = 1


_SEEN = {"occupancy": (0.35, 0.65), "detection": (0.3, 0.5)}
_TURNOVER = {"colonization": (0.1, 0.3), "extinction": (0.1, 0.3)}
TASKS = {
    "occupancy": Task("occupancy", "detected", _SEEN, (0.7, 1.2)),
    "nmixture": Task(
        "abundance", "count", {"abundance": (2, 6), "detection": (0.35, 0.6)}, (0.3, 0.6)
    ),
    "dynamic-occupancy": Task("occupancy", "detected", _SEEN | _TURNOVER, (0.7, 1.2), seasons=5),
}


def assign(
    roster: Annotated[Path, typer.Argument(help="A table with a row per student.")],
    seed: Annotated[
        str, typer.Option(help="A number or phrase that students cannot guess.", metavar="TEXT")
    ],
    out: Annotated[Path, typer.Option(help="A new folder for the surveys.", metavar="DIR")],
    key: Annotated[Path, typer.Option(help="A new folder for the answers.", metavar="DIR")],
    family: Annotated[
        Literal["occupancy", "nmixture", "dynamic-occupancy"], typer.Option(help="The model.")
    ] = "occupancy",
    column: Annotated[
        str, typer.Option("--column", help="Names or numbers of students.", metavar="COLUMN")
    ] = "student",
    sites: Annotated[int, typer.Option(help="Sites.", metavar="N", min=30, max=10_000)] = 200,
    visits: Annotated[int, typer.Option(help="Visits a season.", metavar="N", min=2, max=30)] = 4,
    encoding: Annotated[
        str | None, typer.Option(help="The roster's code page, such as cp1251.", metavar="NAME")
    ] = None,
) -> None:
    """Give each student a simulated survey of their own, and write the key for marking.

    A student's survey depends on the seed, the name and the options, not on the rest of the roster.
    """
    import pandas as pd

    from caperlib.data.writing import write_table

    if not seed.strip():
        raise InputError("--seed is blank. Give a number or a phrase that students cannot guess.")
    students = read_roster(roster, column, encoding)
    task = TASKS[family]
    settings = {"format": FORMAT, "seed": seed, "family": family, "sites": sites, "visits": visits}
    try:
        out, key = _new_and_apart(out, key)
        with _beside(out) as for_out, _beside(key) as for_key:
            surveys, answers, rows = Path(for_out, "new"), Path(for_key, "new"), []
            for student in students:
                table, truth = simulate(student, settings)
                write_table(table, surveys / file_name(student))
                own = mark(family, table, truth)
                rows += [{"student": student, "file": file_name(student), **row} for row in own]
            write_table(pd.DataFrame(rows), answers / "key.csv")
            record = settings | {"formulas": _formulas(task), "caperlib": __version__}
            (answers / "settings.json").write_text(json.dumps(record, indent=2), encoding="utf-8")
            # The key goes first, so that an interruption never leaves surveys without one.
            answers.rename(key)
            surveys.rename(out)
    except OSError as error:
        raise InputError(f"Cannot write {out} and {key}: {error.strerror or error}.") from None
    if doubtful := {row["student"] for row in rows if row["warning"]}:
        typer.echo(
            f"Warning: the fits of {len(doubtful)} survey(s) have a warning, which is in the key. "
            "More --sites or --visits make that rarer.",
            err=True,
        )
    typer.echo(f"Wrote {len(students)} simulated survey(s) in {out}. Keep {key} to yourself.")


def read_roster(path: Path, column: str, encoding: str | None) -> list[str]:
    """The students, as typed: ``007``, ``NA`` and ``Total`` are names like any other."""
    from caperlib.data.columns import find_column
    from caperlib.data.tables import read_table

    names = _plain_list(path, column, encoding)
    if not names:
        table = read_table(path, text=column, totals="keep", spellings="keep", encoding=encoding)
        for note in table.attrs["notes"]:
            typer.echo(note, err=True)
        own = table[find_column(table.columns, column, "for --column")]
        if own.isna().any():
            raise InputError(f"{path.name}: {own.isna().sum()} row(s) have a blank {column!r}.")
        names = list(own)
    seen = set()
    for name in names:
        if _identity(name) in seen:
            raise InputError(
                f"{path.name}: {name!r} is listed twice. Give --column a column that tells "
                "students apart, such as their numbers."
            )
        seen.add(_identity(name))
    return names


def _plain_list(path: Path, column: str, encoding: str | None) -> list[str]:
    """The names in a text file of one column. A name may hold spaces and commas."""
    from caperlib.data import limits
    from caperlib.data.cells.scalars import name_key
    from caperlib.data.formats.delimited import read_delimited, read_text

    path, notes = path.expanduser(), list[str]()
    # The general reader explains whatever is wrong with any other file.
    with suppress(OSError, InputError):
        if path.is_file() and path.stat().st_size <= limits.FILE_BYTES:
            grid = read_delimited(read_text(path.read_bytes(), encoding, notes), "tab", True)
            cells = [str(row[0]) for row in grid.rows if any(row)]
            one_column = cells and max(map(len, grid.rows)) == 1
            if one_column and name_key(cells[0]) == name_key(column):
                for note in notes + grid.reading.notes:
                    typer.echo(note, err=True)
                return cells[1:]
    return []


def file_name(student: str) -> str:
    """A name that is safe on every system, and differs between students.

    >>> file_name("Zoë O'Neil")[:11], len(file_name("../"))
    ('zoe-o-neil-', 20)
    """
    plain = unicodedata.normalize("NFKD", _identity(student)).encode("ascii", "ignore").decode()
    stem = "-".join(re.findall("[a-z0-9]+", plain))[:40] or "student"
    return f"{stem}-{_digest(_identity(student))[:8]}.csv"


def simulate(student: str, settings: dict[str, Any]) -> tuple[Any, dict[tuple[str, str], float]]:
    """A student's table, and the truth by part and term. One site covariate has no effect."""
    import numpy as np
    from scipy.special import logit

    task, sites = TASKS[settings["family"]], settings["sites"]
    rng = np.random.default_rng(int(_digest([settings, _identity(student)]), 16))
    values = {part: rng.uniform(*limits) for part, limits in task.ranges.items()}
    slope, wind = rng.choice([-1, 1]) * rng.uniform(*task.slope), -rng.uniform(0.3, 0.8)
    active, idle = map(str, rng.permutation(SITE_COVARIATES))
    seasons = {"seasons": task.seasons} if task.seasons > 1 else {}
    table, known = _model(settings["family"]).simulate(
        sites, settings["visits"], **seasons, **values, habitat_effect=slope, wind_effect=wind,
        skipped=0.1, seed=rng,
    )  # fmt: skip
    table = table.rename(columns={"habitat": active})
    table[idle] = rng.normal(size=sites)[table["site"] - 1]
    # In a fixed order, or the columns would show which covariate matters.
    order = ["site", "season", "visit", task.response, *SITE_COVARIATES, "wind"]
    table = table.filter(order).round(3).astype({task.response: "Int64"})
    truth = {
        (part, "Intercept"): np.log(value) if part == "abundance" else logit(value)
        for part, value in values.items()
    }
    truth |= {(task.state, active): slope, (task.state, idle): 0.0, ("detection", "wind"): wind}
    visited = table.assign(made=table[task.response].notna()).groupby("site")["made"].any()
    last = known["state"].reshape(sites, -1)[visited.to_numpy(), -1]
    return table, truth | {("total", "corrected"): last.sum()}


def mark(family: str, table: Any, truth: dict[tuple[str, str], float]) -> list[dict[str, Any]]:
    """The key's rows: each true value, beside its maximum-likelihood estimate."""
    task = TASKS[family]
    season = {"season": "season"} if task.seasons > 1 else {}
    with warnings.catch_warnings(action="ignore", category=CaperlibWarning):
        model = _model(family)(
            table, site="site", response=task.response, **season, **_formulas(task)
        )
        fit = model.fit_ml()
        total = fit.latent(seed=1).totals().iloc[-1]
    numbers = ["estimate", "se", "lower", "upper"]
    found = {(row["part"], row["term"]): row[numbers] for _, row in fit.summary().iterrows()}
    found["total", "corrected"] = total[numbers]
    rows = [
        {"part": part, "term": term, "truth": truth[part, term], **own.astype(float)}
        for (part, term), own in found.items()
    ]
    last = table[table["season"] == task.seasons] if season else table
    naive = float(last.groupby("site")[task.response].max().sum())
    rows.append({"part": "total", "term": "naive", "truth": rows[-1]["truth"], "estimate": naive})
    return [row | {"warning": " ".join(fit.warnings)} for row in rows]


def _formulas(task: Task) -> dict[str, str]:
    return {task.state: "~ " + " + ".join(SITE_COVARIATES), "detection": "~ wind"}


def _model(command: str) -> Any:
    return next(family.model for family in FAMILIES.values() if family.command == command)


def _identity(student: str) -> str:
    """Capitals and spacing change between exports of one roster; the student's data must not."""
    return " ".join(unicodedata.normalize("NFC", student.casefold()).split())


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _new_and_apart(out: Path, key: Path) -> tuple[Path, Path]:
    out, key = out.expanduser(), key.expanduser()
    for folder in (out, key):
        if os.path.lexists(folder):
            raise InputError(f"{folder} already exists. Name a new folder; none is ever replaced.")
    # Windows and macOS take Week3 and week3 for one folder.
    first, second = (Path(os.path.realpath(folder).casefold()) for folder in (out, key))
    if first.is_relative_to(second) or second.is_relative_to(first):
        raise InputError("--out and --key must lie apart, or students would get the key too.")
    return out, key


def _beside(folder: Path) -> tempfile.TemporaryDirectory[str]:
    folder.parent.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix=".caperlib-", dir=folder.parent)
