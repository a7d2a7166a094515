"""Read the paper's S1 and S2 Table, given which column is which.

The real files were not obtained, so nothing here assumes their layout. It has been tried only on
simulated files.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from caperlib.data.columns import codes_of, find_column, label, listing
from caperlib.data.tables import Source, read_table
from caperlib.design.smooth import median_spacing
from caperlib.errors import InputError, warn_user
from caperlib.families.spatial_capture.state_space import numbers, positions, refuse_rows
from caperlib.families.spatial_capture.survey import SEX_CODES
from caperlib.genotypes import identify
from caperlib.genotypes.calls import Loci
from caperlib.papers.swiss.survey import DROPPINGS, FOUND

SAMPLE_ROLES = ("bird", "sex", "subunit", "x", "y", "round")
SUBUNIT_ROLES = ("subunit", "x", "y", "area", "fragment", "effort")
SUBUNITS, MEAN_AREA = 78, 20.0  # halves of 39 units that average 40 ha
# A subunit is about 450 m across. Values outside these limits are in other units.
SPACING, AREAS, FURTHEST = (50, 5000), (2, 200), 2000


def read_supplements(
    samples: Source,
    subunits: Source,
    *,
    sample_columns: Mapping[str, str],
    subunit_columns: Mapping[str, str],
    sexes: Mapping[Any, str] | None = None,
    metres_per_unit: float = 1.0,
    hectares_per_unit: float = 1.0,
    loci: Loci | None = None,
    missing: Sequence[object] = (),
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The droppings and the subunits, laid out as :func:`simulate` and :func:`landscape` do.

    Whatever had to be assumed, and any count that is not the paper's, is given as a warning.

    Args:
        samples: S1 Table, a row per dropping: a file, or a table already read.
        subunits: S2 Table, a row per subunit.
        sample_columns: The file's heading for ``sex``; for ``subunit``, or else ``x`` and ``y``;
            and if it has them for ``bird`` and ``round``. Without ``bird``, genotypes are matched.
        subunit_columns: Its heading for ``x`` and ``y``; and if it has them for ``subunit``,
            ``area``, ``fragment`` and ``effort``.
        sexes: What the file's codes mean, such as ``{1: "M", 0: "F", 9: "U"}``.
        metres_per_unit: 1000 for coordinates in kilometres; 5000 for the paper's own scale.
        hectares_per_unit: 0.0001 for areas in square metres.
        loci: Each locus's two columns, if their names do not pair them up.
        missing: Codes for a failed allele.
    """
    places, on_map = _open(subunits, subunit_columns, SUBUNIT_ROLES, ["x", "y"], "subunit")
    located = ["subunit"] if "subunit" in sample_columns else ["x", "y"]
    table, columns = _open(samples, sample_columns, SAMPLE_ROLES, ["sex", *located], "sample")
    if "subunit" in columns and "subunit" not in on_map:
        raise InputError("The samples name their subunits, so subunit_columns needs 'subunit' too.")
    cells = _subunits(places, on_map, metres_per_unit, hectares_per_unit)
    droppings = pd.DataFrame(
        {
            "bird": _birds(table, columns, loci, missing),
            "subunit": cells["subunit"].to_numpy()[_places(table, columns, cells, metres_per_unit)],
            "sex": _sexes(table, columns["sex"], sexes or {}),
        }
    )
    if "round" in columns:
        droppings["round"] = _labels(table, columns["round"], "samples")
        if (rounds := droppings["round"].nunique()) != 2:
            raise InputError(
                f"'{columns['round']}' has {rounds} values, but the survey had two rounds. "
                "Recode it, or leave 'round' out."
            )
    droppings = droppings.dropna(subset="bird").reset_index(drop=True)
    _compare_with_paper(droppings, cells)
    return droppings, cells


def _open(
    source: Source, given: Mapping[str, str], roles: Sequence[str], needed: list[str], kind: str
) -> tuple[pd.DataFrame, dict[str, str]]:
    if unknown := [role for role in given if role not in roles]:
        raise InputError(
            f"{kind}_columns has no role '{unknown[0]}'. Its keys are {listing(roles)}, and its "
            "values are the file's headings."
        )
    table = source if isinstance(source, pd.DataFrame) else read_table(source)
    if absent := [role for role in needed if role not in given]:
        raise InputError(
            f"{kind}_columns needs {listing(absent)}. The headings are {listing(table.columns)}."
        )
    columns = {
        role: find_column(table.columns, name, f"the {role}, in the {kind}s")
        for role, name in given.items()
    }
    if len(set(columns.values())) < len(columns):
        raise InputError(f"{kind}_columns gives one column two roles.")
    if len(table) < 2:
        raise InputError(f"The table of {kind}s has fewer than two rows.")
    return table, columns


def _labels(table: pd.DataFrame, name: str, what: str) -> np.ndarray:
    blank = table[name].isna() | (table[name].astype(str).str.strip() == "")
    refuse_rows(table, blank, name, what, "but every row needs a value.")
    return table[name].to_numpy()


