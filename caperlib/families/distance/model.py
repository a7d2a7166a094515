"""Distance sampling in classes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from caperlib.core.as_read import AsRead, covariate
from caperlib.core.likelihood import Predictors
from caperlib.data.columns import find_column, label, listing, match_column, require_table
from caperlib.data.messages import option
from caperlib.data.order import HEADING, METRES, bounds, unit_in
from caperlib.data.reading import reading_of
from caperlib.design.formula import parse_formula
from caperlib.design.parameters import Priors
from caperlib.design.priors import Prior
from caperlib.errors import InputError
from caperlib.families.distance.kernel import DistanceLikelihood
from caperlib.families.distance.records import CLASS, COUNT, Records
from caperlib.families.distance.simulator import simulate
from caperlib.families.multinomial.counts import CellCounts
from caperlib.fit import Fittable

# Shapes from about 1 to 9: below 1 the curve has no shoulder, and above 9 it is nearly a step.
SHAPE_PRIOR = Prior("Normal", mu=1.1, sigma=0.55)
# Finding less than this share of the animals in the nearest class draws a warning.
SHOULDER = 1 / 3


class Distance(Fittable, CellCounts):
    r"""An animal on the line or at the point is always detected, and one further off less often.

    .. math:: y_{ij} \sim \text{Poisson}(D_i \, a_{ij} / 10{,}000)

    The effective area :math:`a` of a class, in square metres, is the integral over it of
    :math:`2 L g(x)` for a line, or of :math:`2 \pi x g(x)` for a point. The scale is in **metres**,
    and density :math:`D` in **animals per hectare**. ``latent()`` gives the animals between the
    first break and the last. With ``size``, both count groups, and ``total()`` gives animals.

    Args:
        table: One row per site and distance class, with its count in ``response``. Or the records:
            a row for each group seen, and a row with a blank distance for a site with none.
        distance: In records, the column of distances. Each is put in its class, which includes
            its upper break; those outside the breaks are left out.
        size: In records, the column of group sizes. Without it, a row is one animal.
        breaks: The edges of the classes, one more than there are classes.
        transect: ``"line"``, searched on both sides, or ``"point"``.
        length: The column of the lines' lengths :math:`L`.
        length_unit: ``"m"`` (the default), ``"km"``, ``"ft"``, ``"yd"``, ``"mi"`` or ``"nmi"``.
        distance_unit: The same, for the records' distances and their ``breaks``.
        curve: ``"half-normal"``, :math:`g = \exp(-x^2 / 2 \sigma^2)`; or ``"hazard-rate"``,
            :math:`g = 1 - \exp(-(x / \sigma)^{-k})`, which adds the part ``shape``, the log of
            :math:`k`.
        cell: The column that numbers the classes from 1, nearest first; by default ``visit``.
        density: Formula for the log of :math:`D`.
        scale: Formula for the log of :math:`\sigma`. The rest is as in :class:`NMixture`.

    >>> design = {"breaks": [0, 25, 50, 75, 100], "transect": "point"}
    >>> table, truth = Distance.simulate(sites=2000, density=2, scale=50, **design, seed=1)
    >>> fit = Distance(table, site="site", response="count", **design).fit_ml()
    >>> round(fit.predict("density")["estimate"][0])
    2
    """

    likelihood: DistanceLikelihood = DistanceLikelihood((0.0, 1.0), "point")  # replaced in __init__
    cell_name, detection_part, shapes = "distance class", "scale", ("scale", "shape")
    cell_advice = " For exact distances, with a row for each group, give distance= (--distance)."
    quantities = {"density": "Density (animals per hectare)", "scale": "Scale of detection (m)"}
    records: Records | None = None
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str | None = None,
        breaks: Sequence[float],
        transect: str,
        length: str | None = None,
        curve: str = "half-normal",
        cell: str | None = None,
        season: str | None = None,
        density: str = "~ 1",
        scale: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
        distance: str | None = None,
        size: str | None = None,
        length_unit: str | None = None,
        distance_unit: str | None = None,
    ) -> None:
        require_table(table, "survey")
        if bool(response) == bool(distance) or (distance and cell):
            raise InputError(
                "Give either distance= (--distance), for a row per group seen; or response= "
                "(--response) and any cell=, for counts by class."
            )
        if (size or distance_unit) and not distance:
            raise InputError(
                "size and distance_unit apply to records, with distance= (--distance)."
            )
        if length_unit and not length:
            raise InputError("length_unit applies to lines, with length= (--length).")
        if unknown := {length_unit, distance_unit} - {None, *METRES}:
            raise InputError(f"A unit is one of {listing(METRES)}, not {listing(unknown)}.")
        if curve not in ("half-normal", "hazard-rate"):
            raise InputError(f"curve must be 'half-normal' or 'hazard-rate', not {curve!r}.")
        edges = np.array(DistanceLikelihood.checked(breaks, transect, length).breaks)
        in_metres = edges * METRES[distance_unit or "m"]
        self.likelihood = design = DistanceLikelihood.checked(in_metres, transect, length)
        self.cells, self.cells_reason = design.classes, design.classes_reason
        if length is not None:
            length = find_column(table.columns, length, "the lines' lengths")
        self.curve, self.length = curve, length
        self.length_unit, self.distance_unit = length_unit, distance_unit
        formulas = {"density": density, "scale": scale}
        if curve == "hazard-rate":
            formulas["shape"] = "~ 1"
            if design.classes < 3 and "shape" not in (priors or {}):
                raise InputError(
                    "The hazard rate needs three distance classes or more. Use the half-normal."
                )
        if distance:
            named = {"the site": site, "the season": season}
            keys = [find_column(table.columns, x, role) for role, x in named.items() if x]
            parsed = [parse_formula(text, table, part) for part, text in formulas.items()]
            used = [column for formula in parsed for column in formula.columns]
            labels = [column for formula in parsed for column in formula.categories]
            needed = [*used, *filter(None, [length, effort and match_column(table, effort)])]
            self.records = Records(table, keys, distance, size, edges, needed, labels, missing)
            _require_unit(table, self.records.distance, "distance_unit", distance_unit)
            _require_unit(table, length, "length_unit", length_unit)
            table, response, cell = self.records.counts, COUNT, CLASS
            if size:
                self.quantities = {**self.quantities, "density": "Density (groups per hectare)"}
        super().__init__(
            table, formulas, site=site, response=str(response), cell=cell, season=season,
            missing=missing, priors=priors, centring=centring, effort=effort,
            default_priors={"shape": {"Intercept": SHAPE_PRIOR}},
            derived={length: [length]} if length else {},
        )  # fmt: skip
        self.survey.notes.extend(self._unit_doubts())
        if self.records:
            self.survey.notes.extend(self.records.notes)

    def _column_of_visits(self, table: pd.DataFrame) -> str | None:
        """Effort is often the number of visits, as it is for points in R's Distance."""
        if self.records and not self.length:
            return self.survey.reading.effort or match_column(table.columns, "Effort")
        return self.survey.reading.effort

    def _unit_doubts(self) -> list[str]:
        """Warnings where metres were assumed, and the heading or the values suggest otherwise."""
        length, reach, doubts = self.length, self.likelihood.breaks[-1], []
        if reach < 1 and not self.distance_unit:
            doubts.append(f"The last break is {reach:g} m. If that means kilometres, give metres.")
        if not length or self.length_unit:
            return doubts
        lengths = self._lengths(self.units)
        unit = unit_in(self.survey.reading.units.get(length, "")) or unit_in(length)
        if unit not in ("", "m"):
            doubts.append(
                f"'{length}' was read as metres. If it is in {unit.replace('km', 'kilometres')}, "
                f"as its heading says, give {option('length_unit', unit)}, which multiplies it by "
                f"{METRES[unit]:,g}."
            )
        # Records often come in the layout of R's Distance, whose Effort is in any unit.
        crowded = self.observed.sum() > lengths.sum() / 10 or match_column([length], "Effort")
        if not unit and (lengths.median() < reach / 2 or (self.records and crowded)):
            doubts.append(
                f"'{length}' was read as metres: a typical line is {lengths.median():g} m long, "
                f"and distances reach {reach:g} m. If it is in kilometres, density is 1,000 times "
                f'too high. Say which with {option("length_unit", "km")}, or "m".'
            )
        return doubts

    def _label_doubts(self) -> list[str]:
        """Warn if the bounds in the class labels differ from ``breaks``, in every possible unit."""
        if not (classes := sorted(bounds(self.cell_labels))):
            return []
        breaks, unit = np.array(self.likelihood.breaks), unit_in(self.cell_labels[1])
        edges = np.array([classes[0][0], *(end for _, end in classes)])
        known = np.isfinite(edges)
        factors = [METRES[unit]] if unit else METRES.values()
        meet = all(b[0] - a[1] <= 1 for a, b in zip(classes, classes[1:], strict=False))
        if meet and any(np.allclose(breaks[known], f * edges[known], rtol=0.02) for f in factors):
            return []
        meant = np.where(known, METRES[unit or "m"] * edges, breaks).round(3)
        return [
            f"The classes are labelled {listing(self.cell_labels)}, but were fitted with other "
            f"breaks. If they are right, give breaks= (--breaks {','.join(map(label, meant))})."
        ]

    def _cell_meaning(self, at: int) -> str:
        return "{:g} to {:g} m".format(*self.likelihood.breaks[at : at + 2])

    @property
    def as_read(self) -> AsRead:
        facts, records = super().as_read, self.records
        units = f"distances in {_unit_name(self.distance_unit)}, density per hectare"
        if self.length:
            lengths = self._lengths(self.units)
            units += f"; {covariate(lengths, 'm')}"
            if records or self.length_unit:
                units += f" (read in {_unit_name(self.length_unit)}), {lengths.sum():,.0f} m in all"
        if not records:
            return AsRead(facts, units=units)
        used = {*self.survey.keys, records.distance, records.size, self.length}
        used |= {column for part in self.parts.values() for column in part.formula.columns}
        before = {key: facts[key] for key in ("file", "sites", "seasons", "gaps") if key in facts}
        return AsRead(
            before | records.as_read(self.distance_unit or "m"),
            covariates=facts["covariates"],
            unused=[str(name) for name in records.table if name not in used],
            units=units,
        )

    def _lengths(self, units: pd.DataFrame) -> pd.Series:
        """Each line's length, or NaN where that is no positive number."""
        given = units[self.length]
        lengths = pd.to_numeric(given.astype(object), errors="coerce").astype(float)
        return lengths.where((lengths > 0) & (lengths < np.inf)) * METRES[self.length_unit or "m"]

    def _log_area(self, units: pd.DataFrame) -> np.ndarray:
        if self.length is None:
            return np.full(len(units), math.log(self.likelihood.hectares()))
        lengths = self._lengths(units)
        if (bad := lengths.isna()).any():
            row = units[bad].iloc[0]
            raise InputError(
                f"{self._place(row)} has the length {listing([row[self.length]])}. '{self.length}' "
                f"must be a positive number of {_unit_name(self.length_unit)}."
            )
        return np.log(self.likelihood.hectares(lengths.to_numpy()))

    def _constants(self, units: pd.DataFrame) -> dict[str, np.ndarray]:
        return super()._constants(units) | {"area": self._log_area(units)}

    def _predictable(self, units: pd.DataFrame) -> pd.DataFrame:
        return super()._predictable(units[self._lengths(units).notna()] if self.length else units)

    def _typical(self, part: str) -> float:
        """Centre the default priors on one animal per site, and a scale of half the last break."""
        if part == "density":
            return -float(self._log_area(self.units).mean())
        return math.log(self.likelihood.breaks[-1] / 2) if part == "scale" else 0.0

    def start(self) -> dict[str, float]:
        # The mean of x^2 is sigma^2 under a half-normal beside a line, and twice that at a point.
        edges, design = np.array(self.likelihood.breaks), self.likelihood
        squares = ((edges[1:] + edges[:-1]) / 2)[self.survey.occasion] ** 2
        spread = np.average(squares, weights=self.observed + 1e-6)
        rough = {"scale": math.log(spread / design.dimensions) / 2, "shape": 1.0}
        eta = self._constants(self.units) | {
            name: np.full(len(self.units), rough.get(name, 0.0)) for name in self.parts
        }
        at_one_a_hectare = self.expected_response(eta).sum()
        return rough | {"density": math.log((self.observed.sum() + 0.5) / at_one_a_hectare)}

    def concerns(self, theta: np.ndarray) -> list[str]:
        eta, units = self.parameters.predictors(theta.mean(axis=0)), np.arange(len(self.units))
        within = np.array(self.likelihood.breaks) ** self.likelihood.dimensions
        share_of_area = (within[1] - within[0]) / (within[-1] - within[0])
        with np.errstate(all="ignore"):
            nearest = self.likelihood.chances({**eta, "cell": np.zeros(len(units))}, units)
            animals = self.likelihood.animals(eta)
            found = nearest @ animals / animals.sum() / share_of_area
        messages = super().concerns(theta)
        if found < SHOULDER and self.observed.any():
            messages.append(
                f"The curve has no shoulder: it has only {found:.0%} of the animals in the nearest "
                "class detected. Density then rests on its shape inside that class, which the "
                "counts cannot show. Try another curve, or narrower classes."
            )
        return messages

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {self.likelihood.breaks}"

    def mean_detection(self, theta: np.ndarray) -> float:
        """The chance of being detected, averaged over all the animals between the breaks."""
        eta = self.parameters.predictors(theta)
        return float(self.expected_response(eta).sum() / self.likelihood.animals(eta).sum())

    def footnotes(self, theta: np.ndarray) -> list[str]:
        if not self.records:
            return []
        with np.errstate(all="ignore"):
            chance = np.mean([self.mean_detection(row) for row in theta[:: len(theta) // 200 + 1]])
        return [f"The mean chance of detection between the breaks is {chance:.3f}."]

    def group_size(
        self, cells: pd.DataFrame, by: Sequence[str] = ()
    ) -> tuple[np.ndarray, ...] | None:
        """The mean group size for each of ``cells``, and its errors; None without sizes.

        Each stratum has its own mean. The strata are the values of ``by`` and of the factors of
        density, and one with under five groups takes the mean of all. Each row of the errors is an
        independent standard error, so the covariance of the means is ``errors.T @ errors``.
        """
        if not (self.records and self.records.size):
            return None
        return self.records.mean_size(cells, [*by, *self.parts["density"].factor_columns()])

    def with_response(self, response: np.ndarray) -> Self:
        other = super().with_response(response)
        other.records = other.distance_unit = None  # The records are those of the old counts.
        return other

    def draw_table(self, eta: Predictors, rng: np.random.Generator) -> pd.DataFrame:
        counts = super().draw_table(eta, rng)
        if not self.records:
            return counts
        counts = counts.rename(columns={self.cell: CLASS})
        return self.records.from_counts(counts.drop(columns=HEADING, errors="ignore"), rng)

    def arguments(self) -> dict[str, Any]:
        own = {name: value for name, value in super().arguments().items() if name != "shape"}
        own |= {"breaks": list(self.likelihood.breaks), "transect": self.likelihood.transect}
        own |= {"length": self.length, "curve": self.curve}
        units = {"length_unit": self.length_unit, "distance_unit": self.distance_unit}
        if records := self.records:
            del own["response"]
            own |= {"table": records.table, "distance": records.distance, "size": records.size}
            own |= {"breaks": records.breaks.tolist(), "effort": self.survey.reading.effort}
        return own | {name: unit for name, unit in units.items() if unit}

    def describe(self) -> str:
        edges, covered = self.likelihood.breaks, np.exp(self.parameters.constants["area"]).sum()
        counted = super().describe()
        if self.records:
            counted = (
                f"Distance model of '{self.records.distance}': {self.observed.sum():,} "
                f"{'groups' if self.records.size else 'animals'} at {len(self.sites):,} sites"
            )
        return (
            f"{counted}\n{self.likelihood.transect.capitalize()}s, {edges[0]:g} to "
            f"{edges[-1]:g} m, covering {covered:,.6g} ha; {self.curve} curve. Density is per "
            "hectare, and the scale in metres."
        )


def _unit_name(unit: str | None) -> str:
    return "metres" if unit in (None, "m") else str(unit)


def _require_unit(table: pd.DataFrame, column: str | None, name: str, given: str | None) -> None:
    """Refuse a heading that names a unit other than metres: the values may have been converted."""
    headed = column and (unit_in(reading_of(table).units.get(column, "")) or unit_in(column))
    if headed and headed != "m" and not given:
        raise InputError(
            f"The heading of {column!r} gives the unit {headed}. If its values are in that unit, "
            f'say so with {option(name, headed)}; if they are in metres, give "m".'
        )
