"""Run one chapter with papermill, unless nothing that it depends on has changed."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell

from caperlib.book.build import notebooks
from caperlib.book.kit.session import BUILD
from caperlib.book.ledger import records
from caperlib.book.ledger.edition import Run
from caperlib.book.ledger.numbers import Output, build_notes
from caperlib.book.project import BuildError, Project, fingerprint
from caperlib.data import datasets
from caperlib.errors import InputError
from caperlib.files import atomic_path
from caperlib.resources import BUNDLE, PACKAGE
from caperlib.sources import digest_of

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL")
# JupyterLab installs this parser of URLs. We hide it, since jsonschema takes seconds to load it.
_PAPERMILL = (
    "import sys; sys.modules['rfc3987_syntax'] = None; "
    "from papermill.cli import papermill; papermill(prog_name='papermill')"
)
_COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")


def library_checksums() -> dict[str, str]:
    """A checksum of each of caperlib's modules, by its path in the package."""
    paths = sorted(PACKAGE.rglob("*.py"))
    return {path.relative_to(PACKAGE).as_posix(): digest_of(path.read_bytes()) for path in paths}


def fetch_command(data_sets: Sequence[str], available: dict[str, bool]) -> str:
    """The quoted command that downloads those of ``data_sets`` that are missing, if any are."""
    missing = " ".join(name for name in data_sets if not available.get(name))
    return f"'caperlib data fetch {missing}'" if missing else ""


class Runner:
    """Runs a project's chapters under one profile. Prose edits alone never cause a rerun.

    A ``repeat`` of 1 or more gives the samplers other random numbers.
    """

    def __init__(
        self,
        project: Project,
        profile: str,
        available: dict[str, bool],
        cores: int = 1,
        repeat: int = 0,
    ) -> None:
        self.project, self.profile, self.available = project, profile, available
        self.cores, self.repeat = cores, repeat
        self.folder = project.cache / (f"repeat-{repeat}" if repeat else profile)
        self.messages: dict[str, list[str]] = {}  # what each chapter wrote to standard error
        # Taken before any chapter runs, so that an edit made meanwhile causes a rerun next time.
        self._library = library_checksums()
        tables = fingerprint(project.root, (project.root / "data").glob("*"))
        self._shared = digest_of(tables, available, records.versions())

    def _inputs(self, name: str) -> str:
        """A checksum of everything but code that a chapter's results depend on."""
        results = list((self.project.root / "data" / "results").rglob("*"))
        reused: list[str] = []
        if self.profile == "full":
            # Other chapters write results meanwhile, so only a chapter's own results count.
            own = [p for p in results if p.suffix == ".json" and _recorded_by(p) == name]
            results = own + [path.with_suffix(".csv") for path in own]
            reused = sorted({path.stem for path in own}.intersection(records.to_reuse()))
        beside = self.project.source(name).parent.glob("*")
        local = [path for path in beside if path.suffix not in (".ipynb", ".md", ".bib")]
        return digest_of(self._shared, reused, fingerprint(self.project.root, results + local))

    def cells(self, name: str) -> list[NotebookNode]:
        """The cells of a chapter that can run with the available data."""
        written = notebooks.read(self.project.source(name))
        cells = notebooks.for_available_data(written, self.available)
        fetch = fetch_command(notebooks.needed_data(written), self.available)
        if fetch and self.profile == "full":
            # With sections left out, a full run would replace whole results by partial ones.
            raise InputError(f"the full profile needs {fetch}.")
        return cells

    def kept(self, name: str, folder: Path | None = None) -> Run | None:
        """The chapter's last run, unless something that it depends on has changed since."""
        try:
            code = notebooks.code_digest(self.cells(name))
        except InputError:
            return None  # running the chapter reports it
        executed = _read_notebook((folder or self.folder) / f"{name}.ipynb")
        about = executed.metadata.get("caperlib", {})
        if (about.get("code"), about.get("inputs")) != (code, self._inputs(name)):
            return None
        unchanged = about["modules"].items() <= self._library.items()
        return _as_run(executed) if unchanged else None

    def run(self, name: str) -> Run:
        """Execute a chapter, or fetch it from the cache. Raises ``BuildError`` if it fails."""
        if run := self.kept(name):
            return run
        try:
            cells = self.cells(name)
        except InputError as error:
            raise BuildError(f"Chapter {name} failed: {error}") from error
        code, inputs = notebooks.runnable(cells), self._inputs(name)
        last = new_code_cell(notebooks.probe_call("show_inputs", "globals()"))
        if self.repeat:
            direct = any(re.search(r"\b(pm|pymc)\.sample\(", cell.source) for cell in code)
            shift = notebooks.probe_call("shift_sampler_seeds", f"{self.repeat}, pymc_too={direct}")
            code.insert(0, new_code_cell(shift))
        executed = self._papermill(name, [*code, last])
        used = build_notes(executed.cells.pop().outputs[-1])["inputs"]
        executed.cells = [c for c in executed.cells if "position" in c.metadata]
        executed.metadata["caperlib"] = {
            "code": notebooks.code_digest(cells),
            "inputs": self._inputs(name) if self.profile == "full" else inputs,
            "modules": {file: self._library.get(file) for file in used["modules"]},
            "data_sets": sorted({*used["data_sets"], *notebooks.needed_data(cells)}),
            "date": date.today().isoformat(),
            "seconds": used["seconds"],
        }
        with atomic_path(self.folder / f"{name}.ipynb", overwrite=True) as scratch:
            nbformat.write(executed, scratch)
        self.messages[name] = [
            f"cell {cell.metadata.position}: {output.text.strip()}"
            for cell in executed.cells
            for output in cell.outputs
            if output.get("name") == "stderr" and output.text.strip()
        ]
        return _as_run(executed)

    def _own_cache(self) -> dict[str, str]:
        """Settings that give a repeat its own cache of fits, with a copy of any downloads."""
        cache = self.folder / "cache"
        for name in (name for name, there in self.available.items() if there):
            for file, path in datasets.fetch(name, download=False).items():
                with atomic_path(cache / name / file, overwrite=True) as scratch:
                    shutil.copyfile(path, scratch)
        return {"CAPERLIB_CACHE": str(cache), "CAPERLIB_CORES": "1"}

    def _papermill(self, name: str, code: list[NotebookNode]) -> NotebookNode:
        has_parameters = any("parameters" in notebooks.tags(cell) for cell in code)
        folder = self.project.source(name).parent
        with tempfile.TemporaryDirectory(prefix="caperlib-") as scratch:
            before, after = Path(scratch, "in.ipynb"), Path(scratch, "out.ipynb")
            nbformat.write(notebooks.notebook_of(code), before)
            command = [sys.executable, "-c", _PAPERMILL, str(before), str(after)]
            command += ["--kernel", "caperlib", "--cwd", str(folder), "--start-timeout", "300"]
            command += ["--log-output", "--no-progress-bar", "--no-request-save-on-cell-execute"]
            command += ["-p", "profile", self.profile] if has_parameters else []
            environment = _environment(Path(scratch), self.cores)
            environment |= self._own_cache() if self.repeat else {}
            done = subprocess.run(command, env=environment, capture_output=True, errors="replace")
            executed = _read_notebook(after)
        if done.returncode:
            raise BuildError(
                _describe_error(name, executed) or _describe_stop(name, code, done.stderr)
            )
        return executed


