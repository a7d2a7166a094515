"""Warn if a column or a repeated visit suggests mixed species, mixed seasons or failed visits.

A model takes every row of a site as one more visit, to one species, in one closed season.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from caperlib.data.cells import dates
from caperlib.data.cells.scalars import name_key, spelling_key
from caperlib.data.columns import find_column, label, listing, match_column
from caperlib.data.messages import and_more, doubt, option, row_name, show
from caperlib.data.order import are_years, season_start
from caperlib.data.reading import derived, reading_of
from caperlib.errors import InputError

_NAME = (
    r"((survey|field|study|sampling|primary|target) ?)?({})( ?(id|no|code|name|number))?"
).format
_SPECIES = re.compile(
    _NAME("species|spp?|taxon|taxa|scientific|common|vernacular|latin|espece|especie|art|soort")
)
_YEAR = re.compile(_NAME("year|yr|fy|fiscal( year)?|annee|ano|anno|jahr|jaar|season|saison"))
_SEASON_LABEL = re.compile(
    r"(?i)(spring|summer|autumn|fall|winter)\W?(\d\d){0,2}|(19|20)?\d\d[/-]\d\d|\d{4}[/-]\d{4}"
    r"|(fy|yr|year)\W?\d+"
)
_SESSION = re.compile(_NAME("session|period|primary"))
_OF_VISITS = re.compile(r"obs|method|date|day|night|time|visit|occasion")
_EFFORT = re.compile(
    r"effort|^eff$|aufwand|esfuerzo|duration|activ|operat|working|running"
    r"|(days|nights|hours|minutes|tage|nachte|jours|nuits|dias|noches)$"
)
_FAILED = re.compile(
    r"(?i)fail|malfunc|broken|stolen|inactive|cancel|abort|not (done|working|surv|sampl|visit)"
)
_SEASON_DAYS = 300
# These often number visits, but can also name a programme, a method or a subsample.
_LOOSER_NAMES = ("survey", "occasion", "replicate", "rep", "round", "visit no", "visit number")


def column_doubts(
    table: pd.DataFrame, rows: pd.DataFrame, names: Collection[str], used: Collection[str]
) -> dict[str, str]:
    """Return a warning for each suspect column in ``names``. ``used`` are those in a formula.

    ``rows`` has each row's response ``y``, and the codes of its ``unit``, ``season`` and ``visit``.
    """
    found, reading = {}, reading_of(table)
    rows = rows[rows["unit"] >= 0].sort_values("visit", kind="stable")
    known, y, unit, season = rows.index, *(rows[k].to_numpy() for k in ("y", "unit", "season"))
    for name in (name for name in names if name not in reading.site_columns):
        column, key = table[name].iloc[known], name_key(name)
        if column.dtype == object and not pd.api.types.is_hashable(tuple(column.to_numpy())):
            continue
        message = _idle(column, y, unit, name in used)
        if key == "freq" and name not in used and column.dtype.kind in "iuf" and column.max() > 1:
            message = (
                f"Column {name!r} was ignored. If it says how many sites share a history, give "
                "wide_to_long or from_histories the table with one row per history."
            )
        if not message and not reading.pooled:
            message = pooled(name, column, unit, name in used)
            # Years that the user has grouped into longer seasons are pooled on purpose.
            if message and np.ptp(season) and not _SPECIES.fullmatch(key):
                message = message if _cut_by(season, column) else None
            message = message or _cuts_winters(column, season)
        if message := message or (None if name in used else _failed(column, y, unit)):
            found[name] = message
    return found


def _cut_by(season: np.ndarray, column: pd.Series) -> bool:
    """Whether some value of a column occurs in several seasons."""
    return pd.Series(season).groupby(column.to_numpy()).nunique().max() > 1


def pooled(name: str, column: pd.Series, unit: np.ndarray, used: bool = False) -> str | None:
    """Warn if a column marks species or seasons, by its name, values or pattern over the visits."""
    codes, values = pd.factorize(column)
    key, unit, codes = name_key(name), unit[codes >= 0], codes[codes >= 0]
    if len(values) < 2:
        return None
    settle = "If they do belong together, drop the column, or use --repeats keep."
    season = f"name it with {option('season', name)}"
    if _runs_over_years(key, values, codes, unit):
        return (
            f"Visits to one site lie over {_SEASON_DAYS} days apart in {name!r}, but were read as "
            f"one closed season. Name a column of years with {option('season', 'year')}. {settle}"
        )
    if len(values) > 1000 or len({spelling_key(label(value)) for value in values}) < 2:
        return None
    cells, rows = np.unique(unit * len(values) + codes, return_counts=True)
    owner = cells // len(values)
    units = len(np.unique(owner))
    varies, repeats = len(cells) > units, bool((rows > 1).mean() > 0.5)
    held = f"Column {name!r} holds {listing(values, 4)}, which a model would pool."
    where = f"with --where {name}={label(values[0])}, or where= in read_survey"
    if _SPECIES.fullmatch(key) and (not used or (varies and repeats)):
        several = f"or fit occupancy or an N-mixture to all with {option('species', name)}"
        return f"{held} A model describes one species: choose it {where}; {several}. {settle}"
    session = bool(_SESSION.fullmatch(key))
    is_year = values.dtype.kind in "iuf" and are_years(values)
    if values.dtype.kind == "O" and not _OF_VISITS.search(key):
        is_year = all(_SEASON_LABEL.fullmatch(str(value)) for value in values)
    if _YEAR.fullmatch(key) or (is_year and not used and repeats):
        doubtful = varies and (repeats or not used)
    else:  # With one row for each site, a session is only a name for a visit.
        doubtful = repeats and not used and (varies or "session" in key) and session
    if doubtful:
        return f"{held} They are not one closed season: {season}, or choose one {where}. {settle}"
    # At nearly every site, each value has the same number of visits.
    evenly = (np.diff(rows)[np.diff(owner) == 0] == 0).sum() >= 0.9 * units * (len(values) - 1)
    # Or nearly every site has all the values, one run of visits after another.
    by_unit = np.argsort(unit, kind="stable")
    runs = 1 + np.count_nonzero(np.diff((unit * len(values) + codes)[by_unit]))
    whole = len(cells) >= 0.9 * units * len(values) and not (_EFFORT.search(key) or "month" in key)
    in_runs = whole and runs <= 1.02 * len(cells)
    if (evenly or in_runs) and repeats and units > 4 and not used and not _OF_VISITS.search(key):
        return (
            f"{held} They split the visits to a site into groups. If they are species, choose one "
            f"{where}; if seasons, {season}. {settle}"
        )
    return None


def pooled_captures(detections: pd.DataFrame, occasion: str | None) -> list[str]:
    """Warn if a table of captures names several sessions, years or species."""
    return [
        f"Column {name!r} holds {listing(column.dropna().unique(), 4)}, which were pooled as one "
        "closed population. Fit the rows of each apart or, if they are one, drop the column."
        for name, column in detections.items()
        if any(kind.fullmatch(name_key(name)) for kind in (_SPECIES, _YEAR, _SESSION))
        and name_key(name) != name_key(occasion)
        and column.nunique() > 1
    ]


def _runs_over_years(key: str, values: pd.Index, codes: np.ndarray, unit: np.ndarray) -> bool:
    if values.dtype.kind == "M":
        choices = [values]
    elif values.dtype.kind == "O" and "date" in key and len(values) < 20_000:
        readings = [dates.readings(str(value)) for value in values]
        orders = dates.possible_orders(readings)
        choices = [pd.DatetimeIndex([date[order] for date in readings]) for order in orders]
    else:
        return False
    by_unit = [pd.Series((own - own.min()).days[codes]).groupby(unit) for own in choices]
    shares = [(days.max() - days.min() > _SEASON_DAYS).mean() for days in by_unit]
    return min(shares, default=0) > 0.1


def _cuts_winters(column: pd.Series, season: np.ndarray) -> str:
    """Warn if the seasons are calendar years, but the surveys run over New Year."""
    winters = column.dtype.kind == "M" and season_start(column.dropna().dt.day_of_year)
    if not winters or not np.ptp(season) or _cut_by(season, column.dt.year):
        return ""
    return (
        f"The dates in {column.name!r} run over New Year, where the seasons change. If a winter is "
        "one season, label it so, as in 2019/20; if not, drop the column."
    )


def _idle(column: pd.Series, y: np.ndarray, unit: np.ndarray, used: bool) -> str | None:
    """Warn of misses where a column is 0, if it is named like an effort or acts as one."""
    key = name_key(column.name)
    if column.dtype.kind not in "biuf" or _FAILED.search(key):
        return None
    amount = column.to_numpy(float, na_value=np.nan)
    idle = (amount == 0) | (np.isnan(amount) & ("effort" in key and (amount > 0).any()))
    misses, detections = (y[idle] == 0).sum(), (y[idle] > 0).sum()
    if not misses or (detections and "effort" not in key) or (amount < 0).any():
        return None
    if not _EFFORT.search(key) and (used or not _beyond_chance(idle, column, y, unit)):
        return None
    return (
        f"{misses:,} visits on which {column.name!r} is 0 or blank were counted as misses. If it "
        f"is the effort, and nothing ran then, skip them with {option('effort', column.name)}."
    )


def _failed(column: pd.Series, y: np.ndarray, unit: np.ndarray) -> str | None:
    """Warn of a label with no detections, if its wording or its misses suggest failed visits."""
    key, (codes, values) = name_key(column.name), pd.factorize(column)
    is_label = column.dtype.kind == "O" and not _OF_VISITS.search(key)
    for at, value in enumerate(map(label, values) if len(values) <= 10 else ()):
        idle = (codes == at) & ~np.isnan(y)
        named = _FAILED.search(key if value.casefold() in ("1", "true", "yes") else value)
        only_misses = idle.any() and not y[idle].any()
        if only_misses and (named or (is_label and _beyond_chance(idle, column, y, unit))):
            return (
                f"{idle.sum():,} visits on which {column.name!r} is {value!r} were counted as "
                "misses. If they failed, blank their response, or keep only the others with "
                f"--where {column.name}=VALUE, or where= in read_survey."
            )
    return None


def _beyond_chance(idle: np.ndarray, column: pd.Series, y: np.ndarray, unit: np.ndarray) -> bool:
    """Whether too many ``idle`` visits are misses at sites where the species is known to be."""
    occupied = ~np.isnan(y) & np.isin(unit, unit[y > 0])
    # A column such as the number of photographs is 0 just when the response is.
    mirrors = not ((y == 0) & ~idle & column.notna().to_numpy()).any()
    misses = (idle & occupied).sum()
    return bool(misses and not mirrors and np.mean(y[occupied] == 0) ** misses < 0.002)


def lacks_zeros(y: np.ndarray, unit: np.ndarray, binary: bool) -> list[str]:
    """A warning if the table seems to list only what was seen."""
    visits = np.unique(unit, return_counts=True)[1]
    if y.min() != 1 or not (binary or y.max() == 1 or np.ptp(visits) or visits.max() == 1):
        return []
    return [
        "The response is never zero. If only detections are listed, add the non-detections, and "
        "the sites where nothing was found: `caperlib histories` does so from a table of surveys."
    ]


def repeated_visits(table: pd.DataFrame, keys: Sequence[str], made: np.ndarray) -> str | None:
    """Describe the visits made whose ``keys`` (site, season, visit) an earlier one has."""
    positions = np.flatnonzero(made & table[list(keys)].notna().all(axis=1).to_numpy())
    labels = table[list(keys)].iloc[positions].reset_index(drop=True)
    again = labels.duplicated().to_numpy()
    if not again.any():
        return None
    second = int(again.argmax())
    first = int((labels == labels.iloc[second]).all(axis=1).to_numpy().argmax())
    visit = ", ".join(f"{key} {show(labels[key].iloc[second])}" for key in keys)
    return (
        f"The same visit ({visit}) is in {row_name(table, positions[first])} and again in "
        f"{row_name(table, positions[second])}{and_more(again.sum())}."
    )


def settle_repeats(
    table: pd.DataFrame, roles: Mapping[str, str], species: str | None, repeats: str | None
) -> pd.DataFrame:
    """Refuse a repeated site and visit, unless told to keep the rows or drop exact copies."""
    if repeats == "keep":
        return table
    response, unit = roles["response"], [roles[role] for role in roles if role != "response"]
    unit += [find_column(table.columns, species, "the species")] if species else []
    found = (match_column(table.columns, name) for name in ("visit", *_LOOSER_NAMES, "date"))
    visit = next((name for name in found if name and name not in (*unit, response)), None)
    if visit is None:
        if repeats == "drop":
            raise InputError(
                "--repeats drop needs a 'visit' column: equal rows may be real visits."
            )
        return table
    if repeats == "drop" and (copies := table.duplicated() & table[visit].notna()).any():
        doubt(f"Dropped {copies.sum()} copies of earlier rows.")
        table = derived(table[~copies].reset_index(drop=True), table, ~copies)
    problem = repeated_visits(table, [*unit, visit], table[response].notna().to_numpy())
    if not problem:
        return table
    codes = table.groupby(unit, dropna=False, observed=True).ngroup().to_numpy()
    causes = (pooled(c, table[c], codes) for c in table.columns.drop([*unit, visit, response]))
    problem += " " + next(
        filter(None, causes),
        "If the rows are from different years, name that column with --season; if of different "
        "species, choose one with --where. If they are separate visits, use --repeats keep; "
        "--repeats drop leaves out exact copies.",
    )
    if repeats == "drop" or visit == match_column(table.columns, "visit"):
        raise InputError(problem)
    doubt(f"{problem} All were kept.")
    return table
