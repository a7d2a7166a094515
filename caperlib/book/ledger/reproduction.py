"""Published values beside computed ones. The status is always computed, never typed in."""

import math
from dataclasses import asdict, dataclass, fields

import pandas as pd

from caperlib.book.ledger import records
from caperlib.errors import InputError
from caperlib.files import atomic_path
from caperlib.resources import data_path, printed_table

REPRODUCED, DIFFERS, NOT_CHECKABLE = "reproduced", "differs", "not checkable"
BY_CONSTRUCTION, NONE, UNINFORMATIVE = "by construction", "none", "uninformative"
EVIDENCE = (
    "raw data",
    "printed data",
    "reconstructed",
    "simulation",
    "arithmetic",
    BY_CONSTRUCTION,
    NONE,
)
OUTCOMES = (REPRODUCED, DIFFERS, UNINFORMATIVE, BY_CONSTRUCTION, NOT_CHECKABLE)
# Two runs of the same analysis differ by more than this about once in 370 values.
STANDARD_ERRORS = 3
# A comparison is uninformative if its allowance for noise exceeds this share of the value.
WIDEST_SHARE = 0.5


@dataclass(frozen=True)
class Row:
    """One published value, or ``count`` of them with one outcome. Missing numbers are NaN."""

    id: str
    published: float
    computed: float
    tolerance: float
    status: str
    data: str
    note: str
    quantity: str
    corrected: float
    chapter: str
    evidence: str = ""
    count: int = 1
    recorded: bool = False
    uninformative: bool = False
    rounding: float = math.nan
    mc_error: float = math.nan
    their_mc_error: float = math.nan

    @property
    def is_erratum(self) -> bool:
        """Whether the printed value is a misprint, and ours agrees with its correction."""
        return _agrees(self.computed, self.corrected, self.tolerance)


COLUMNS = [field.name for field in fields(Row)]


def _agrees(computed: float, target: float, tolerance: float) -> bool:
    # The factor allows for floating-point error when the difference equals the tolerance.
    return bool(abs(computed - target) <= tolerance * (1 + 1e-9))


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else float(value)


def derived_tolerance(rounding: float, mc_error: float, their_mc_error: float) -> float:
    """The printed rounding, plus three standard errors of the difference between two runs.

    Examples
    --------
    >>> derived_tolerance(0.5, 3.0, 4.0)
    15.5
    """
    if not all(0 <= part < math.inf for part in (rounding, mc_error, their_mc_error)):
        raise InputError("A rounding or Monte Carlo error must be a finite number, 0 or more.")
    return rounding + STANDARD_ERRORS * math.hypot(mc_error, their_mc_error)


def require_evidence(evidence: str) -> None:
    """Refuse a kind of evidence that the tables do not know."""
    if evidence not in EVIDENCE:
        raise InputError(f"The evidence must be one of {list(EVIDENCE)}, not {evidence!r}.")


def judge(
    id: str,
    computed: float | None,
    *,
    chapter: str,
    data: str,
    note: str = "",
    quantity: str | None = None,
    published: float | None = None,
    tolerance: float | None = None,
    corrected: float | None = None,
    evidence: str = "",
    count: int = 1,
    rounding: float | None = None,
    mc_error: float | None = None,
    their_mc_error: float | None = None,
    uninformative: str = "",
    rival: tuple[float, str] | None = None,
    scale: float | None = None,
) -> Row:
    """Compare a computed value with the published one; ``None`` means not checkable.

    An agreement that could not have failed is filed as not checkable too, with its value.

    Parameters
    ----------
    quantity, published, corrected
        For an id that ``data/published.csv`` lacks. ``corrected`` marks an erratum.
    evidence
        What the value was computed from: one of ``EVIDENCE``.
    count
        How many printed numbers the row stands for.
    rounding, mc_error, their_mc_error
        Half a unit of the last printed digit, and the Monte Carlo standard errors of our value
        and of theirs, which is taken to equal ours unless given. They set the tolerance.
    tolerance
        A limit on the tolerance, or the tolerance itself if nothing derives one. The limit in
        ``data/published.csv`` can be tightened but not widened.
    uninformative
        Why agreement could not have failed.
    rival
        The value that a different analysis gives, and a phrase for it. If that agrees as well,
        the row is uninformative.
    scale
        The size of what the number shows: by default the published value itself. Give a ratio's
        distance from 1, say, or the posterior standard deviation of a coefficient near 0. The row
        is uninformative if the tolerance, less the rounding, is over half of this.

    Examples
    --------
    >>> judge("pyrenees.total.1", 1880.0, chapter="pyrenees/males", data="original").status
    'reproduced'
    """
    limits = [] if tolerance is None else [float(tolerance)]
    listed = printed_table("published").set_index("id")
    if id in listed.index:
        entry = listed.loc[id]
        if (published, corrected) != (None, None) or max(limits, default=0) > entry["tolerance"]:
            raise InputError(
                f"'{id}' takes its published value and its widest tolerance from published.csv."
            )
        quantity = quantity or entry["quantity"]
        published, corrected = entry[["published", "corrected"]]
        limits.append(float(entry["tolerance"]))
    their_mc_error = mc_error if their_mc_error is None else their_mc_error
    errors = (rounding, mc_error, their_mc_error)
    if any(error is not None for error in errors):
        limits.append(derived_tolerance(*(float(error or 0) for error in errors)))
    if not quantity or (computed is not None and (published is None or not limits)):
        raise InputError(
            f"'{id}' is not in published.csv, so it needs quantity=, published= and a tolerance."
        )
    evidence = evidence or (NONE if computed is None else "")
    if evidence:
        require_evidence(evidence)
    if (evidence == NONE) != (computed is None):
        raise InputError(f"'{id}': the evidence is 'none' when, and only when, there is no value.")
    if scale is not None and not math.isfinite(scale):
        raise InputError(f"'{id}' needs a finite scale, not {scale}.")
    if count != int(count) or count < 1:
        raise InputError(f"'{id}' must stand for a whole number of printed values, not {count}.")

    value, printed, right = map(_or_nan, (computed, published, corrected))
    margin = min(limits, default=math.nan)
    if rival and not uninformative and _agrees(rival[0], printed, margin):
        uninformative = f"{rival[1]} gives {rival[0]:.4g}, which would agree too."
    size = abs(printed if scale is None else scale)
    if not uninformative and margin - (rounding or 0) > WIDEST_SHARE * size:
        uninformative = f"the tolerance is over half the size of what is tested, {size:.3g}."
    status, preface, is_uninformative = NOT_CHECKABLE, "", False
    if computed is None:
        pass
    elif not math.isnan(right) or not _agrees(value, printed, margin):
        status = DIFFERS
        if _agrees(value, right, margin):
            preface = f"Erratum: agrees with the corrected value, {right:.7g}."
    elif evidence == BY_CONSTRUCTION:
        preface = "True by construction."
    elif uninformative:
        preface, is_uninformative = f"Uninformative: {uninformative}", True
    else:
        status = REPRODUCED
    return Row(
        id=id,
        published=printed,
        computed=value,
        tolerance=margin,
        status=status,
        data=data,
        note=f"{preface} {note}".strip(),
        quantity=str(quantity),
        corrected=right,
        chapter=chapter,
        evidence=evidence,
        count=int(count),
        uninformative=is_uninformative,
        rounding=_or_nan(rounding),
        mc_error=_or_nan(mc_error),
        their_mc_error=_or_nan(their_mc_error),
    )


