"""``caperlib histories``: turn records and deployments into a file that ``fit`` reads."""

import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from caperlib.errors import CaperlibWarning, InputError


def _option(help: str, metavar: str | None = "COLUMN") -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False)


def histories(
    records: Annotated[Path, typer.Argument(help="A row per photograph, call or sighting.")],
    deployments: Annotated[Path, _option("A row per period that a device ran at a site.", "FILE")],
    site: Annotated[str, _option("Site labels.")],
    out: Annotated[Path, _option("The CSV or xlsx file to write.", "FILE")],
    time: Annotated[list[str] | None, _option("When a record was made.")] = None,
    start: Annotated[list[str] | None, _option("When a deployment began.")] = None,
    end: Annotated[list[str] | None, _option("When it ended.")] = None,
    species: Annotated[str | None, _option("The name to count.", "NAME")] = None,
    days: Annotated[float | None, _option("Length of an occasion.", "N")] = None,
    link: Annotated[str | None, _option("Names the deployment of each record.")] = None,
    season: Annotated[str | None, _option("Seasons or years of the deployments.")] = None,
    where: Annotated[list[str] | None, _option("Count only such records.", "COLUMN=VALUE")] = None,
    at_least: Annotated[list[str] | None, _option("Count only from N up.", "COLUMN=N")] = None,
    timezone: Annotated[str | None, _option("Zone of times that state none.", "ZONE")] = None,
    origin: Annotated[str | None, _option("A start of an occasion at all sites.", "TIME")] = None,
    last_day: Annotated[
        bool, typer.Option("--last-day", help="Devices ran through their end date.")
    ] = False,
    dates: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _option("The order of day, month and year.", None)
    ] = None,
    encoding: Annotated[str | None, _option("Code page, such as cp1251.", "NAME")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Turn time-stamped records into detection histories with effort.

    If date and time have a column each, repeat the option: --time Date --time Time.
    If each deployment is one visit, give --link in place of --time, --start, --end and --days.
    """
    from caperlib.data.records.histories import histories as make_histories
    from caperlib.data.writing import write_table

    try:
        if out.exists() and any(x.exists() and out.samefile(x) for x in (records, deployments)):
            raise InputError(f"{out} is one of the inputs. Choose another name for --out.")
        if out.exists() and not overwrite:
            raise InputError(f"{out} already exists. Choose another name, or add --overwrite.")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CaperlibWarning)
            table = make_histories(
                records, deployments, site=site, time=time, start=start, end=end, species=species,
                days=days, link=link, season=season, where=_pairs("--where", where),
                at_least=_pairs("--at-least", at_least), timezone=timezone, origin=origin,
                last_day=last_day, dates=dates, encoding=encoding,
            )  # fmt: skip
        write_table(table, out, overwrite=overwrite)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}.") from None
    for note in table.attrs["notes"]:
        typer.echo(note, err=True)
    for each in caught:
        if issubclass(each.category, CaperlibWarning):
            typer.echo(f"Warning: {each.message}", err=True)
    typer.echo(f"Wrote {len(table):,} rows to {out}. The response is 'detected'.")


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given or []:
        name, equals, value = text.partition("=")
        if not equals or name in pairs:
            raise InputError(f"{flag} takes COLUMN=VALUE, once for a column, not {text!r}.")
        pairs[name] = value
    return pairs
