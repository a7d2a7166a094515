"""Recorded results: small tables from full-size runs, each with its provenance."""

import fnmatch
import json
import os
import platform
import re
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from caperlib import __version__
from caperlib.book.ledger import checksums
from caperlib.errors import InputError
from caperlib.files import atomic_path
from caperlib.resources import BUNDLE, data_path
from caperlib.sources import digest_of

# Format 2 added the checksums of the code.
FORMAT = 2
# Rows of published values gained their evidence, count and Monte Carlo errors in format 2.
# Format 3 added the checksums of the code, and gave each claim two verdicts.
LEDGER_FORMAT = 3
PACKAGES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas")
UNCHANGED, CHANGED, NO_CHECKSUM = "unchanged", "changed since", "no checksum"


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that can change a result."""
    ours = {"Python": platform.python_version(), "caperlib": __version__}
    return ours | {package: version(package) for package in PACKAGES}


def duration(seconds: float) -> str:
    """A run time in words.

    Examples
    --------
    >>> duration(42.4), duration(600), duration(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@dataclass(frozen=True)
class Provenance:
    """How a recorded table was made.

    ``data`` maps each input file to its SHA-256. ``reused`` names the studies that the run read
    from their own, earlier records. ``code`` has a checksum of the chapter and of each module used.
    """

    chapter: str
    seed: int
    size: str
    data: dict[str, str]
    versions: dict[str, str]
    command: str
    seconds: float
    reused: tuple[str, ...] = ()
    code: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        files = ", ".join(f"{name} (SHA-256 {digest[:12]})" for name, digest in self.data.items())
        software = ", ".join(f"{name} {number}" for name, number in self.versions.items())
        reused = f"Not rerun, but read from their records: {', '.join(self.reused)}. "
        code = f"Code checksum: {digest_of(self.code)[:12]}. " if self.code else ""
        return (
            f"{reused if self.reused else ''}"
            f"Size: {self.size}. Seed: {self.seed}. Data: {files or 'simulated'}. "
            f"{code}Run time: {duration(self.seconds)}. Software: {software}. "
            f"Command: {self.command}"
        )

    def code_status(self) -> tuple[str, str]:
        """Whether today's code is the code that made the record, and which parts differ."""
        if not self.code:
            return NO_CHECKSUM, ""
        changed = checksums.changed(self.chapter, self.code)
        if not changed:
            return UNCHANGED, ""
        names = ["the chapter" if name == checksums.CHAPTER else name for name in changed]
        more = f" and {len(names) - 4} more files" if names[5:] else ""
        return CHANGED, ", ".join(names[:4] if more else names) + more


def _path(name: str, suffix: str) -> Path:
    if not re.fullmatch(r"(reproduction/|claims/)?\w[\w-]*", name) or name == "reproduction":
        raise InputError(f"'{name}' cannot name a recorded result. Use letters, digits and _.")
    return data_path("results", name + suffix)


def _newest_format(name: str) -> int:
    return LEDGER_FORMAT if "/" in name else FORMAT


def exists(name: str) -> bool:
    """Whether a result of this name has been recorded."""
    return _path(name, ".csv").is_file() and _path(name, ".json").is_file()


def write(name: str, table: pd.DataFrame, provenance: Provenance, digits: int = 7) -> None:
    """Write ``data/results/<name>.csv`` and its provenance. A named index becomes columns."""
    if BUNDLE in _path(name, ".csv").parents:
        raise InputError(
            "The installed copy of the book is not rewritten. "
            "Make your own with 'caperlib init DIR', and run the full profile there."
        )
    table = table.reset_index(drop=not any(table.index.names))
    fields = {"format": _newest_format(name), **asdict(provenance)}
    if not provenance.reused:
        del fields["reused"]
    # The checksums share one line: a line for each of 200 modules would hide the other fields.
    fields["code"] = " ".join(f"{file}:{checksum}" for file, checksum in provenance.code.items())
    with (
        atomic_path(_path(name, ".json"), overwrite=True) as about,
        atomic_path(_path(name, ".csv"), overwrite=True) as values,
    ):
        table.to_csv(values, index=False, float_format=f"%.{digits}g", lineterminator="\n")
        about.write_text(json.dumps(fields, indent=2) + "\n", "utf-8")


def remove(name: str) -> None:
    """Delete a recorded result, if there is one."""
    for suffix in (".json", ".csv"):
        _path(name, suffix).unlink(missing_ok=True)


def read_provenance(name: str) -> Provenance:
    """The provenance of a recorded result."""
    if not exists(name):
        raise InputError(
            f"No result '{name}' is recorded in {data_path('results')}. "
            "Build its chapter with --profile full, on the real data."
        )
    fields = json.loads(_path(name, ".json").read_text(encoding="utf-8"))
    newest = _newest_format(name)
    if (found := fields.pop("format", None)) not in range(1, newest + 1):
        raise InputError(
            f"{_path(name, '.json')} has format {found}; this caperlib reads up to format {newest}."
        )
    code = dict(entry.split(":") for entry in fields.get("code", "").split())
    return Provenance(**fields | {"reused": tuple(fields.get("reused", ())), "code": code})


def read(name: str, dtype: type | None = None) -> pd.DataFrame:
    """A recorded table. It is refused if a later version of caperlib wrote it in a newer format."""
    read_provenance(name)
    return pd.read_csv(_path(name, ".csv"), keep_default_na=False, na_values=[""], dtype=dtype)


def title(name: str) -> str:
    """What a recorded table covers, from ``data/recorded_tables.csv`` if that lists it."""
    if name.startswith("reproduction/"):
        return "The outcomes, and the column “Recorded”, in the table below"
    listing = data_path("recorded_tables.csv")
    titles = pd.read_csv(listing, index_col="name")["title"] if listing.is_file() else {}
    return titles.get(name, name.replace("_", " ").capitalize())


def names() -> list[str]:
    """The names of all recorded results, the chapters' rows and claims included."""
    folder = data_path("results")
    found = (path.relative_to(folder).with_suffix("") for path in folder.rglob("[!.]*.json"))
    return sorted(name.as_posix() for name in found if name.as_posix() != "reproduction")


def to_reuse() -> list[str]:
    """The records that ``CAPERLIB_REUSE`` asks a full run to read, not to compute again."""
    tables = [name for name in names() if "/" not in name]
    found: set[str] = set()
    for pattern in os.environ.get("CAPERLIB_REUSE", "").replace(",", " ").split():
        if not (matches := fnmatch.filter(tables, pattern)):
            raise InputError(
                f"CAPERLIB_REUSE names '{pattern}', but no such result is recorded in "
                f"{data_path('results')}."
            )
        found.update(matches)
    return sorted(found)
