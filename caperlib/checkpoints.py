"""Keep a study's finished replicates on disk, one JSON file each, under the study's settings."""

import ast
import dis
import functools
import hashlib
import inspect
import json
import os
import re
import sys
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from caperlib.errors import InputError
from caperlib.files import write_bytes
from caperlib.sources import digest_of, source_digest

FORMAT = 1


def plain(value: Any, what: str) -> Any:
    """``value`` as it reads back from JSON, so that fresh and resumed results are the same.

    >>> plain({"n": np.int64(2), "range": (0.1, np.arange(2))}, "The result")
    {'n': 2, 'range': [0.1, [0, 1]]}
    """

    def convert(item: Any) -> Any:
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, np.generic | range) or hasattr(item, "__array__"):
            return np.asarray(item).tolist()
        raise TypeError(f"found a {type(item).__name__}")

    try:
        return json.loads(json.dumps(value, default=convert))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} may hold only numbers, text, and lists, arrays or dicts of them: {error}."
        ) from error


def digest(value: Any) -> str:
    """A checksum of plain values that ignores the order of keys, and takes 1.0 for 1."""
    parsed = json.loads(
        json.dumps(value), parse_float=lambda text: int(x) if (x := float(text)).is_integer() else x
    )
    return hashlib.sha256(json.dumps(parsed, sort_keys=True).encode()).hexdigest()


