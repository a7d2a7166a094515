"""JupyterLab, opened on a copy of the book."""

import importlib.util
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from caperlib.book.build.execute import absolute_settings
from caperlib.book.project import Project
from caperlib.errors import InputError


def require_jupyterlab() -> None:
    """Say how to install JupyterLab, if it is not."""
    if importlib.util.find_spec("jupyterlab") is None:
        raise InputError("JupyterLab is not installed. Run: python -m pip install jupyterlab")


def open_lab(folder: Path, options: Sequence[str] = ()) -> None:
    """Replace this process by JupyterLab, opened at the first chapter of a copy of the book."""
    project = Project(folder.expanduser().resolve())
    if not (project.root / "_toc.yml").is_file():
        raise InputError(f"{folder} is not a copy of the book. Name one, or a new folder.")
    pages = project.pages()
    name = next((name for name in pages if "/" in name), pages[0])
    # In a class copy, a prose page has a notebook to read.
    notebooks = [file for file in project.files(name) if file.suffix == ".ipynb"]
    first = notebooks[0] if notebooks else project.source(name)
    command = [sys.executable, "-m", "jupyterlab", f"--ServerApp.root_dir={project.root}"]
    command += [f"--LabApp.default_url=/lab/tree/{first.relative_to(project.root).as_posix()}"]
    # A classroom may have no network, and has no use for news or updates.
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly", *options]
    # The kernel must be this Python, even if the user has registered another as "python3".
    environment = os.environ | absolute_settings() | {"JUPYTER_PREFER_ENV_PATH": "1"}
    if os.name == "nt":  # there, exec would hand the terminal back while the server runs
        sys.exit(subprocess.call(command, env=environment))
    os.execve(sys.executable, command, environment)
