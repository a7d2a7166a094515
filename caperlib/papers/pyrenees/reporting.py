"""What the Pyrenean chapters share: their data banner, their tables and the printed numbers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from caperlib.errors import warn_user
from caperlib.inference.diagnostics import convergence_warnings, diagnose
from caperlib.papers.pyrenees.monte_carlo import SUFFIXES, Estimate, trend_estimates
from caperlib.papers.pyrenees.programme import PERIODS
from caperlib.papers.pyrenees.standin import load
from caperlib.papers.pyrenees.tables import Survey
from caperlib.papers.pyrenees.totals import interval

if TYPE_CHECKING:
    from caperlib.book import Chapter


def open_survey(chapter: "Chapter") -> Survey:
    """Load the survey, and say on the page whether it is the real one."""
    chapter.use("pyrenees", stand_in=True)
    chapter.banner(
        "original",
        "Collected by the Observatoire des Galliformes de Montagne, and published by C. Calenge "
        "(Office Français de la Biodiversité) in the R package caperpyogm.",
    )
    return load()


def report(
    chapter: "Chapter", values: Mapping[str, float], notes: Mapping[str, str] | None = None
) -> None:
    """Report exact values by id, against ``published.csv`` or else ``pyrenees_printed.csv``."""
    printed = chapter.printed("pyrenees_printed").set_index("id").to_dict("index")
    for id, value in values.items():
        note = (notes or {}).get(id, "")
        chapter.report(id, float(value), evidence="raw data", note=note, **printed.get(id, {}))


def report_estimates(
    chapter: "Chapter", estimates: Mapping[str, Estimate], **by_id: Mapping[str, Any]
) -> None:
    """Report estimates from the raw data, at the tolerances that their errors give.

    Each keyword is an argument of ``Chapter.report``, with its value for some of the ids.
    """
    printed = chapter.printed("pyrenees_printed").set_index("id").to_dict("index")
    for id, (value, ours, theirs) in estimates.items():
        own = printed.get(id, {}) | {key: given[id] for key, given in by_id.items() if id in given}
        chapter.report(id, value, evidence="raw data", mc_error=ours, their_mc_error=theirs, **own)


def trend_values(totals: xr.DataArray, levels: str, trend: str) -> dict[str, float]:
    """The values of :func:`monte_carlo.trend_estimates`, without their errors."""
    return {id: found.value for id, found in trend_estimates(totals, levels, trend).items()}


def published_totals(chapter: "Chapter", levels: str) -> pd.DataFrame:
    """The printed medians and limits whose ids start with ``levels``, laid out as ``interval``."""
    printed = pd.concat(map(chapter.printed, ("published", "pyrenees_printed"))).set_index("id")
    return pd.DataFrame(
        {
            column: {t: printed.loc[f"{levels}.{t}{suffix}", "published"] for t in PERIODS}
            for column, suffix in SUFFIXES.items()
        }
    )


def as_text(value: float, spec: str) -> str:
    """A formatted number with a true minus sign, and with no sign if it rounds to zero.

    >>> [as_text(change, "+.0f") for change in (-8.3, -0.3, 0.3, 3.0)]
    ['−8', '0', '0', '+3']
    """
    text = format(value, spec)
    return text.replace("-", "−") if text.strip("+-0.%") else text.lstrip("+-")


def in_words(draws: xr.DataArray, spec: str = ",.0f") -> pd.Series:
    """Medians with their 80% intervals, as text.

    >>> in_words(xr.DataArray([range(101)], dims=("chain", "draw"))).item()
    '50 (10 to 90)'
    """
    texts = interval(draws).map(as_text, spec=spec)
    return texts["median"] + " (" + texts["low"] + " to " + texts["high"] + ")"


def in_percent(median: float, low: float, high: float, label: str = "") -> str:
    """A change in per cent with its interval, as text.

    >>> in_percent(-8.3, -19.6, 0.3, "80%: ")
    '−8% (80%: −20 to 0)'
    """
    texts = [as_text(value, "+.0f") for value in (median, low, high)]
    return f"{texts[0]}% ({label}{texts[1]} to {texts[2]})"


def sampling_seconds(*fits: Any) -> float:
    """The processor time that these cached fits took when they were first sampled."""
    return sum(float(idata["posterior"].attrs["cpu_seconds"]) for idata in fits)


def convergence(quantities: Mapping[str, Any]) -> pd.DataFrame:
    """The worst R-hat and effective sample sizes in each set of draws; warns if they are poor."""
    tables = pd.concat({name: diagnose(draws) for name, draws in quantities.items()})
    worst = tables.groupby(level=0, sort=False).agg(
        quantities=("r_hat", "size"),
        r_hat=("r_hat", "max"),
        ess_bulk=("ess_bulk", "min"),
        ess_tail=("ess_tail", "min"),
    )
    for message in convergence_warnings(worst, 0):
        warn_user(message)
    return worst.rename_axis("set")


def show_convergence(
    chapter: "Chapter", quantities: Mapping[str, Any], divergent: int, seconds: float | None = None
) -> None:
    """Show the worst diagnostics of each set of draws; a full run records them."""
    worst = convergence(quantities)
    name = f"{chapter.name.replace('/', '_')}_convergence"
    table = worst.assign(divergences=divergent)
    chapter.record(name, table, size="diagnostics of one run", seconds=seconds)
    headings = ["Quantities", "Largest R-hat", "Smallest bulk ESS", "Smallest tail ESS"]
    chapter.table(
        worst.set_axis(headings, axis=1).rename_axis(None),
        f"The worst convergence diagnostics in each set. Divergent draws: {divergent}.",
        formats=dict(zip(headings, ["d", ".3f", ",.0f", ",.0f"], strict=True)),
        maths=True,
    )
