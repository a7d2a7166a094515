"""Check when devices ran, and divide that time into each site's occasions. Times are seconds."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data import limits
from caperlib.data.cells.dates import DAY
from caperlib.data.cells.scalars import name_key, spelling_key
from caperlib.data.columns import codes_of, find_column, label, levels_of, listing
from caperlib.data.messages import blame, doubt, first_row
from caperlib.data.records.timestamps import Clock
from caperlib.errors import InputError

# With a longer pause or span, the deployments of a site are probably not one closed season.
LONGEST_PAUSE, LONGEST_SEASON = 90 * DAY, 366 * DAY
_OUTAGE = re.compile(r"problem|malfunction|fail|stopped|inactive|outage|broke|stolen|issue")


class Deployments:
    """The start and end of each row of a table of deployments."""

    def __init__(
        self, table: pd.DataFrame, start: list[str], end: list[str], clock: Clock, last_day: bool
    ) -> None:
        self.table, self.clock, self.notes, self.last_day = table, clock, clock.notes, last_day
        with blame("In the deployments"):
            starts, (name, shown, offset) = clock.read(table, {"the start": start, "the end": end})
        self.columns = [find_column(table.columns, own, "") for own in (*start, *end)]
        self.ends_at_midnight = shown % DAY == 0
        if last_day and self.ends_at_midnight.any():
            shown = np.where(self.ends_at_midnight, shown + DAY, shown)
            self.notes.append("Deployments that end on a date ran to the end of that day.")
        elif self.ends_at_midnight.all():
            self.notes.append(
                "Deployments end at 00:00, so their end dates are not counted as run. To count "
                "them, give last_day=True (--last-day)."
            )
        self.start, self.end = clock.seconds(*starts), clock.seconds(name, shown, offset)
        self.start_offset = starts[2]
        self._check_lengths()
        self._warn_of_outages()

    def _check_lengths(self) -> None:
        backward, empty = self.end < self.start, self.end == self.start
        faulty, fault = (backward, "ends before") if backward.any() else (empty, "ends when")
        if not faulty.any():
            return
        problem = f"The deployment in {first_row(self.table, faulty)} {fault} it starts."
        if backward.any() or empty.all():
            raise InputError(f"{problem} Correct it; for whole days, give last_day (--last-day).")
        doubt(f"{problem} It adds no effort, and a site with no other was left out.")

    def _warn_of_outages(self) -> None:
        """Warn of a column, such as camtrapR's Problem1_from, that says a device stopped."""
        for name, column in self.table.items():
            if name not in self.columns and _OUTAGE.search(name_key(name)):
                text = column.astype(str)
                noted = column.notna() & ~text.str.fullmatch(r"(?i)0(\.0)?|no?|none|false|ok|")
                if (noted := noted & (text != self.table[self.columns[-1]].astype(str))).any():
                    return doubt(
                        f"The deployments have a value of {name!r} in "
                        f"{first_row(self.table, noted)}, but were taken to run from start to end, "
                        "with a correct clock. If a device stopped, end its deployment then, and "
                        "add another if it ran again."
                    )

    def locate(self, key: Any, record_key: Any, time: NDArray[Any]) -> tuple[NDArray[Any], str]:
        """Return the deployment with each record's key that ran at its time, or -1.

        Also returns advice on the records that lie outside their deployments.
        """
        records = pd.DataFrame({"key": record_key, "time": time}).dropna().sort_values("time")
        spells = running(key, self.start, self.end).reset_index(names="row").sort_values("start")
        spells["midnight"] = self.ends_at_midnight[spells["row"]]
        latest = pd.merge_asof(records, spells, left_on="time", right_on="start", by="key")
        late, midnight = latest["time"] - latest["end"], latest["midnight"].eq(True)
        # An end is included, unless last_day has moved it to the first moment of the next day.
        inside = (late < 0) | ((late == 0) & ~(midnight & self.last_day))
        found = np.full(len(time), -1)
        found[records.index] = latest["row"].where(inside, -1)
        if not self.last_day and (last := (~inside & midnight & (late < DAY)).sum()):
            return found, (
                f"On the date that a deployment ends: {last:,}. If devices ran through that day, "
                "give last_day=True (--last-day)."
            )
        return found, "Check the device's clock and the dates of the deployment."

    def by_occasion(
        self, units: list[str], length: int, origin: float | None, found: Any, time: Any
    ) -> tuple[pd.DataFrame, NDArray[np.intp]]:
        """Return the occasions that ran, and the row of each record among them, or -1.

        ``units`` names the site and perhaps the season. The index is a unit's first deployment.
        """
        if clashes := [name for name in units if name_key(name) in ("visit", "date", "effort")]:
            raise InputError(f"The result has its own column {listing(clashes)}. Rename yours.")
        codes = [codes_of(self.table[name], levels_of(self.table[name])) for name in units]
        unit = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
        spells = running(unit, self.start, self.end)
        self._check_spells(spells, self.table[units[0]], codes[0])

        earliest = spells.drop_duplicates("key")
        first, origins = np.zeros(unit.max() + 1, dtype=int), np.zeros(unit.max() + 1)
        first[earliest["key"]] = earliest.index
        origins[earliest["key"]] = earliest["start"] if origin is None else origin
        effort = _effort(spells, origins, length)
        own, occasion = (effort.index.get_level_values(level).to_numpy() for level in (0, 1))
        # A record at the very end of a deployment belongs to the occasion that has just run.
        elapsed = np.minimum(time, self.end[found] - 1) - origins[unit[found]]
        place = [np.where(found < 0, -1, unit[found]), np.nan_to_num(elapsed // length).astype(int)]
        row = effort.index.get_indexer(pd.MultiIndex.from_arrays(place))

        season = codes[1][first[own]] if len(units) > 1 else np.zeros(len(own))
        begins = origins[own] + occasion * length
        table = self.table[units].reset_index(drop=True).loc[first[own]]
        table = table.assign(
            visit=occasion - pd.Series(occasion).groupby(season).transform("min").to_numpy() + 1,
            date=self.clock.local_dates(begins, self.start_offset[first[own]]),
            effort=effort.to_numpy() / DAY,
        )
        if short := (effort < effort.max() / 2).sum():
            doubt(
                f"Occasions with under half the effort of the fullest: {short:,} of "
                f"{len(effort):,}. A miss is more likely on them, so let detection depend on "
                "effort, as in '~ log(effort)'."
            )
        return table, row

    def _check_spells(self, spells: pd.DataFrame, sites: pd.Series, site: NDArray[Any]) -> None:
        """Note which deployments were merged, and warn of any that may be wrongly grouped."""
        distinct = sites.drop_duplicates()
        alike = distinct[distinct.map(label).map(spelling_key).duplicated(keep=False).to_numpy()]
        if len(alike):
            names = listing(alike, 6)
            doubt(f"{names} were kept as separate sites. If they are the same, spell them alike.")
        ran, merged = (spells["end"] - spells["start"]).sum(), running(site, self.start, self.end)
        if ran > (merged["end"] - merged["start"]).sum():
            raise InputError(
                "Deployments of different seasons overlap at a site. Correct the dates."
            )
        if several := (spells.groupby("key").size() > 1).sum():
            self.notes.append(f"Sites whose deployments were merged: {several:,}.")
        if twice := ((self.end - self.start).sum() - ran) / DAY:
            self.notes.append(f"Deployments overlap at a site for {twice:.4g} days, counted once.")
        span = spells["end"] - spells.groupby("key")["start"].transform("min")
        long = spells.index[(spells["idle"] > LONGEST_PAUSE) | (span > LONGEST_SEASON)]
        if len(long):
            doubt(
                f"At {listing(sites.iloc[long].unique(), 5)}, deployments pause for over 90 days "
                "or span over a year, and were pooled as one season. If they are not, name the "
                "deployments' column of seasons with season=COLUMN (--season COLUMN)."
            )


def running(key: NDArray[Any], start: NDArray[Any], end: NDArray[Any]) -> pd.DataFrame:
    """Return the time covered under each key, as sorted intervals (spells) with no overlap.

    The index is the deployment that a spell comes from; ``idle`` is the time since the last one.

    >>> spells = running(np.array([0, 0, 0]), np.array([0, 5, 20]), np.array([10, 12, 30]))
    >>> spells[["start", "end"]].to_numpy().tolist()
    [[0.0, 10.0], [10.0, 12.0], [20.0, 30.0]]
    """
    spells = pd.DataFrame({"key": key, "start": start * 1.0, "end": end * 1.0})
    spells = spells[end > start].sort_values(["key", "start"], kind="stable")
    reached = spells.groupby("key")["end"].cummax().groupby(spells["key"]).shift()
    spells["start"] = np.fmax(spells["start"], reached)
    spells["idle"] = spells["start"] - reached
    return spells[spells["end"] > spells["start"]]


def _effort(spells: pd.DataFrame, origin: NDArray[Any], length: float) -> pd.Series:
    """Seconds run, by key and occasion. Occasion 0 of a key begins at its ``origin``."""
    key = spells["key"].to_numpy()
    start, end = (spells[name].to_numpy() - origin[key] for name in ("start", "end"))
    first = start // length
    spans = np.ceil(end / length) - first
    limits.require_within(spans.sum(), limits.ROWS, "occasions", "Check the dates, or raise days.")
    spell = np.repeat(np.arange(len(spells)), spans.astype(int))
    occasion = first[spell] + np.arange(len(spell)) - (spans.cumsum() - spans)[spell]
    ran = np.minimum(end[spell], (occasion + 1) * length)
    ran -= np.maximum(start[spell], occasion * length)
    return pd.Series(ran).groupby([key[spell], occasion.astype(np.int64)]).sum()
