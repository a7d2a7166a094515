"""Evaluate the expressions inside a formula, such as ``scale(log(area))``.

The syntax tree is walked here and never handed to Python, so a formula sees the table and the
transforms below, and nothing else.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caperlib.data.cells.conversion import as_covariate
from caperlib.data.columns import codes_of, find_column, label, levels_of, listing
from caperlib.data.limits import require_within
from caperlib.errors import InputError

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Formulaic's transforms that give several columns, and their options in order.
_BASES = {"poly": ("degree", "raw"), "bs": ("df", "degree"), "cr": ("df",), "cc": ("df",)}
_FACTORS = ("C", "factor", "as.factor")
TRANSFORMS = (*_FACTORS, "scale", "center", *_BASES, "offset", "gp", *_ELEMENTWISE)
MAX_DEGREE, MAX_DF = 10, 100
MAX_CELLS = 100_000_000


class Names(dict[str, str]):
    """The column behind each placeholder. ``typed`` holds the formula's spelling, for results."""

    def __init__(self) -> None:
        super().__init__()
        self.typed: dict[str, str] = {}

    def add(self, column: str, typed: str) -> str:
        """A Python name to stand for a column, whose own name may hold spaces, dots or accents."""
        known = (stand_in for stand_in, name in self.items() if name == column)
        stand_in = next(known, f"_column{len(self)}_")
        self[stand_in] = column
        self.typed.setdefault(stand_in, typed)
        return stand_in

    def restore(self, text: str) -> str:
        """Put names back in place of their placeholders."""
        return re.sub(r"_column\d+_", lambda found: self.typed.get(found[0], found[0]), text)


class Factor(NamedTuple):
    """A categorical value: its levels, and each row's position among them (-1 if blank)."""

    levels: list[Any]
    codes: np.ndarray