def _subunits(
    table: pd.DataFrame, columns: dict[str, str], metres: float, hectares: float
) -> pd.DataFrame:
    xy = metres * positions(table, [columns["x"], columns["y"]], "subunits")
    spacing = median_spacing(xy)
    if not SPACING[0] <= spacing <= SPACING[1]:
        raise InputError(
            f"Neighbouring subunits are {spacing:.3g} m apart, where about 450 is expected. Set "
            "metres_per_unit (1000 for kilometres, 5000 for the paper's scale), or project degrees."
        )
    cells = pd.DataFrame({"subunit": np.arange(1, len(table) + 1), "fragment": "all"})
    cells = cells.assign(area=MEAN_AREA, x=xy[:, 0], y=xy[:, 1], effort=1.0)
    for role in columns.keys() & {"subunit", "fragment"}:
        cells[role] = _labels(table, columns[role], "subunits")
    for role in columns.keys() & {"area", "effort"}:
        cells[role] = numbers(table, columns[role], "subunits", f"the {role}")
        refuse_rows(table, cells[role] <= 0, columns[role], "subunits", "but it must be positive.")
    if "subunit" in columns:
        again = cells["subunit"].map(label).duplicated()
        refuse_rows(table, again, columns["subunit"], "subunits", "a duplicate label.")
    if "area" not in columns:
        warn_user("No areas were given, so the subunits are taken as equal. The paper's differ.")
        return cells
    cells["area"] *= hectares
    if not AREAS[0] <= cells["area"].mean() <= AREAS[1]:
        raise InputError(
            f"The subunits average {cells['area'].mean():.3g} ha, where about {MEAN_AREA:.0f} is "
            "expected. Set hectares_per_unit (0.0001 for square metres)."
        )
    return cells


def _birds(
    table: pd.DataFrame, columns: dict[str, str], loci: Loci | None, missing: Sequence[object]
) -> Any:
    if "bird" in columns:
        return _labels(table, columns["bird"], "samples")
    calls = table.drop(columns=list(columns.values())).assign(_row=np.arange(len(table)))
    try:
        found = identify(calls, sample="_row", loci=loci, missing=missing)
    except InputError as error:
        raise InputError(f"With no 'bird' column, the genotypes are matched. {error}") from error
    birds = found.samples["individual"]
    warn_user(
        f"Birds were identified from the genotypes. Samples left out as ambiguous or too "
        f"incomplete: {birds.isna().sum()}. Pairs one allele apart, kept as two birds: "
        f"{(found.review['reason'] == 'one allele apart').sum()}."
    )
    return birds.array


def _places(
    table: pd.DataFrame, columns: dict[str, str], cells: pd.DataFrame, metres: float
) -> np.ndarray:
    if name := columns.get("subunit"):
        place = codes_of(table[name], cells["subunit"])
        refuse_rows(table, place < 0, name, "samples", "which is not among the subunits.")
        return place
    xy = metres * positions(table, [columns["x"], columns["y"]], "samples")
    distance, place = KDTree(cells[["x", "y"]]).query(xy)
    problem = f"over {FURTHEST:,} m from every subunit. Do both files use the same x and y?"
    refuse_rows(table, distance > FURTHEST, columns["x"], "samples", problem)
    warn_user(
        "Each dropping was given to the nearest centroid. The paper used the subunits' borders, "
        "so some will be placed differently."
    )
    return place


def _sexes(table: pd.DataFrame, name: str, given: Mapping[Any, str]) -> list[str | None]:
    meaning = {label(code).casefold(): str(sex).casefold() for code, sex in given.items()}
    text = ["" if pd.isna(value) else label(value).strip().casefold() for value in table[name]]
    codes = [SEX_CODES.get(meaning.get(value, value)) for value in text]
    problem = "not F, M or blank. Say what the codes mean, as in sexes={1: 'M', 0: 'F', 9: 'U'}."
    refuse_rows(table, [code is None for code in codes], name, "samples", problem)
    return [{0: "F", 1: "M"}.get(code) for code in codes]  # type: ignore[arg-type]


def _compare_with_paper(droppings: pd.DataFrame, cells: pd.DataFrame) -> None:
    sex = droppings.groupby("bird")["sex"].first()
    counts = {
        "droppings": (len(droppings), DROPPINGS),
        "subunits": (len(cells), SUBUNITS),
        "males": (sex.isin(["M"]).sum(), FOUND["males"]),
        "females": (sex.isin(["F"]).sum(), FOUND["females"]),
        "unsexed birds": (sex.isna().sum(), FOUND["unsexed"]),
    }
    wrong = [f"{n} {what} (the paper has {m})" for what, (n, m) in counts.items() if n != m]
    if wrong:
        warn_user(f"These files hold {', '.join(wrong)}. Check the columns and codes.")