def outcomes(rows: pd.DataFrame) -> pd.Series:
    """Each row's status, or else why its agreement checks nothing."""
    fixed = (rows["status"] == NOT_CHECKABLE) & (rows["evidence"] == BY_CONSTRUCTION)
    outcome = rows["status"].astype(object).mask(fixed, BY_CONSTRUCTION)
    return outcome.mask(rows["uninformative"].astype(bool), UNINFORMATIVE)


def tally(rows: pd.DataFrame) -> pd.Series:
    """How many printed numbers have each outcome."""
    counts = rows["count"].groupby(outcomes(rows)).sum()
    return counts.reindex(OUTCOMES, fill_value=0).astype(int)


def require_notes(rows: pd.DataFrame) -> None:
    """Refuse to record a difference that nobody has explained."""
    unexplained = rows[(rows["status"] != REPRODUCED) & (rows["note"] == "")]
    if len(unexplained):
        listed = "; ".join(
            f"{row.id} (computed {row.computed:.6g}, published {row.published:.6g}, "
            f"tolerance {row.tolerance:.3g})"
            for row in unexplained.itertuples()
        )
        raise InputError(f"These values differ from the paper's and need a note: {listed}.")


def as_table(rows: list[Row]) -> pd.DataFrame:
    """Rows as a table, in the order of the columns of ``reproduction.csv``."""
    return pd.DataFrame([asdict(row) for row in rows], columns=COLUMNS)


def record_name(chapter: str) -> str:
    """The recorded result that holds a chapter's rows."""
    return "reproduction/" + chapter.replace("/", "_")


def _read(name: str) -> pd.DataFrame:
    rows = records.read(name)
    if "evidence" not in rows:  # format 1 did not say; its statuses stand as they were recorded
        rows["evidence"] = [NONE if status == NOT_CHECKABLE else "" for status in rows["status"]]
        rows = rows.assign(count=1, recorded=False, uninformative=False)
    rows = rows.reindex(columns=COLUMNS)
    texts = {name: ["" if pd.isna(x) else x for x in rows[name]] for name in ("note", "evidence")}
    return rows.assign(**texts)


def recorded_rows(chapter: str) -> pd.DataFrame:
    """The rows that the last full run of a chapter recorded, if any."""
    name = record_name(chapter)
    return _read(name) if records.exists(name) else as_table([])


def all_rows() -> pd.DataFrame:
    """Every chapter's recorded rows."""
    parts = [_read(name) for name in records.names() if name.startswith("reproduction/")]
    rows = pd.concat(parts, ignore_index=True) if parts else as_table([])
    repeated = rows[rows["id"].duplicated(keep=False)]
    if len(repeated):
        first = repeated["id"].iloc[0]
        owners = " and ".join(repeated.loc[repeated["id"] == first, "chapter"])
        raise InputError(f"'{first}' is reported by both {owners}. One chapter must own it.")
    return rows


def merge() -> None:
    """Rewrite ``data/results/reproduction.csv`` from the chapters' recorded rows."""
    with atomic_path(data_path("results", "reproduction.csv"), overwrite=True) as scratch:
        all_rows().to_csv(scratch, index=False, float_format="%.10g", lineterminator="\n")
