"""What a chapter does around each cell, so that a student can wait for it, stop it and rerun it."""

import os
import signal
import sys
import threading
import traceback
from functools import cache
from types import FrameType
from typing import Any

from caperlib import progress

BUILD = "CAPERLIB_BUILD"  # set for the kernels that build the site
_QUIET_SECONDS = 2
_NO_COMPILER = " No C++ compiler was found, so this can be very slow: run 'caperlib doctor'."


class Stopped(BaseException):
    """An interrupt that PyMC does not catch.

    After a ``KeyboardInterrupt`` PyMC starts the next chain, and silently returns a partial fit.
    """

    def _render_traceback_(self) -> list[str]:
        return ["You stopped this cell, so its fit was not made. Run it again before you go on."]


def is_live() -> bool:
    """Whether a person runs this notebook, and not the build."""
    return progress.in_notebook() and BUILD not in os.environ


def activity(modules: list[str]) -> str:
    """What PyMC is doing, from the modules on the stack. caperlib's fits show their own progress.

    Examples
    --------
    >>> activity(["pymc.sampling.mcmc", "pytensor.graph.rewriting.basic"])
    'PyMC is compiling the model'
    >>> activity(["pymc.sampling.mcmc", "nutpie.sample"]), activity(["pandas.core.frame"])
    ('PyMC is sampling', '')
    """

    def within(*packages: str) -> bool:
        return any(module.startswith(packages) for module in modules)

    if not within("pymc") or within("caperlib.inference", "importlib"):
        return ""
    if within("numba.core", "pytensor.graph", "pytensor.gradient", "pytensor.link.c.cmodule"):
        return "PyMC is compiling the model"
    return "PyMC is sampling" if within("pymc.sampling") else ""


def _activity_at(frame: FrameType | None) -> str:
    return activity([own.f_globals.get("__name__", "") for own, _ in traceback.walk_stack(frame)])


def _stop(_: int, frame: FrameType | None) -> None:
    raise Stopped if _activity_at(frame) else KeyboardInterrupt


def _show_status(thread: int, finished: threading.Event) -> None:
    """Keep one line under the running cell up to date, and empty it at the end."""
    from IPython.display import DisplayHandle

    line, seconds = None, 0
    while not finished.wait(1):
        seconds += 1
        doing = _activity_at(sys._current_frames()[thread])
        if doing and seconds >= _QUIET_SECONDS:
            pytensor = sys.modules["pytensor"]
            is_slow = pytensor.__version__.startswith("2.") and not pytensor.config.cxx
            text = {"text/plain": f"{doing} ({seconds} s).{_NO_COMPILER if is_slow else ''}"}
            if line is None:
                (line := DisplayHandle()).display(text, raw=True)
            line.update(text, raw=True)
    if line:
        line.update({"text/plain": ""}, raw=True)


def repair_models(names: dict[str, Any]) -> None:
    """Remove the duplicate observed variables that PyMC 5.28's posterior predictive adds.

    A model that has them cannot be sampled again, and counts its data twice in its log density.
    """
    if model_class := getattr(sys.modules.get("pymc"), "Model", None):
        for value in list(names.values()):
            for model in value.values() if type(value) is dict else [value]:
                if isinstance(model, model_class):
                    del model.observed_RVs[len(set(model.observed_RVs)) :]


class _Watcher:
    def __init__(self, names: dict[str, Any]) -> None:
        self._names = names
        self._finished = threading.Event()
        self._status: threading.Thread | None = None

    def before(self, _: Any = None) -> None:
        if not is_live() or threading.current_thread() is not threading.main_thread():
            return
        signal.signal(signal.SIGINT, _stop)  # the kernel resets this after each cell
        if progress.is_watched():
            self._finished = threading.Event()
            arguments = threading.get_ident(), self._finished
            self._status = threading.Thread(target=_show_status, args=arguments, daemon=True)
            self._status.start()

    def after(self, _: Any = None) -> None:
        self._finished.set()
        if self._status:
            self._status.join()
        repair_models(self._names)


@cache
def watch() -> None:
    """Start to watch this notebook's cells."""
    if progress.in_notebook():
        shell = sys.modules["IPython"].get_ipython()
        watcher = _Watcher(shell.user_ns)
        shell.events.register("pre_run_cell", watcher.before)
        shell.events.register("post_run_cell", watcher.after)
