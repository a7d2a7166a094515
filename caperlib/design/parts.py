"""A part of a model is one linear predictor: a formula applied to rows, and a link."""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from caperlib.data.columns import codes_of, label, levels_of, listing, match_column
from caperlib.design.community import Species
from caperlib.design.expressions import MAX_CELLS, Evaluator, Factor
from caperlib.design.formula import Formula, RandomTerm, parse_formula
from caperlib.design.smooth import Smooth
from caperlib.errors import InputError

MAX_COLUMNS = 1_000
_CODED = re.compile(r"(x\d+)(?:\[(T\.|)(\d+)\])?")


class Grouping(NamedTuple):
    """A random term on some rows: each row's level (-1 for none) and what multiplies its effect."""

    levels: list[str]
    codes: np.ndarray
    values: np.ndarray


class Part:
    """One linear predictor, such as abundance or detection.

    Args:
        name: What the part is called in results.
        formula: Its formula.
        rows: The table to which the formula applies.
        link: ``log`` or ``logit``.
        site: The site (or individual) of each row, numbered from 0. Needed to hold sites out.
        labels: Columns of ``rows`` that name a row in predictions.
        learn_from: Rows that set means, scales and levels, if not ``rows`` themselves. ``site``
            then belongs to these rows.
        typical: Where the default prior centres the predictor.

    Attributes:
        information: Roughly the precision with which each row measures its predictor. It guides
            the sampler, and changes no result.
    """

    def __init__(
        self,
        name: str,
        formula: Formula | str,
        rows: pd.DataFrame,
        link: Literal["log", "logit"],
        site: np.ndarray | None = None,
        labels: Sequence[str] = (),
        learn_from: pd.DataFrame | None = None,
        typical: float = 0.0,
    ) -> None:
        if not isinstance(formula, Formula):
            formula = parse_formula(formula, rows.columns, name)
        self.name, self.formula, self.rows, self.link = name, formula, rows, link
        self.site, self.labels, self.typical = site, list(labels), typical
        self._learned: dict[str, Any] = {}
        if learn_from is not None:
            self.design(learn_from, site)
            self.site = None
        self.terms, self.matrix, self.offset = self.design(rows, self.site)
        self.random = {term.name: self.grouping(term, rows) for term in formula.random}
        self._check_design()
        evaluator = Evaluator(rows, formula.names, self._learned)
        self.smooths = [Smooth(call, evaluator) for call in formula.smooths]
        if len({smooth.name for smooth in self.smooths}) < len(self.smooths):
            raise InputError(f"The {name} formula has two gp() terms of the same coordinates.")
        self.species: Species | None = None
        self.information = np.full(len(rows), 0.1)

    def weigh_by(self, seen: np.ndarray) -> None:
        """Set ``information`` from each row's largest response."""
        self.information = 0.05 + seen * (0.7 if self.link == "log" else 0.2)

    def vary_by_species(self, column: str, detected: np.ndarray) -> None:
        """Give each species its own coefficients; ``detected`` is whether a row found it."""
        if column in self.covariates() or any(r.groups == (column,) for r in self.formula.random):
            raise InputError(
                f"Every coefficient already varies by '{column}'. Remove it from the "
                f"{self.name} formula."
            )
        self.species = Species(self.rows[column], self.terms, self.matrix, detected)

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        """From the linear predictor to a mean or a probability."""
        return np.exp(eta) if self.link == "log" else expit(eta)

    def design(
        self, rows: pd.DataFrame, site: np.ndarray | None = None
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The terms, model matrix and offset for ``rows``; NaN where a covariate is blank."""
        evaluator = Evaluator(rows, self.formula.names, self._learned, site)
        offset = sum(map(evaluator.number, self.formula.offsets), np.zeros(len(rows)))
        if not self.formula.terms:
            names = ["Intercept"] if self.formula.intercept else []
            return names, np.ones((len(rows), len(names))), offset
        return *self._model_matrix(evaluator), offset

    def _model_matrix(self, evaluator: Evaluator) -> tuple[list[str], np.ndarray]:
        """Formulaic codes the factors and crosses the terms. It sees values, never users' text."""
        import formulaic

        nodes = {ast.unparse(node): node for node in itertools.chain(*self.formula.terms)}
        stand_in = {text: f"x{i}" for i, text in enumerate(nodes)}
        values = {stand_in[text]: evaluator.value(node) for text, node in nodes.items()}
        terms = [[stand_in[ast.unparse(node)] for node in term] for term in self.formula.terms]
        # Full coding has at most twice the columns of the usual kind, unless factors are crossed.
        most = 1 + sum(math.prod(_width(values[x]) for x in term) for term in terms)
        self._check_size(most - 1, evaluator, 2)
        text = " + ".join([str(int(self.formula.intercept)), *map(":".join, terms)])

        def code(count: int) -> Any:
            return formulaic.model_matrix(
                formulaic.Formula(text, _ordering="none"),
                pd.DataFrame(index=range(count)),
                context={name: _for_formulaic(value)[:count] for name, value in values.items()},
                na_action="ignore",
                output="numpy",
            )

        if most > MAX_COLUMNS or most * len(evaluator.rows) > MAX_CELLS:
            self._check_size(code(1).shape[1], evaluator)  # one row shows the true width
        coded = code(len(evaluator.rows))
        spec, matrix = coded.model_spec, np.array(coded, dtype=float, order="C")
        places = list(spec.term_indices.values())[self.formula.intercept :]
        for term, own, columns in zip(self.formula.terms, terms, places, strict=True):
            if not columns:
                raise InputError(
                    f"'{':'.join(map(evaluator.text, term))}' has a single level, so its effect "
                    f"on {self.name} cannot be estimated. Remove it from the formula."
                )
            for value in map(values.get, own):
                if isinstance(value, Factor):
                    matrix[np.ix_(value.codes < 0, columns)] = np.nan
        spelled = {stand_in[text]: evaluator.text(node) for text, node in nodes.items()}

        def restore(found: re.Match[str]) -> str:
            name, prefix, place = found.groups()
            if place is None:
                return spelled[name]
            own = values[name]
            level = label(own.levels[int(place)]) if isinstance(own, Factor) else int(place) + 1
            return f"{spelled[name]}[{prefix}{level}]"

        return [_CODED.sub(restore, name) for name in spec.column_names], matrix

    def grouping(self, term: RandomTerm, rows: pd.DataFrame) -> Grouping:
        """The levels of a random term that occur in ``rows``; none if its columns are absent."""
        values = np.ones(len(rows))
        groups = [match_column(rows.columns, group) for group in term.groups]
        if None in groups or (not groups and rows is not self.rows):
            return Grouping([], np.full(len(rows), -1), values)
        if term.slope is not None:
            values = Evaluator(rows, self.formula.names, self._learned).number(term.slope)
        if not groups:
            return Grouping([str(row) for row in rows.index], np.arange(len(rows)), values)
        levels = [levels_of(rows[group]) for group in groups]
        table = np.column_stack(
            [codes_of(rows[group], own) for group, own in zip(groups, levels, strict=True)]
        )
        used = (values != 0) & (table >= 0).all(axis=1)
        distinct, inverse = np.unique(table[used], axis=0, return_inverse=True)
        codes = np.full(len(rows), -1)
        codes[used] = inverse.ravel()
        names = [
            ":".join(label(own[code]) for own, code in zip(levels, row, strict=True))
            for row in distinct
        ]
        return Grouping(names, codes, values)

    def covariates(self) -> list[str]:
        """The columns that the fixed terms and offsets read."""
        return self._columns_in([*itertools.chain(*self.formula.terms), *self.formula.offsets])

    def offset_columns(self) -> list[str]:
        """The columns that only the offsets read."""
        terms = self._columns_in([*itertools.chain(*self.formula.terms)])
        return [name for name in self._columns_in(self.formula.offsets) if name not in terms]

    def curves(self) -> list[str]:
        """The columns to plot the part against: its covariates, and that of a ``gp(year)``."""
        trends = [smooth.columns[0] for smooth in self.smooths if len(smooth.columns) == 1]
        return list(dict.fromkeys([*self.covariates(), *trends]))

    def factor_columns(self) -> list[str]:
        """The columns that enter the fixed terms as factors."""
        evaluator = Evaluator(self.rows, self.formula.names, self._learned)
        nodes = itertools.chain(*self.formula.terms)
        return self._columns_in([n for n in nodes if isinstance(evaluator.value(n), Factor)])

    def numbers(self, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        """The values in ``rows`` of each numeric covariate that has a coefficient."""
        evaluator = Evaluator(rows, self.formula.names, dict(self._learned))
        fitted = Evaluator(self.rows, self.formula.names, dict(self._learned))
        terms = self._columns_in([*itertools.chain(*self.formula.terms)])
        measured = set(terms) - set(self.factor_columns())
        return {
            column: evaluator.number(ast.Name(name))
            for name, column in self.formula.names.items()
            if column in measured and not isinstance(fitted.value(ast.Name(name)), Factor)
        }

    def _columns_in(self, nodes: list[ast.expr]) -> list[str]:
        found = {n.id for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)}
        return [column for name, column in self.formula.names.items() if name in found]

    def _check_size(self, columns: int, evaluator: Evaluator, slack: int = 1) -> None:
        rows = len(evaluator.rows)
        if columns > slack * MAX_COLUMNS or rows * columns > slack * MAX_CELLS:
            raise InputError(
                f"The {self.name} formula gives {columns:,} coefficients for {rows:,} rows; the "
                f"limits are {MAX_COLUMNS:,} coefficients and {MAX_CELLS:,} cells. A column of "
                "text becomes a factor: check its values, or write (1 | column)."
            )

    def _check_design(self) -> None:
        if not self.terms:
            raise InputError(f"The {self.name} formula has no fixed term. Start it with '~ 1'.")
        columns = dict(zip(self.terms, self.matrix.T, strict=True)) | {"the offset": self.offset}
        columns |= {name: grouping.values for name, grouping in self.random.items()}
        for term, values in columns.items():
            if not np.isfinite(values).all():
                row = self.rows.iloc[int(np.isfinite(values).argmin())]
                where = ", ".join(f"{key} '{label(row[key])}'" for key in self.labels)
                raise InputError(
                    f"In the {self.name} formula, {term} is blank or not a finite number"
                    f"{' for ' + where if where else ''}. Fill in the covariate, and look for "
                    "the log of zero or a division by zero."
                )
        unit_length = self.matrix / np.maximum(np.linalg.norm(self.matrix, axis=0), 1e-300)
        triangle = np.asarray(np.linalg.qr(unit_length, mode="r"))
        for j, term in enumerate(self.terms):
            if j >= len(triangle) or abs(triangle[j, j]) < 1e-9:
                weights = np.linalg.lstsq(unit_length[:, :j], unit_length[:, j])[0]
                others = [self.terms[k] for k in np.flatnonzero(np.abs(weights) > 1e-6)]
                cause = f"collinear with {listing(others)}" if others else "always zero"
                raise InputError(
                    f"In the {self.name} formula, '{term}' is {cause}, so the data cannot "
                    "estimate it. Remove one of them."
                )


def _width(value: np.ndarray | Factor) -> int:
    return max(len(value.levels), 2) if isinstance(value, Factor) else math.prod(value.shape[1:])


def _for_formulaic(value: np.ndarray | Factor) -> Any:
    if isinstance(value, Factor):
        return pd.Series(pd.Categorical.from_codes(value.codes.clip(0), range(len(value.levels))))
    return value