def describe(value: Any, what: str) -> Any:
    """A setting as it is stored. Tables and arrays shrink to a checksum, so no data are copied."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"table {digest(value.to_csv(index=False, lineterminator=';'))[:16]}"
    if hasattr(value, "__array__") and np.ndim(value) > 0:
        return f"array {digest(plain(value, what))[:16]}"
    if isinstance(value, Mapping):
        return {str(key): describe(item, what) for key, item in value.items()}
    if hasattr(value, "as_dict"):
        return {"Prior": describe(value.as_dict(), what)}
    try:
        return plain(value, what)
    except InputError:
        if isinstance(value, list | tuple):
            return [describe(item, what) for item in value]
        raise


def code_digest(function: Any) -> str | None:
    """A checksum of a function's code without its comments and layout."""
    try:
        return digest(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    except (OSError, TypeError, SyntaxError):
        # A function typed at Python's prompt has no source, so its bytecode is used.
        return inputs_digest(function.__code__) if inspect.isfunction(function) else None


def inputs_digest(task: Any) -> str:
    """A checksum of the values and functions that a task is bound to or reads, in any process.

    A hash of the pickled task would not do. It misses an edit to an imported function, which is
    pickled by name, and a notebook's functions pickle differently each time that it is opened.
    """
    seen: dict[int, tuple[Any, str]] = {}  # keeps each value alive, so that its id is not reused

    def visit(value: Any, depth: int) -> str:
        if id(value) not in seen:
            seen[id(value)] = value, ""
            with suppress(Exception):  # what cannot be inspected belongs in the settings
                parts = _parts_of(value)
                if isinstance(parts, list):
                    parts = [visit(part, depth + 1) for part in parts if depth < 40]
                own = depth and not _is_installed(getattr(value, "__module__", "builtins"))
                seen[id(value)] = value, digest_of(parts, own and code_digest(value))
        return seen[id(value)][1]

    return visit(task, 0)


def _parts_of(value: Any) -> Any:
    """A list of a value's components, or else an object whose ``repr`` identifies it."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv(lineterminator=";")
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(value, key=repr)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.iscode(value):
        return [value.co_code, value.co_names, value.co_consts]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__, _source_of(getattr(value, "__module__", value.__name__))
    if inspect.isfunction(function := inspect.unwrap(value)):
        library = _is_installed(function.__module__) and _source_of(function.__module__)
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__name__, library, _read_by(function), defaults]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.shape, array.tolist() if array.dtype.hasobject else array.tobytes()
    if hasattr(value, "arguments") and hasattr(value, "priors"):  # a model, without its caches
        return [type(value), value.arguments(), value.priors, value.centring, value.additions]
    public = {name: x for name, x in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    return [type(value), public] if public else re.sub(r" at 0x\w+", "", repr(value))


def _read_by(function: Any) -> dict[str, Any]:
    """The variables from outside that a function reads; global ones only in the user's code."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    read = {name: cell.cell_contents for name, cell in cells}
    codes = [] if _is_installed(function.__module__) else [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)  # inner functions join the queue
        names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
        read |= {name: function.__globals__.get(name) for name in names}
    # A list is usually a log that the task adds to, and other packages are not followed.
    return {
        name: x
        for name, x in read.items()
        if (_source_of(x.__name__) if inspect.ismodule(x) else not isinstance(x, list | None))
    }


def _is_installed(module: str) -> bool:
    # Under a debugger, the file of __main__ is the debugger's and its functions are the user's.
    file = "" if module == "__main__" else str(getattr(sys.modules.get(module), "__file__", ""))
    return module.partition(".")[0] in ("caperlib", *sys.stdlib_module_names) or "-packages" in file


def _source_of(module: str) -> str | None:
    """The checksum of a module of caperlib's or of the user's, unless it is the script itself."""
    own = module.startswith("caperlib") or not (_is_installed(module) or module == "__main__")
    return source_digest(module) if own else None


class Checkpoints:
    """A folder that belongs to one study. Opening it with other settings is an error."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any], task: Any) -> None:
        self.folder, self.outdated = Path(folder), set[str]()
        function = task.func if isinstance(task, functools.partial) else task
        self.task = {"code": code_digest(function), "inputs": inputs_digest(task)}
        manifest = self.folder / "study.json"
        if manifest.exists():
            self._require_same(self._read(manifest, "settings")["settings"], settings)
        elif self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise InputError(
                f"{self.folder} is in use for something other than a study. "
                "Give the checkpoints a new or empty folder."
            )
        else:
            self._write(manifest, {"settings": settings})

    def load(self, key: str) -> dict[str, Any] | None:
        """The record of a replicate that this task finished, or ``None``."""
        return self._find(key)[1]

    def save(self, key: str, record: dict[str, Any]) -> None:
        """Store a replicate, whole or not at all."""
        self._write(self._find(key)[0], {"record": record | self.task})

    def _find(self, key: str) -> tuple[Path, dict[str, Any] | None]:
        """A replicate's file and record. An edited task gets a new file, and the old one stays."""
        for name in (key, f"{key}-{digest(self.task)[:8]}"):
            if not (path := self.folder / f"{name}.json").exists():
                return path, None
            record = self._read(path, "record")["record"]
            if record["status"] == "failed":
                return path, None
            if all(not x or record.get(field) in (x, None) for field, x in self.task.items()):
                return path, record
            self.outdated.add(key)
        return path, None

    def _require_same(self, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
        changes = [
            f"{name} was {stored.get(name)!r} and is now {wanted.get(name)!r}"
            for name in sorted({*stored, *wanted})
            if digest(stored.get(name)) != digest(wanted.get(name))
            # Version 0.2 did not record a bound argument that held a prior.
            and (name in stored or "'Prior'" not in repr(wanted[name]))
        ]
        if changes:
            raise InputError(
                f"The checkpoints in {self.folder} were made with other settings: "
                f"{'; '.join(changes)}. Choose another folder, or delete this one to start again."
            )

    @staticmethod
    def _write(path: Path, content: dict[str, Any]) -> None:
        text = json.dumps({"format": FORMAT, **content}, indent=1)
        write_bytes(path, text.encode(), overwrite=True)

    @staticmethod
    def _read(path: Path, field: str) -> dict[str, Any]:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if (found := content["format"]) == FORMAT and isinstance(content[field], dict):
                return content
        except (ValueError, KeyError, TypeError):
            found = FORMAT
        if found == FORMAT:
            raise InputError(f"{path} is damaged. Delete it and run the study again.")
        raise InputError(
            f"{path} has checkpoint format {found}, and this caperlib reads format {FORMAT}. "
            "Use the version that wrote it, or choose another folder."
        )
