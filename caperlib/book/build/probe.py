"""What the build runs inside a chapter's kernel, before, between and after the chapter's cells."""

import ast
import functools
import os
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from caperlib.book.kit import display
from caperlib.book.ledger.accounts import Accounts
from caperlib.book.ledger.checksums import loaded_files
from caperlib.errors import quiet_imports
from caperlib.resources import PACKAGE
from caperlib.sources import source_files


def _shifted(sample: Callable[..., Any], keyword: str, repeat: int) -> Callable[..., Any]:
    @functools.wraps(sample)
    def shifted(*arguments: Any, **options: Any) -> Any:
        if (seed := options.get(keyword)) is not None:
            own = int(np.random.default_rng(seed).integers(2**31))
            options[keyword] = int(np.random.default_rng([own, repeat]).integers(2**31))
        return sample(*arguments, **options)

    return shifted


def shift_sampler_seeds(repeat: int, *, pymc_too: bool) -> None:
    """Give the samplers other random numbers, and leave simulated data as they are.

    This imitates a run on another processor, where rounding errors lead NUTS to other draws.
    """
    with quiet_imports():
        import nutpie

        nutpie.sample = _shifted(nutpie.sample, "seed", repeat)
        if pymc_too:
            import pymc

            pymc.sample = _shifted(pymc.sample, "random_seed", repeat)


class _KeepFormatted(ast.NodeTransformer):
    """Passes each value in an f-string through ``_keep`` before it is rounded."""

    def visit_FormattedValue(self, node: ast.FormattedValue) -> ast.FormattedValue:
        node.value = ast.Call(ast.Name("_keep", ast.Load()), [self.visit(node.value)], [])
        return node


def _evaluate(expression: str, names: dict[str, Any]) -> dict[str, Any]:
    values: list[float] = []

    def keep(value: Any) -> Any:
        scalar = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(scalar, Real) and np.isfinite(float(scalar)):
            values.append(float(scalar))
        return value

    tree = _KeepFormatted().visit(ast.parse(f"({expression})", mode="eval"))
    code = compile(ast.fix_missing_locations(tree), "<prose>", "eval")
    text = display.readable(display.as_text(keep(eval(code, names | {"_keep": keep}))))
    return {"expression": expression, "text": text, "values": values}


def show_prose(names: dict[str, Any], *expressions: str) -> None:
    """Hand the values of a paragraph's ``{eval}`` expressions to the build."""
    display.show_html("", "", prose=[_evaluate(expression, names) for expression in expressions])


def show_inputs(names: dict[str, Any]) -> None:
    """Tell the build which of the library's files, which data sets and how much time were used.

    Files that a loaded module can import count too, since a cached fit loads fewer of them.
    """
    files = {file for path in loaded_files() for file in source_files(path)}
    chapters = [value for value in names.values() if isinstance(value, Accounts)]
    inputs = {
        "seconds": round(sum(os.times()[:4]), 1),
        "modules": sorted(file.relative_to(PACKAGE).as_posix() for file in files),
        "data_sets": sorted({name for chapter in chapters for name in chapter.data_sets}),
    }
    display.show_html("", "", inputs=inputs)
