"""What ``caperlib fit`` does after fitting: ranking, averaging, totals, trends and power."""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from caperlib.cli.flags import Flags
from caperlib.cli.results import Outcome
from caperlib.core.family import Family
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import find_column, listing
from caperlib.data.messages import doubt
from caperlib.data.tables import read_table
from caperlib.errors import InputError
from caperlib.results.averaging import average
from caperlib.results.comparison import compare
from caperlib.results.power import power
from caperlib.results.region import read_area

HECTARES = {"ha": 1.0, "km2": 100.0, "m2": 1e-4, "acre": 0.40468564224}
_CHOICES = ("mixture", "curve", "dynamics")
_SETTING = re.compile(r"\s*([\w-]+)\s*([~=])(.*)", re.S)
_NAMED = re.compile(r"([^~=:]+):(.*)", re.S)


def candidates(family: Family, models: list[str], shared: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of each ``--model``, by name. What one leaves out comes from ``shared``."""
    formulas = [name for name, own in family.options.items() if own.metavar == "FORMULA"]
    choices = {name: own.choices for name, own in family.options.items() if name in _CHOICES}
    found: dict[str, Any] = {}
    for text in models:
        name, body = named.groups() if (named := _NAMED.fullmatch(text)) else (text, text)
        own = {}
        for piece in filter(str.strip, re.findall(r"(?:`[^`]*`|[^;])+", body)):
            setting = _SETTING.fullmatch(piece)
            key, sign, value = setting.groups() if setting else ("", "", "")
            key, value = key.replace("-", "_"), value.strip()
            known = key in formulas if sign == "~" else value in choices.get(key, ())
            if not known or key in own:
                forms = [f"{part} ~ ..." for part in formulas]
                forms += [f"{choice}={'|'.join(values)}" for choice, values in choices.items()]
                raise InputError(
                    f"Cannot read {piece.strip()!r} in --model. After an optional 'NAME:' it takes "
                    f"each of these once, with ';' between them: {'; '.join(forms)}."
                )
            own[key] = f"~ {value}" if sign == "~" else value
        if name.strip() in found:
            raise InputError(f"Two models are called {name.strip()!r}.")
        found[name.strip()] = {**shared, **own}
    return found or {"model": dict(shared)}


def check_flags(flags: Flags, models: int) -> None:
    """Refuse a flag that cannot apply, before any time is spent on a fit."""
    ml, rank, c_hat = flags.method == "ml", flags.rank, flags.c_hat
    total = flags.total or flags.region or flags.area
    needs = [
        (flags.draws, not ml, "--draws applies to --method bayes"),
        (flags.nodes, ml, "--nodes applies to --method ml"),
        (rank or flags.average, models > 1, "Ranking needs several --model"),
        (rank in ("aic", "aicc"), ml, f"--rank {rank} needs --method ml"),
        (rank in ("loo", "stacking"), not ml, f"--rank {rank} needs --method bayes"),
        (flags.average, rank != "kfold", "--rank kfold gives no weights for --average"),
        (flags.errors or c_hat, ml, "--errors and --c-hat need --method ml"),
        (c_hat, flags.errors != "robust", "Give --c-hat or --errors robust, not both"),
        (flags.by or flags.scatter, total, "--by and --scatter need --total"),
        (flags.scatter, not (flags.region or flags.area), "--scatter takes no --region or --area"),
        (flags.area_unit, flags.area, "--area-unit needs --area"),
        (flags.base, flags.trend, "--base needs --trend"),
        (flags.fall is not None, flags.change, "--fall needs --change"),
        (flags.change, str(flags.change).count(",") == 1, "Write --change as FIRST,LAST"),
        (_design(flags), flags.power, "--effect and --power-... need --power"),
        (flags.power == "trend", flags.effect, "--power trend needs --effect, in per cent"),
        (flags.power_seasons, flags.power == "trend", "--power-seasons needs --power trend"),
    ]
    for asked, allowed, message in needs:
        if asked and not allowed:
            raise InputError(f"{message}.")
    if flags.power and flags.power != "trend" and ":" not in flags.power:
        raise InputError("Write --power as PART:TERM, such as occupancy:forest; or as trend.")
    if c_hat not in (None, "check") and _numbers("--c-hat", c_hat, float, 1)[0] < 1:
        raise InputError("--c-hat is at least 1. For a smaller estimate, leave it out.")


def _design(flags: Flags) -> dict[str, Any]:
    """The arguments of ``power`` that were given."""
    given = flags.given(*(name for name in vars(flags) if name.startswith("power_")))
    design = {name.removeprefix("power_"): value for name, value in given.items()}
    for name in design.keys() & {"sites", "visits", "seasons"}:
        design[name] = _numbers(f"--power-{name}", design[name], int)
    if flags.effect:
        kind = "trend" if flags.power == "trend" else "effect"
        design[kind] = _numbers("--effect", flags.effect, float)
    return design


def read_region(
    flags: Flags, file: Path, table: pd.DataFrame, models: dict[str, Any], reading: dict[str, Any]
) -> dict[str, Any]:
    """The ``cells`` and ``area`` of a total. ``file`` and ``table`` are the survey's."""
    per_hectare = "density" in next(iter(models.values())).parts
    if flags.area_unit and not per_hectare:
        raise InputError("--area-unit applies to density. Here, --area is a number of sites.")
    cells, area = None, flags.area
    if flags.region and flags.region.resolve() != file.resolve():
        cells = read_table(flags.region, **reading)
    elif area:
        cells = _strata(table, flags.by or [], area, list(models.values()))
    elif flags.region:
        raise InputError("--region is the survey's own file. For its sites, use --total alone.")
    if cells is None or area is None:
        return {"cells": cells}
    if per_hectare and not (flags.area_unit or re.search(r"\bha\b|hectare", name_key(area))):
        doubt(
            f"The area {area!r} was read as hectares. If it is in square kilometres, the totals "
            "are 100 times too low. Say which with --area-unit km2, or ha."
        )
    factor = HECTARES[flags.area_unit or "ha"]
    if _is_number(area):
        return {"cells": cells, "area": factor * float(area)}
    if factor != 1:
        cells = cells.assign(**{f"{area} in hectares": factor * read_area(cells, area)})
        area = f"{area} in hectares"
    return {"cells": cells, "area": area}


def _strata(table: pd.DataFrame, by: list[str], area: str, models: list[Any]) -> pd.DataFrame:
    """A row for each stratum, from a survey file that repeats its area on every row."""
    by = [find_column(table.columns, name, "--by") for name in by]
    state = [name for own in models for name in own.parts[own.state_parts[0]].covariates()]
    areas = [] if _is_number(area) else [find_column(table.columns, area, "--area")]
    seasons = models[0].survey.keys[1:]
    columns = [c for c in dict.fromkeys([*by, *state, *areas]) if c in table and c not in seasons]
    strata = table[columns].dropna().drop_duplicates() if columns else pd.DataFrame(index=[0])
    if strata.duplicated(by).any() if by and areas else len(strata) > 1:
        raise InputError(
            f"Without --region, --area is the whole area of each stratum of --by. But "
            f"{listing(columns)} do not give one row for each. Name the strata with --by and "
            "their areas with a column, or give --region, a file with a row for each cell."
        )
    return strata


def analyse(flags: Flags, fits: dict[str, Any], region: dict[str, Any]) -> Outcome:
    """The best fit, with the errors and the tables that the flags ask for."""
    c_hat = float(flags.c_hat) if flags.c_hat and flags.c_hat != "check" else None
    best, mean, check, tables, notes = next(iter(fits.values())), None, None, {}, []
    if flags.c_hat == "check":
        largest = max(fits, key=lambda name: len(fits[name].estimate))
        check = fits[largest].check(seed=flags.seed)
        c_hat, of = check.c_hat, f" of the largest model, {largest!r}" if len(fits) > 1 else ""
        notes.append(f"c-hat is {c_hat:.2f}, from a parametric bootstrap{of}.")
    if len(fits) > 1:
        rank = flags.rank or ("aicc" if flags.method == "ml" else "loo")
        mean = average(fits, rank, c_hat=c_hat) if flags.average else None
        ranking = mean.table if mean else compare(fits, rank, c_hat=c_hat, seed=flags.seed)
        tables["ranking"], best = ranking.reset_index(), fits[ranking.index[0]]
        check = None  # It was of the largest model, which need not be the best.
        rest = "Except for averaged coefficients and totals, the" if mean else "The"
        notes.append(f"{rest} results are those of the best model, {ranking.index[0]!r}.")
    if mean:
        tables["average"] = mean.summary()
    if c_hat:
        best = best.with_errors(c_hat=c_hat)
    if flags.check and not check:
        check = best.check(seed=flags.seed)
    if flags.total or flags.region or flags.area:
        options = region | flags.given("by", "scatter", "seed")
        sized = getattr(getattr(best.model, "records", None), "size", None)
        kinds = [True, False] if sized else [False]  # groups and then animals
        totals = [(mean or best).total(groups=groups, **options) for groups in kinds]
        tables["total"] = pd.concat(totals, ignore_index=True)
    if flags.trend:
        tables["trend"] = best.trend(flags.base)
    if flags.change:
        first, last = (season.strip() or None for season in flags.change.split(","))
        tables["change"] = best.change(first, last, flags.fall or 0)
    if flags.power:
        target = [] if flags.power == "trend" else [x.strip() for x in flags.power.split(":", 1)]
        tables["power"] = power(best, *target, **_design(flags), seed=flags.seed)
    return Outcome(best, tables, check, notes)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.]*\d(e\d+)?", text)) and text.count(".") < 2


def _numbers(flag: str, text: Any, kind: Callable[[str], Any], most: int = 100) -> list[Any]:
    try:
        numbers = [kind(piece) for piece in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if len(numbers) > most or not all(map(math.isfinite, numbers)):
        wanted = "a number, or 'check'" if most == 1 else "numbers with commas between them"
        raise InputError(f"{flag} takes {wanted}; not {text!r}.")
    return numbers
