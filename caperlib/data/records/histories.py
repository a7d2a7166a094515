"""Turn records of what was seen, and a table of when someone looked, into a survey."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data.cells.dates import DAY, ORDERS
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import find_column, listing, match_column, require_choice
from caperlib.data.messages import blame, doubt, first_row, keeps_doubts, row_name
from caperlib.data.reading import Reading, attach
from caperlib.data.records.deployments import Deployments
from caperlib.data.records.matching import choose, labels, match_keys, open_table, shared_key
from caperlib.data.records.timestamps import Clock
from caperlib.data.tables import Source
from caperlib.errors import InputError

Columns = str | Sequence[str] | None

_ADDED = ("records", "detected")


@keeps_doubts
def histories(
    records: Source,
    deployments: Source,
    *,
    site: str,
    time: Columns = None,
    start: Columns = None,
    end: Columns = None,
    species: str | None = None,
    days: float | None = None,
    link: str | None = None,
    season: str | None = None,
    where: Mapping[str, Any] | None = None,
    at_least: Mapping[str, float | str] | None = None,
    timezone: str | None = None,
    origin: str | None = None,
    last_day: bool = False,
    dates: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Make one row per site and occasion, with its effort, from records and deployments.

    A site that saw nothing gets zeros; time when nothing ran gets no row. The result has ``visit``,
    ``date``, ``effort`` (days run), ``records`` and ``detected``, and the deployments' site
    covariates. ``table.attrs["notes"]`` accounts for every record.

    Without ``time``, ``start``, ``end`` and ``days``, each deployment is one visit, such as a
    checklist, and records find theirs by ``link``.

    Args:
        records: a file or data frame with a row per photograph, call or sighting.
        deployments: a file or data frame with a row per period that a device ran at a site.
        time, start, end: columns of time stamps, or pairs of a date and a time column.
        species: the name to count, in whichever column holds it.
        days: the length of an occasion.
        link: a column of both tables that ties a record to its deployment.
        season: a column of the deployments; occasions start afresh in each season.
        where: values that a record must have, by column.
        at_least: the least values that a record must have, by column, such as a confidence.
        timezone: the zone of times that state none: "Europe/Paris", or "+01:00".
        origin: a moment at which an occasion begins at all sites. Default: each site's first start.
        last_day: an end at midnight, as a date alone is, includes the day that follows.
        dates, encoding: as in `read_table`.

    >>> photos = pd.DataFrame({"site": ["A"], "species": ["fox"], "time": ["2023-06-09 23:10"]})
    >>> cameras = pd.DataFrame(
    ...     {"site": ["A", "B"], "start": "2023-06-01", "end": ["2023-06-12", "2023-06-08"]}
    ... )
    >>> histories(
    ...     photos, cameras, site="site", time="time", start="start", end="end",
    ...     species="fox", days=7,
    ... )
      site  visit       date  effort  records  detected
    0    A      1 2023-06-01     7.0        0         0
    1    A      2 2023-06-08     4.0        1         1
    2    B      1 2023-06-01     7.0        0         0
    """
    time, start, end = ([x] if isinstance(x, str) else list(x or ()) for x in (time, start, end))
    given = {"time": time, "start": start, "end": end, "days": days is not None}
    absent = [name for name, value in given.items() if not value]
    if absent and (len(absent) < len(given) or timezone or origin or last_day or not link):
        raise InputError(
            f"Give {', '.join(f'{name} (--{name})' for name in absent)}. If each deployment is one "
            "visit, give link (--link) and no option about time."
        )
    if days is not None and not (isinstance(days, Real) and 1 <= days * DAY <= 1e11):
        raise InputError(f"days must be a number from one second to 3,000 years, not {days!r}.")
    require_choice("dates", dates, *ORDERS)

    where, at_least, notes = where or {}, at_least or {}, list[str]()
    names = [site, link] if link else [site]
    reading: dict[str, Any] = {"dates": dates, "encoding": encoding}
    records = open_table(records, [*names, *time, *where, *at_least], notes, export=True, **reading)
    deployments = open_table(deployments, [*names, *start, *end], notes, **reading)
    notes.append(f"Read {len(records):,} records and {len(deployments):,} deployments.")
    with blame("In the deployments"):
        site = _key_column(deployments, site, "the site")
        units = [site, _key_column(deployments, season, "the season")] if season else [site]
        keys = [_key_column(deployments, link, "the link")] if link else []
    if site in units[1:]:
        raise InputError("The site and the season must be different columns.")
    if not keys and not match_column(records.columns, site):
        keys = [shared_key(records, deployments, site)]
        notes.append(f"Found each record's deployment by {keys[0]!r}.")
    shared = [name for name in ([site] if days else units) if match_column(records.columns, name)]
    keys = list(dict.fromkeys([*shared, *keys]))
    with blame("In the records"):
        chosen = choose(records, species, where, at_least, notes)
        record_key, key = match_keys(records, deployments, keys, notes)
    advice = "Correct the label, or add the deployment."
    _report_lost(records, keys, record_key < 0, chosen, "that match no deployment", advice)
    _warn_of_unclassified(records, keys[0], record_key)

    if days:
        clock = Clock(timezone, dates, notes)
        devices = Deployments(deployments, start, end, clock, last_day)
        with blame("In the records"):
            (stamps,) = clock.read(records, {"the time": time}, chosen & (record_key >= 0))
        seen, begins = clock.seconds(*stamps), None
        if origin is not None:
            with blame("In the options"):
                (stamps,) = clock.read(pd.DataFrame({"origin": [origin]}), {"": ["origin"]})
            (begins,) = clock.seconds(*stamps)
        notes.append(clock.describe())
        found, advice = devices.locate(key, record_key, seen)
        outside = (record_key >= 0) & (found < 0) & np.isfinite(seen)
        _report_lost(records, keys, outside, chosen, "from outside their deployments", advice)
        table, row = devices.by_occasion(units, round(days * DAY), begins, found, seen)
        covariates = _site_covariates(deployments, units, devices.columns, notes)
        covariates = covariates[_free(covariates, [*table, *_ADDED], notes)]
        table = pd.concat([table, covariates.loc[table.index]], axis="columns")
    else:
        if (again := pd.Series(key).duplicated().to_numpy()).any():
            raise InputError(
                f"In the deployments, {first_row(deployments, again)} repeats the {listing(keys)} "
                "of an earlier row, so a record could belong to either. Remove copies, or name "
                "the season (--season)."
            )
        table, row = deployments[_free(deployments, _ADDED, notes)], record_key
    return _with_detections(table, site, row[chosen], notes)