@dataclass
class Evaluator:
    """Evaluates expressions on ``rows``.

    ``learned`` keeps the means, scales and levels met on the first table, so that predictions
    reuse them. A covariate that never varies within a ``site`` is scaled over sites.
    """

    rows: pd.DataFrame
    names: Names
    learned: dict[str, Any] = field(default_factory=dict)
    site: np.ndarray | None = None

    def value(self, node: ast.expr) -> np.ndarray | Factor:
        """A column of numbers, several of them (a polynomial or spline), or a factor."""
        match node:
            case ast.Name(id=name) if name in self.names:
                values = self._column(name) if name in self.learned else self._covariate(name)
                if name in self.learned or self._learn_kind(name, values) == "factor":
                    return self._factor(node, values)
            case ast.Call(func=ast.Name(id=name), args=[ast.Name(id=column)]) if (
                name in ("C", "factor") and column in self.names
            ):
                return self._factor(node, self._column(column), _option(node, "ref"))
            case ast.Call(func=ast.Name(id=name), args=[argument, *_]) if name in _BASES:
                return self._basis(name, node, self.number(argument))
        return self.number(node)

    def number(self, node: ast.expr) -> np.ndarray:
        """One number per row. Dates count as the day of the year."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._number(node), len(self.rows)).astype(float)

    def _number(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant) if abs(constant) < 1e308 else np.inf
            case ast.Name(id=name) if name in self.names:
                return _as_numbers(self._covariate(name))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self.number(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self.number(left), self.number(right))
            case ast.Compare(
                left=ast.Name(id=name),
                ops=[ast.Eq() | ast.NotEq() as test],
                comparators=[ast.Constant(value=str(level))],
            ) if name in self.names:
                values = self._column(name)
                levels = self._learn(node, lambda: _levels(values, level))
                codes = codes_of(values, levels[:1])
                return np.where(values.isna(), np.nan, _OPERATORS[type(test)](codes, 0))
            case ast.Compare(left=left, ops=[test], comparators=[right]) if (
                type(test) in _OPERATORS
            ):
                a, b = self.number(left), self.number(right)
                return np.where(np.isnan(a - b), np.nan, _OPERATORS[type(test)](a, b))
            case ast.Call(ast.Name(id=name), [argument], []) if name in _ELEMENTWISE:
                return _ELEMENTWISE[name](self.number(argument))
            case ast.Call(ast.Name(id="scale" | "center" as name), [argument], []):
                x = self.number(argument)
                mean, sd = self._learn(node, lambda: _moments(self._per_site(x)))
                return (x - mean) / (sd if name == "scale" and sd > 0 else 1.0)
            case ast.Call(ast.Name(id="gp")):
                raise InputError(f"'{self.text(node)}' can only be added to a formula, with +.")
        raise InputError(f"A formula cannot use '{self.text(node)}' as a number.")

    def text(self, node: ast.expr) -> str:
        """An expression with its column names put back."""
        return self.names.restore(ast.unparse(node))

    def _column(self, name: str) -> pd.Series:
        return self.rows[find_column(self.rows.columns, self.names[name], "used by the formula")]

    def _covariate(self, name: str) -> pd.Series:
        """A column, with text read as the numbers, dates or times that it spells."""
        values = self._column(name)
        return as_covariate(self.rows, values.name) if values.dtype.kind == "O" else values

    def _learn_kind(self, name: str, values: pd.Series) -> str:
        kind = "number" if _is_numeric(values) else "factor"
        return self.learned.setdefault(f"kind of {name}", kind)

    def _learn(self, node: ast.expr, compute: Callable[[], Any]) -> Any:
        key = ast.unparse(node)
        if key not in self.learned:
            self.learned[key] = compute()
        return self.learned[key]

    def _per_site(self, x: np.ndarray) -> np.ndarray:
        if self.site is not None:
            _, first, inverse = np.unique(self.site, return_index=True, return_inverse=True)
            if np.array_equal(x[first][inverse], x, equal_nan=True):
                x = x[first]
        return x[np.isfinite(x)]

    def _factor(self, node: ast.expr, values: pd.Series, reference: Any = None) -> Factor:
        levels = self._learn(node, lambda: _levels(values, reference))
        codes = codes_of(values, levels)
        unknown = values[(codes < 0) & values.notna().to_numpy()]
        if len(unknown):
            raise InputError(
                f"'{values.name}' has the level {listing(unknown.unique(), 3)}, which the fit "
                f"has not seen. The known levels are {listing(levels)}."
            )
        return Factor(levels, codes)

    def _basis(self, name: str, node: ast.Call, x: np.ndarray) -> np.ndarray:
        """Formulaic's columns, with their constants and knots learned over sites."""
        from formulaic.transforms import TRANSFORMS as FORMULAIC

        allowed, text = _BASES[name], self.text(node)
        options = {key: _option(node, key, *allowed) for key in allowed}
        options |= {
            k: getattr(x, "value", None) for k, x in zip(allowed, node.args[1:], strict=False)
        }
        options = {key: value for key, value in options.items() if value is not None}
        size, most = options.get(allowed[0]), MAX_DEGREE if name == "poly" else MAX_DF
        if len(node.args) > 1 + len(allowed) or not isinstance(size, int) or not 1 <= size <= most:
            raise InputError(f"'{text}' needs a whole {allowed[0]} from 1 to {most}.")
        require_within(len(x) * size, MAX_CELLS, f"cells in '{text}'", f"Lower its {allowed[0]}.")
        if name != "poly":
            options["extrapolation"] = "extend"
        if name in ("cr", "cc"):  # otherwise the columns are collinear with the intercept
            options["constraints"] = "center"

        def learn() -> dict[str, Any]:
            sample, state = self._per_site(x), dict[str, Any]()
            if len(np.unique(sample)) <= size and not options.get("raw"):
                raise InputError(f"'{text}' needs over {size} distinct values.")
            try:
                FORMULAIC[name](sample, **options, _state=state)
            except (ValueError, TypeError) as error:
                raise InputError(f"'{text}' cannot be built: {error}") from None
            return state

        state, known = self._learn(node, learn), np.isfinite(x)
        basis = np.full((len(x), size), np.nan)
        if known.any():
            made = FORMULAIC[name](x[known], **options, _state=state)
            basis[known] = np.column_stack([*made.values()]) if isinstance(made, dict) else made
        return basis


def _option(call: ast.Call, name: str, *others: str) -> Any:
    for keyword in call.keywords:
        if keyword.arg not in (name, *others) or not isinstance(keyword.value, ast.Constant):
            raise InputError(f"The option '{keyword.arg}' is unknown here, or not a plain value.")
    return next((ast.literal_eval(k.value) for k in call.keywords if k.arg == name), None)


def _levels(values: pd.Series, reference: Any) -> list[Any]:
    levels = levels_of(values)
    if reference is not None and label(reference) not in map(label, levels):
        raise InputError(f"'{values.name}' has no level '{reference}', only {listing(levels)}.")
    return sorted(levels, key=lambda level: label(level) != label(reference))


def _moments(x: np.ndarray) -> tuple[float, float]:
    return (float(x.mean()), float(x.std(ddof=1))) if len(x) > 1 else (float(x.sum()), 0.0)


def _is_numeric(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return pd.api.types.infer_dtype(values) not in ("string", "mixed", "mixed-integer")


def _as_numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind == "m":
        return (values / pd.Timedelta(hours=1)).to_numpy(dtype=float)
    if pd.api.types.infer_dtype(values) in ("datetime64", "datetime", "date"):
        return pd.to_datetime(values).dt.day_of_year.to_numpy(dtype=float, na_value=np.nan)
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    text = values[numbers.isna() & values.notna()]
    if len(text):
        raise InputError(f"'{values.name}' must be numeric here, but it holds '{text.iloc[0]}'.")
    return numbers.to_numpy(dtype=float, na_value=np.nan)
