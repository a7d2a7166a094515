"""What one run of a chapter computes, reads from records, and may record.

========  ==========================================================================
full      The run computes long studies at their published size, and records them.
reduced   A value that a quick run computes at a smaller size, and so does not judge.
recorded  A table, value or claim that an earlier full run left in ``data/results``.
reused    A study that a full run reads from its record, as ``CAPERLIB_REUSE`` asks.
stand-in  Simulated data in place of missing ones. Nothing is judged or recorded.
========  ==========================================================================
"""

import hashlib
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from caperlib.book.ledger import checksums, claims, records, reproduction
from caperlib.data import datasets
from caperlib.errors import InputError
from caperlib.resources import BUNDLE, data_path, printed_table, project_root

T = TypeVar("T")
_PUBLISHED = "published.csv"


class Accounts:
    """The inputs, published values and claims of one run. It displays nothing."""

    def __init__(self, name: str, profile: str = "quick", seed: int = 1) -> None:
        if profile not in ("quick", "full"):
            raise InputError(f"The profile must be 'quick' or 'full', not {profile!r}.")
        self.name, self.profile, self.seed = name, profile, seed
        self.full = profile == "full"
        self.stand_in = False
        self.data_sets: set[str] = set()
        self._complete = True
        self._kind: str | None = None
        self._checksums: dict[str, str] = {}
        self._rows: dict[str, reproduction.Row] = {}
        self._reduced: set[str] = set()
        self._from_record: set[str] = set()
        self._claims: dict[tuple[str, str], claims.Claim] = {}
        # Taken now, so that a file edited during a long run counts as changed.
        self._code = checksums.of_everything(name) if self.full else {}
        reusable = records.to_reuse() if self.full else []
        self._reused = [r for r in reusable if records.read_provenance(r).chapter == name]
        self._started = time.perf_counter()

    def reruns(self, study: str) -> bool:
        """Whether this run computes a long study at full size. ``study`` names its record.

        A full run does, unless ``CAPERLIB_REUSE`` names the record.
        """
        if study in self._reused:
            then = records.read_provenance(study).data
            # Published values are not an input of a study: each run compares with them again.
            inputs = {f: now for f, now in self._checksums.items() if not f.endswith(_PUBLISHED)}
            if changed := [f for f, now in inputs.items() if then.get(f, now) != now]:
                raise InputError(f"'{study}' cannot be reused: {changed[0]} has changed since.")
        return self.full and study not in self._reused

    def size(self, *, quick: T, full: T, study: str = "") -> T:
        """Choose a value by profile, such as a number of replicates of the named ``study``."""
        return full if self.reruns(study) else quick

    @cached_property
    def checkpoints(self) -> Path:
        """A folder for a study's checkpoints, which lasts only in a full run."""
        if self._recording and project_root() != BUNDLE:
            folder = project_root() / "_build" / "checkpoints" / self.name
            folder.mkdir(parents=True, exist_ok=True)
            return folder
        self._scratch = tempfile.TemporaryDirectory(prefix="caperlib-")
        return Path(self._scratch.name)

    @property
    def _recording(self) -> bool:
        return self.full and not self.stand_in

    def _declare(self, dataset: str, stand_in: bool) -> bool:
        """Note a public data set as an input, and say whether it is available."""
        self.data_sets.add(dataset)
        if datasets.available(dataset):
            self._checksums |= {source.file: source.sha256 for source in datasets.sources(dataset)}
            return True
        self._complete = False
        self.stand_in |= stand_in
        return False

    def printed(self, name: str) -> pd.DataFrame:
        """Read ``data/<name>.csv`` and note its checksum as an input."""
        table = printed_table(name)
        path = data_path(f"{name}.csv")
        self._checksums[path.name] = hashlib.sha256(path.read_bytes()).hexdigest()
        return table

    def _is_fresh(self, study: bool | str) -> bool:
        """Whether this run computed the study; ``True`` stands for any of the chapter's."""
        reran = self.reruns(study) if isinstance(study, str) else not self._reused
        return self._recording and reran

    def _provenance(
        self, size: str, seconds: float | None = None, also: Sequence[str] = ()
    ) -> records.Provenance:
        used = {checksums.CHAPTER, *checksums.modules_in_use(), *also}
        return records.Provenance(
            chapter=self.name,
            seed=self.seed,
            size=size,
            data=self._checksums,
            versions=records.versions(),
            command=f"caperlib book --profile full --only {self.name}",
            seconds=round(time.perf_counter() - self._started if seconds is None else seconds),
            code={name: checksum for name, checksum in self._code.items() if name in used},
        )

    def record(
        self,
        name: str,
        table: pd.DataFrame,
        *,
        size: str,
        seconds: float | None = None,
        study: str = "",
    ) -> None:
        """Keep a small table in ``data/results/``. Only a full run on real data writes.

        ``seconds`` replaces the chapter's own run time, for a study that was resumed. ``study``
        names the record of the study that the table comes from, if that is another.
        """
        if self._is_fresh(name) and self._is_fresh(study or name):
            records.write(name, table, self._provenance(size, seconds))

    def report(
        self,
        id: str,
        computed: float | None,
        *,
        note: str = "",
        data: str | None = None,
        reduced: bool = False,
        recorded: bool | str = False,
        **published: Any,
    ) -> None:
        """Set a computed value against the published one; ``None`` means not checkable.

        ``data`` defaults to the kind of the latest banner. ``recorded`` marks a value that the
        quick profile takes from a record: give the study's name, or ``True``. ``reduced=True``
        marks one that it computes at a smaller size, and that only a full run judges. The other
        arguments are those of :func:`caperlib.book.ledger.reproduction.judge`.
        """
        if not (kind := data or self._kind):
            raise InputError(f"Call banner() before reporting '{id}', or pass data=.")
        if computed is None and not note:
            raise InputError(f"'{id}' is not checkable, so it needs a note that says why.")
        row = reproduction.judge(id, computed, chapter=self.name, data=kind, note=note, **published)
        self._rows[id] = replace(row, recorded=bool(recorded or reduced))
        if reduced and self._is_reduced(id, recorded):
            self._reduced.add(id)
        elif recorded and not self._is_fresh(recorded):
            self._from_record.add(id)

    def _is_reduced(self, id: str, study: bool | str) -> bool:
        """Whether a value marked ``reduced=True`` was computed at a smaller size in this run."""
        if self._recording and not self._is_fresh(study):
            raise InputError(
                f"'{id}' has reduced=True, so it may come from a small run of a reused study. "
                "Compute it from the recorded table and drop reduced=, or name the study "
                "that is rerun with recorded=."
            )
        return not self.full

    def claim(
        self,
        id: str,
        statement: str,
        *,
        finding: str,
        evidence: str,
        holds: bool | None = None,
        rows: Sequence[str] = (),
        correction: str = "",
        number: str = "",
        section: str = "",
        unstable: str = "",
        reduced: bool = False,
        recorded: bool | str = False,
    ) -> None:
        """State one of a paper's main claims, and judge whether it *reproduces*.

        That is, whether the authors' method gives their number, by a computed ``holds`` or by
        reported ``rows``. With neither it could not be checked. See :func:`claims.verdict`.

        Parameters
        ----------
        statement, finding
            The claim in plain words, and what we found, with its number and interval.
        number
            That number and interval alone, for the README's table.
        section
            The anchor of the heading in this chapter under which the finding is shown.
        unstable
            A sentence that says how the verdict differs under a second seed, if it does.
        """
        if unknown := [row for row in rows if row not in self._rows]:
            raise InputError(f"Report '{unknown[0]}' before the claim '{id}' that rests on it.")
        basis = [self._rows[row] for row in rows]
        verdict = claims.verdict(evidence, holds, basis, bool(correction))
        if verdict == claims.CORRECTED:
            finding = f"{finding} {correction}".strip()
        if (reduced and self._is_reduced(id, recorded)) or self._reduced.intersection(rows):
            return  # a run at a smaller size gives no verdict
        self._claims[id, claims.REPRODUCES] = claims.Claim(
            id=id,
            claim=statement,
            verdict=verdict,
            evidence=evidence,
            finding=finding,
            recorded=bool(recorded or reduced) or any(row.recorded for row in basis),
            chapter=self.name,
            question=claims.REPRODUCES,
            number=number,
            section=section,
            unstable=unstable,
        )

    def support(
        self,
        id: str,
        *,
        finding: str,
        evidence: str,
        holds: bool | None = None,
        partly: bool = False,
        method: bool = False,
        number: str = "",
        section: str = "",
        unstable: str = "",
        reduced: bool = False,
        recorded: bool | str = False,
    ) -> None:
        """Judge whether a claim is *supported*: whether its conclusion survives our checks.

        Any chapter of the study may state the claim. ``partly`` qualifies a true ``holds``.
        ``method`` says that the claim is about a method and not about the survey: only then can
        a simulation or another study's data decide it. The rest is as for :meth:`claim`.
        """
        verdict = claims.support(evidence, holds, partly, method)
        if reduced and self._is_reduced(id, recorded):
            return  # a run at a smaller size gives no verdict
        self._claims[id, claims.SUPPORTED] = claims.Claim(
            id=id,
            claim="",
            verdict=verdict,
            evidence=evidence,
            finding=finding,
            recorded=bool(recorded or reduced),
            chapter=self.name,
            question=claims.SUPPORTED,
            number=number,
            section=section,
            unstable=unstable,
        )

    def _close(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """This run's rows and verdicts. A full run on all its data also records them."""
        rows = reproduction.as_table(list(self._rows.values()))
        made = claims.as_table([] if self.stand_in else list(self._claims.values()))
        if self._recording and self._complete:
            self._record_ledger(rows, made)
        return rows, made

    def _record_ledger(self, rows: pd.DataFrame, made: pd.DataFrame) -> None:
        reproduction.require_notes(rows)
        for name, table, size in [
            (reproduction.record_name(self.name), rows, f"{rows['count'].sum()} published values"),
            (claims.record_name(self.name), made, f"{len(made)} verdicts"),
        ]:
            about = self._provenance(size, also=checksums.JUDGES)
            if self._reused:
                command = f"CAPERLIB_REUSE={','.join(self._reused)} {about.command}"
                about = replace(about, command=command, reused=tuple(self._reused))
            if len(table):
                records.write(name, table, about, digits=10)
            else:
                records.remove(name)
        reproduction.merge()
