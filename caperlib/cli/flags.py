"""The flags of ``caperlib fit`` that every family takes, in the order of its help."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import typer


def option(help: str, metavar: str | None = None, default: Any = None, **limits: Any) -> Any:
    """A flag that takes a value."""
    return typer.Option(default, help=help, metavar=metavar, show_default=False, **limits)


def switch(names: str, help: str, default: bool | None = False) -> Any:
    """A flag that is on or off."""
    return typer.Option(default, names, help=help, show_default=False)


@dataclass
class Flags:
    """Each field declares a flag to Typer, and then holds the value that was given."""

    # The model and its fit
    response: str | None = option("Counts, detections or histories; y also finds y.1.", "COLUMN")
    site: str | None = option("Column of site labels. Optional if each row is a site.", "COLUMN")
    season: str | None = option("Column of seasons or years.", "COLUMN")
    season_order: str | None = option("All seasons in order, also those not surveyed.", "A,B,C")
    method: Literal["bayes", "ml"] = option("NUTS (default) or maximum likelihood.", None, "bayes")
    seed: int = option("Default: 1, so that a rerun gives the same results.", "N", 1, min=0)
    draws: int | None = option("Draws per chain, for bayes.", "N", min=10, max=100_000)
    nodes: int | None = option("Nodes for a random term by ml. Default: 1.", "N", min=1, max=100)
    json: bool = switch("--json", "Print one JSON object.")
    out: Path | None = option("Save a report, the fit and tables here.", "DIR")
    overwrite: bool = switch("--overwrite", "Replace earlier results in the --out folder.")

    # What follows the fit
    model: list[str] | None = option(
        "Repeat it to compare models: 'NAME: occupancy ~ a; detection ~ b'.", "FORMULAS"
    )
    rank: Literal["aic", "aicc", "loo", "stacking", "kfold"] | None = option(
        "How to rank the models. Default: aicc for ml, loo for bayes."
    )
    average: bool = switch("--average", "Average the models' coefficients and totals.")
    check: bool | None = switch("--check/--no-check", "Test the fit. Default: with --out.", None)
    c_hat: str | None = option("Multiply variances by this; 'check' estimates it. For ml.", "X")
    errors: Literal["model", "robust"] | None = option("robust allows for clumping. For ml.")
    total: bool = switch("--total", "Give the total over the survey's sites or --region.")
    region: Path | None = option("The cells of a region, with their covariates.", "FILE")
    by: list[str] | None = option("Give a total for each of these strata.", "COLUMN")
    area: str | None = option("Area of each cell of --region, or of each stratum.", "COLUMN|NUMBER")
    area_unit: Literal["ha", "km2", "m2", "acre"] | None = option("Unit of --area. Default: ha.")
    scatter: bool = switch("--scatter", "Total the true number at the sites, not the expected one.")
    trend: bool = switch("--trend", "Give an index for each season.")
    base: str | None = option("The season whose index is 1. Default: the first.", "SEASON")
    change: str | None = option("Give the change between two seasons.", "FIRST,LAST")
    fall: float | None = option("Give the chance of a fall beyond this.", "PERCENT", min=0, max=100)
    power: str | None = option("Give the power to detect an effect or a trend.", "PART:TERM|trend")
    effect: str | None = option("True effects (link scale), or trends (per cent a season).", "X,Y")
    power_sites: str | None = option("Numbers of sites to try.", "N,M")
    power_visits: str | None = option("Numbers of visits to try.", "N,M")
    power_seasons: str | None = option("Numbers of seasons to try, for a trend.", "N,M")
    power_season_sd: float | None = option("Sd of seasons about a trend (link scale).", "X", min=0)
    power_replicates: int | None = option("Simulated surveys per design. Default: 200.", "N", min=1)
    power_checkpoints: Path | None = option("Keep the simulations here, to resume them.", "DIR")

    # Reading the file
    missing: Literal["error", "drop"] = option("For a visit with a blank covariate.", None, "error")
    where: list[str] | None = option("Keep only such rows. May be repeated.", "COLUMN=VALUE")
    covariates: Path | None = option("A table to join by site.", "FILE")
    effort: str | None = option("A visit with 0 in this column was not made.", "COLUMN")
    presence: bool = switch("--presence", "Treat any count above 0 as a detection.")
    sheet: str | None = option("The sheet of a workbook, or the table in an R file.", "NAME")
    covariates_sheet: str | None = option("The sheet or table of --covariates.", "NAME")
    no_header: bool = switch("--no-header", "The file has no row of column names.")
    frequency: str | None = option("Number of sites per row, or 'none'. Default: freq.", "COLUMN")
    groups: int | None = option("How many frequencies each MARK record has.", "N", min=1)
    digits: int | None = option("Digits per count in a history.", "N", min=1)
    keep: list[str] | None = option("Do not read this column as a visit.", "COLUMN")
    layout: Literal["long", "wide", "histories"] | None = option("Default: found from the columns.")
    visits: int | None = option("Length of a history, to restore leading zeros.", "N", min=1)
    visits_per_season: int | None = option("Split a row's visits into seasons.", "N", min=1)
    decimal: Literal[".", ","] | None = option("The decimal mark.")
    dates: Literal["dmy", "mdy", "ymd"] | None = option("The order of day, month and year.")
    totals: Literal["drop", "keep"] | None = option("For rows that look like totals.")
    spellings: Literal["merge", "keep"] | None = option("For labels such as 'Pine' and 'pine'.")
    repeats: Literal["drop", "keep"] | None = option("For rows that repeat a site and visit.")
    na: list[str] | None = option("Another value that means missing.", "VALUE")
    text: list[str] | None = option("Keep a column exactly as typed.", "COLUMN")
    encoding: str | None = option("Code page, such as cp1251.", "NAME")
    sep: str | None = option("Separator: a character, 'tab' or 'space'.", "CHAR")
    header_row: int | None = option("Row of the column names.", "N", min=1)

    def given(self, *names: str) -> dict[str, Any]:
        """The values of those of these flags that were given, by name."""
        return {name: vars(self)[name] for name in names if vars(self)[name] is not None}
