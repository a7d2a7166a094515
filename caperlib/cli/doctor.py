"""``caperlib doctor``: check this install, and say how to mend it."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import typer

OK, NOTE, PROBLEM = "ok", "note", "PROBLEM"
_INSTALL = 'In the folder of the book\'s repository, run: python -m pip install ".[lab]"'
_ENOUGH_SPACE = 500e6  # bytes, for compiled models, fits and the data sets
_TIME_LIMIT = 600  # seconds
_GET_A_COMPILER = {
    "darwin": "Run: xcode-select --install",
    "win32": "Install with conda, which brings one: conda env create -f environment.yml",
}
# Each runs in a process of its own, since a broken install can crash Python.
_COMPILER = """
import pytensor, pytensor.tensor as pt
x = pt.dvector()
assert pytensor.function([x], 2 * x + 1)([1.0])[0] == 3
print(pytensor.config.cxx, pytensor.config.base_compiledir, sep="|")
"""
_FORMULA_FIT = """
import caperlib as cl
visits = cl.Occupancy.simulate(200, seed=1).table
model = cl.Occupancy(visits, site="site", response="detected")
sampled, best = model.fit(1, chains=2), model.fit_ml()
a, b = (fit.predict("detection")["estimate"].mean() for fit in (sampled, best))
assert abs(a - b) < 0.05, f"NUTS gives {a:.2f}, and maximum likelihood {b:.2f}"
"""
_PYMC_FIT = """
import pymc as pm
with pm.Model():
    pm.Binomial("found", 20, pm.Beta("p", 1, 1), observed=6)
    draws = pm.sample(chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
mean = float(draws.posterior["p"].mean())
assert abs(mean - 7 / 22) < 0.03, f"the posterior mean is {mean:.2f}, and should be 0.32"
"""


class Finding(NamedTuple):
    status: str
    text: str
    remedy: str = ""


def _python() -> Iterator[Finding]:
    text = f"Python {platform.python_version()} on {platform.system()}, at {sys.executable}"
    if sys.version_info < (3, 15) and sys.maxsize > 2**32:
        yield Finding(OK, text)
    else:
        yield Finding(PROBLEM, text, "Install a 64-bit Python of version 3.11 to 3.14.")


def _installed(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _packages() -> Iterator[Finding]:
    from packaging.requirements import Requirement

    if not _installed("caperlib"):
        yield Finding(NOTE, "caperlib runs from a folder, and is not installed.", _INSTALL)
        return
    faults = []
    for needed in map(Requirement, metadata.requires("caperlib") or []):
        if needed.marker is None or needed.marker.evaluate({"extra": ""}):
            if (found := _installed(needed.name)) is None:
                faults.append(f"{needed.name} is missing")
            elif not needed.specifier.contains(found, prereleases=True):
                faults.append(f"{needed.name} is {found}, and must be {needed.specifier}")
    if faults:
        yield Finding(PROBLEM, f"Packages: {'; '.join(faults)}.", _INSTALL)
    else:
        main = (f"{name} {_installed(name)}" for name in ("caperlib", "pymc", "arviz", "nutpie"))
        yield Finding(OK, f"Packages: {', '.join(main)}")
    if not _installed("jupyterlab"):
        yield Finding(NOTE, "JupyterLab, in which the lessons open, is not installed.", _INSTALL)


def _run(program: str) -> tuple[bool, str]:
    """Whether a program succeeded, and the last line of its output or of its error."""
    # -P keeps a user's own file, such as pymc.py, from being taken for a package.
    command = [sys.executable, "-P", "-c", program]
    try:
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=_TIME_LIMIT)
    except subprocess.TimeoutExpired:
        return False, f"it did not end within {_TIME_LIMIT // 60} minutes"
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return not done.returncode, lines[-1][:1000] if lines else f"status {done.returncode}"


def _pytensor() -> Iterator[Finding]:
    works, said = _run(_COMPILER)
    remedy = _GET_A_COMPILER.get(sys.platform, "On Debian or Ubuntu: apt install g++ python3-dev")
    setting = "PYTENSOR_FLAGS=base_compiledir=FOLDER"
    if not works:
        other = f"If the error names a folder, choose another by setting {setting}"
        yield Finding(PROBLEM, f"PyTensor failed: {said}", f"Check the compiler. {remedy}\n{other}")
        return
    compiler, _, folder = said.partition("|")
    yield _folder("compiled models", Path(folder), setting)
    if compiler:
        yield Finding(OK, f"C++ compiler: {compiler}")
    elif (_installed("pytensor") or "").startswith("2."):
        text = "There is no C++ compiler. Formula fits work, but PyMC 5 is too slow without one."
        yield Finding(PROBLEM, text, f"{remedy}\nOr use Python 3.12 or later, for PyMC 6.")
    else:
        yield Finding(OK, "There is no C++ compiler, and PyMC 6 needs none.")


def _folder(what: str, folder: Path, setting: str) -> Finding:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(4096))
    except OSError as error:
        text = f"The cache of {what} cannot be written: {folder} ({error.strerror})."
        return Finding(PROBLEM, text, f"Name another folder, by setting {setting}")
    if (free := shutil.disk_usage(folder).free) < _ENOUGH_SPACE:
        text = f"The cache of {what} has only {free / 1e6:.0f} MB free: {folder}"
        return Finding(NOTE, text, f"Free some space, or name another folder by setting {setting}")
    return Finding(OK, f"Cache of {what}: {folder}")


def _cache() -> Iterator[Finding]:
    from caperlib.data import datasets

    yield _folder("data and fits", datasets.cache_folder(), "CAPERLIB_CACHE=FOLDER")


def _data() -> Iterator[Finding]:
    from caperlib.data import datasets

    names = datasets.names()
    if missing := [name for name in names if not datasets.available(name, download=False)]:
        text = f"Data sets that are not on this computer, or are damaged: {', '.join(missing)}."
        offline = "Unset CAPERLIB_OFFLINE. " if os.environ.get("CAPERLIB_OFFLINE") else ""
        remedy = "A lesson downloads what it needs. To get them all now, run: caperlib data fetch"
        yield Finding(NOTE, text, offline + remedy)
    else:
        yield Finding(OK, f"Data: all {len(names)} data sets are here, and match their checksums")


def _fits() -> Iterator[Finding]:
    for name, program in {"an occupancy model": _FORMULA_FIT, "a PyMC model": _PYMC_FIT}.items():
        works, said = _run(program)
        if works:
            yield Finding(OK, f"A small fit of {name} gives the right answer")
        else:
            remedy = f"Mend the problems above. If there are none, install again. {_INSTALL}"
            yield Finding(PROBLEM, f"A small fit of {name} failed: {said}", remedy)


def _findings() -> Iterator[Finding]:
    for check in (_python, _packages, _pytensor, _cache, _data, _fits):
        try:
            yield from check()
        except ImportError as error:
            yield Finding(PROBLEM, f"A package cannot be loaded: {error}", _INSTALL)


def doctor() -> None:
    """Check this install, and say how to mend it. The status is 0 if the course can run."""
    typer.echo("Checking. This takes up to a minute, or a few minutes the first time.", err=True)
    problems = 0
    for finding in _findings():
        typer.echo(f"{finding.status:<8} {finding.text}")
        if finding.remedy:
            typer.echo(textwrap.indent(finding.remedy, " " * 9))
        problems += finding.status == PROBLEM
    typer.echo(f"\nProblems to mend: {problems}." if problems else "\nThe course can run.")
    raise typer.Exit(bool(problems))