def _key_column(deployments: pd.DataFrame, name: str, role: str) -> str:
    name = find_column(deployments.columns, name, role)
    if (blank := labels(deployments[name]) == "").any():
        raise InputError(f"{name!r} is blank in {first_row(deployments, blank)}.")
    if name_key(name) in _ADDED:
        raise InputError(f"The result has its own column {name!r}. Rename {role}.")
    if deployments.empty:
        raise InputError("The table has no rows.")
    return name


def _report_lost(
    records: pd.DataFrame, keys: list[str], lost: Any, chosen: Any, why: str, advice: str
) -> None:
    """Warn of lost records of any species, since they show that the deployments are wrong."""
    if lost.any():
        name = find_column(records.columns, keys[0], "the link")
        first = int((lost & chosen if (lost & chosen).any() else lost).argmax())
        doubt(
            f"Left out records {why}: {lost.sum():,}, of which {(lost & chosen).sum():,} would be "
            f"detections. Their {name!r} is {listing(records[name][lost].unique(), 5)}; see "
            f"{row_name(records, first)}. {advice}"
        )


def _warn_of_unclassified(records: pd.DataFrame, name: str, key: NDArray[Any]) -> None:
    """Camtrap DP lists the images that nobody has looked at. They are no evidence of absence."""
    if column := match_column(records.columns, "observationType"):
        unseen = records[column].isin(["unclassified"]).groupby(key).transform("mean") > 0.1
        if len(places := records[find_column(records.columns, name, "")][unseen].unique()):
            doubt(
                f"Over a tenth of the records of {listing(places, 5)} are 'unclassified', so the "
                "zeros there may be false. Classify them, or leave those deployments out."
            )


def _site_covariates(
    deployments: pd.DataFrame, units: list[str], used: list[str], notes: list[str]
) -> pd.DataFrame:
    """The columns with one value for each site and season, by deployment."""
    table = deployments.reset_index(drop=True)
    others = table.drop(columns=[*units, *used]).dropna(axis="columns", how="all")
    groups = others.astype(str).groupby([table[name] for name in units], observed=True)
    varying = others.columns[groups.nunique(dropna=False).max() > 1]
    if len(varying):
        notes.append(f"Not copied, as they differ within a site: {listing(varying)}.")
    return others.drop(columns=varying)


def _free(table: pd.DataFrame, taken: Sequence[str], notes: list[str]) -> list[str]:
    """Return the columns whose names are not ``taken`` by the result."""
    clashes = [name for name in table if name_key(name) in map(name_key, taken)]
    if clashes:
        notes.append(f"Not copied, as the result has its own: {listing(clashes)}.")
    return [name for name in table if name not in clashes]


def _with_detections(
    table: pd.DataFrame, site: str, row: NDArray[Any], notes: list[str]
) -> pd.DataFrame:
    if len(row) and (row < 0).all():
        raise InputError(
            f"None of the {len(row):,} chosen records falls in a deployment. Check that the two "
            "tables name sites alike, and their dates and time zones."
        )
    count = np.bincount(row[row >= 0], minlength=len(table))
    table = table.reset_index(drop=True).assign(records=count, detected=np.minimum(count, 1))
    seen = table.groupby(site, observed=True)["detected"].max()
    notes.append(
        f"Counted {count.sum():,} records: detections on {table['detected'].sum():,} of "
        f"{len(table):,} occasions, at {seen.sum():,} of {len(seen):,} sites."
    )
    if not count.any():
        doubt("No record was counted, so every occasion is a zero.")
    return attach(table, Reading(notes=notes))