def _shown(cell: NotebookNode) -> list[Output]:
    """A cell's outputs for the page. Printed text is joined, and a repeated output is dropped."""
    shown: list[Output] = []
    for output in (dict(output) for output in cell.outputs if output.get("name") != "stderr"):
        if shown and "text" in output and "text" in shown[-1]:
            shown[-1]["text"] += output["text"]
        elif not shown or output != shown[-1]:
            shown.append(output)
    return shown


def _as_run(executed: NotebookNode) -> Run:
    outputs = [_shown(cell) for cell in executed.cells]
    about = executed.metadata["caperlib"]
    facts = {name: about[name] for name in ("code", "date", "seconds", "data_sets")}
    return Run(**facts, versions=records.versions(), outputs=outputs)


def _recorded_by(provenance: Path) -> str | None:
    try:
        return json.loads(provenance.read_bytes()).get("chapter")
    except (OSError, ValueError):
        return None


def _read_notebook(path: Path) -> NotebookNode:
    """An executed chapter, or an empty notebook if it is missing or damaged."""
    try:
        return nbformat.read(path, as_version=4)
    except (OSError, ValueError, AttributeError, nbformat.ValidationError):
        return notebooks.notebook_of([])


def absolute_settings() -> dict[str, str]:
    """The environment's data and cache paths, made absolute: a kernel runs in another folder."""
    names = [name for name in ("CAPERLIB_DATA", "CAPERLIB_CACHE") if os.environ.get(name)]
    return {name: str(Path(os.environ[name]).expanduser().resolve()) for name in names}


def _environment(scratch: Path, cores: int) -> dict[str, str]:
    """papermill's environment. Its kernel is this Python, whichever the user has registered."""
    kernel = scratch / "kernels" / "caperlib"
    kernel.mkdir(parents=True)
    launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    specification = {"argv": launch, "display_name": "caperlib", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(specification), "utf-8")
    environment = os.environ | {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
    environment |= {"JUPYTER_PATH": str(scratch), "IPYTHONDIR": str(scratch / "ipython")}
    environment |= {"CAPERLIB_PROGRESS": "0", BUILD: "1"}
    environment.setdefault("CAPERLIB_CORES", str(cores))
    environment.pop("MPLBACKEND", None)
    environment |= absolute_settings()
    if not BUNDLE.is_dir():
        paths = [str(PACKAGE.parent), environment.get("PYTHONPATH")]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return environment


def _describe_error(name: str, executed: NotebookNode) -> str | None:
    for cell in (cell for cell in executed.cells if "position" in cell.metadata):
        for output in cell.outputs:
            if output.output_type == "error":
                trace = _COLOUR_CODES.sub("", "\n".join(output.traceback)).splitlines()
                if len(trace) > 60:
                    trace = [*trace[:25], "  [...]", *trace[-35:]]
                return (
                    f"Chapter {name} failed in cell {cell.metadata.position}: "
                    f"{output.ename}: {output.evalue}\n" + "\n".join(trace)
                )
    return None


def _describe_stop(name: str, code: list[NotebookNode], log: str) -> str:
    """Say where a kernel died. It leaves no notebook, so this reads papermill's log."""
    started = len(re.findall(r"^Executing Cell \d+-", log, re.M))
    # papermill adds one cell of its own after the parameters.
    ran = [cell for cell in code for _ in range(1 + ("parameters" in notebooks.tags(cell)))]
    position = ran[:started][-1].metadata.get("position") if started else None
    where = f" in cell {position}" if position else ""
    cause = log.strip().splitlines()[-1] if log.strip() else "interrupted"
    return f"Chapter {name} stopped{where}, perhaps for lack of memory: {cause}"
