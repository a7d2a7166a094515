"""``caperlib fit``: fit a model to a survey file."""

import inspect
import re
import shlex
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from caperlib.cli.flags import Flags, option
from caperlib.core.family import Family
from caperlib.errors import CaperlibWarning, InputError
from caperlib.families import FAMILIES

COMMANDS = {family.command: family for family in FAMILIES.values() if family.command}
FAMILY_OPTIONS = {name: own for each in COMMANDS.values() for name, own in each.options.items()}
# The flags that are passed on to read_survey unchanged. The first also apply to --region.
_ANY_FILE = ("text", "na", "encoding", "decimal", "dates", "totals", "spellings")
_SURVEY = ("site", "response", "season", "covariates", "effort", "presence", "missing")
_FORMAT = ("sheet", "covariates_sheet", "sep", "header_row", "groups")
_LAYOUT = ("layout", "visits", "visits_per_season", "digits", "repeats")


def fit(
    family: str,
    file: Annotated[Path, typer.Argument(help="Text, xlsx, xls, ods, rds, rda, inp or pao.")],
    context: typer.Context,
    **values: Any,
) -> None:
    """Fit a model to your own survey: long, wide, detection histories or distance records.

    The options from --sheet on are needed only when a message asks for one.
    """
    from caperlib.cli import analysis, results
    from caperlib.data.reading import reading_of
    from caperlib.data.surveys import read_survey

    given = _model_options(COMMANDS[family], {name: values.pop(name) for name in FAMILY_OPTIONS})
    flags, model_class = Flags(**values), COMMANDS[family].model
    cell, distance = given.pop("cell", None), given.pop("distance", None)
    arguments = analysis.candidates(COMMANDS[family], flags.model or [], given)
    analysis.check_flags(flags, len(arguments))
    if flags.out:
        sources = [file, *flags.given("covariates", "region").values()]
        results.require_free(flags.out, sources, flags.overwrite)
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", CaperlibWarning)
        texts = " ".join(str(value) for own in arguments.values() for value in own.values())
        named = [quoted or bare for quoted, bare in re.findall(r"`([^`]+)`|([\w.]+)", texts)]
        table = read_survey(
            file, **flags.given(*_ANY_FILE, *_SURVEY, *_FORMAT, *_LAYOUT),
            season_order=flags.season_order.split(",") if flags.season_order else (),
            frequency=False if flags.frequency == "none" else flags.frequency,
            where=_conditions(flags.where or []), keep=[*named, *(flags.keep or [])],
            species=given.get("species"), cell=cell, distance=distance,
            binary=model_class.binary, codes=model_class.codes, header=not flags.no_header,
        )  # fmt: skip
        notes, roles = list(reading_of(table).notes), reading_of(table).roles
        if "season" not in roles and "season" in _required(model_class):
            raise InputError(f"{family} needs --season, the column of seasons or years.")
        if "season" not in roles and (flags.trend or flags.change):
            raise InputError("--trend and --change need --season, the column of seasons or years.")
        models = {
            name: model_class(table, **roles, missing=flags.missing, **own)
            for name, own in arguments.items()
        }
        region = analysis.read_region(flags, file, table, models, flags.given(*_ANY_FILE))
        with warnings.catch_warnings(action="ignore", category=CaperlibWarning):  # Fits keep them.
            fits = {name: _fitted(model, flags) for name, model in models.items()}
        try:
            outcome = analysis.analyse(flags, fits, region)
        except InputError as error:
            kept = "".join(map(results.rescue, fits.values())) if flags.method == "bayes" else ""
            raise InputError(f"{error}{kept}") from None
        raised = [str(w.message) for w in caught if issubclass(w.category, CaperlibWarning)]
        messages = [*raised, *outcome.fit.warnings]
        for name, other in fits.items():
            messages += [f"Model {name!r}: {x}" for x in other.warnings if x not in messages]
        outcome.warnings = list(dict.fromkeys(messages))
        if flags.out:
            command = shlex.join(["caperlib", *(context.obj or ())])
            results.save(outcome, flags.out, notes, flags.seed, command, flags.check is not False)
            notes.append(f"Saved in {flags.out}: {', '.join(results.FILES)}")
    if flags.json:
        notes += [outcome.fit.model.describe(), *outcome.fit.footnotes]
    for note in notes:
        typer.echo(note, err=True)
    if flags.json:
        return typer.echo(results.as_json(outcome))
    typer.echo(f"{outcome.fit.model.as_read!r}\n\n{results.as_text(outcome)}")


def _fitted(model: Any, flags: Flags) -> Any:
    if flags.method == "ml":
        return model.fit_ml(**flags.given("nodes", "errors"))
    return model.fit(**flags.given("seed", "draws"))


def _conditions(where: list[str]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not equals or column.endswith(("!", "<", ">")):
            raise InputError(f"Write --where as COLUMN=VALUE, like species=fox; not {condition!r}.")
        conditions.setdefault(column.strip(), []).append(value.removeprefix("=").strip())
    return conditions


def _model_options(family: Family, options: dict[str, str | None]) -> dict[str, Any]:
    """Parse the options that were given, refusing one that the family would ignore."""
    given = {name: text for name, text in options.items() if text is not None}
    for name in given:
        if name not in family.options:
            raise InputError(
                f"{_flag(name)} does not apply to {family.command}, which takes "
                f"{', '.join(map(_flag, family.options))}."
            )
    for name in _required(family.model):
        if name in family.options and name not in given:
            raise InputError(f"{family.command} needs {_flag(name)}. {family.options[name].help}")
    return {name: family.options[name].parse(text) for name, text in given.items()}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _required(model_class: type) -> list[str]:
    return [
        p.name for p in inspect.signature(model_class).parameters.values() if p.default is p.empty
    ]


def _signature() -> inspect.Signature:
    """Typer finds a command's flags in its signature, so this adds ours and the families'."""
    family, file, context, _ = inspect.signature(fit).parameters.values()
    one_of: Any = Literal  # mypy accepts only choices that are written out
    family = family.replace(annotation=Annotated[one_of[tuple(COMMANDS)], typer.Argument()])
    flags, added = list(inspect.signature(Flags).parameters.values()), []
    for name, own in FAMILY_OPTIONS.items():
        kind, default = one_of[own.choices] if own.choices else str, option(own.help, own.metavar)
        added.append(inspect.Parameter(name, file.kind, default=default, annotation=kind | None))
    # The help lists the families' flags after --season.
    return inspect.Signature([family, file, context, *flags[:3], *added, *flags[3:]])


fit.__signature__ = _signature()  # type: ignore[attr-defined]
del fit.__annotations__["family"]
