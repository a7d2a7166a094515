"""Check a table of detections against a table of detectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from caperlib.data.cells.conversion import as_labels, as_response
from caperlib.data.columns import codes_of, find_column, label, levels_of, listing
from caperlib.errors import InputError
from caperlib.families.spatial_capture.state_space import numbers, positions, refuse_rows

SEXES = ["female", "male"]
UNKNOWN = -1
SEX_CODES = {"f": 0, "female": 0, "m": 1, "male": 1}
SEX_CODES |= dict.fromkeys(["", "u", "unknown", "?"], UNKNOWN)


class Detectors:
    """The detectors, checked and sorted by label.

    Those with no effort are not ``used``, nor are those ``dropped`` for a blank covariate.
    ``rows``, ``positions`` and ``effort`` cover those that are used, in the same order.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        detector: str,
        coordinates: Sequence[str],
        effort: str | float,
        binary: bool,
        covariates: Sequence[str],
        missing: str,
    ) -> None:
        if missing not in ("error", "drop"):
            raise InputError(f"missing must be 'error' or 'drop', not {missing!r}.")
        self.name = name = find_column(table.columns, detector, "the detector, in the detectors")
        xy = positions(table, coordinates, "detectors")
        codes = codes_of(table[name], levels_of(as_labels(table, name)))
        refuse_rows(table, codes < 0, name, "detectors", "but every detector needs a label.")
        refuse_rows(table, pd.Series(codes).duplicated(), name, "detectors", "a duplicate label.")
        role = "the number of occasions" if binary else "the effort"
        amount = numbers(table, effort, "detectors", role)
        if (wrong := (amount < 0) | (binary & (amount % 1 != 0))).any():
            raise InputError(
                f"At detector '{label(table[name].iloc[wrong.argmax()])}', {role} is "
                f"{amount[wrong.argmax()]:g}. It must be zero or more, and whole for occasions."
            )
        dropped = np.zeros(len(table), dtype=bool)
        for column in covariates:
            blank = table[column].isna().to_numpy() & (amount > 0)
            if blank.any() and missing == "error":
                where = f"at detector '{label(table[name].iloc[blank.argmax()])}'."
                advice = "Fill it in, or drop such detectors with missing='drop'."
                refuse_rows(table, blank, column, "detectors", f"{where} {advice}")
            dropped |= blank
        order = np.argsort(codes)
        self.used, self.dropped = ((amount > 0) & ~dropped)[order], dropped[order]
        if not self.used.any():
            raise InputError("No detector has both some effort and every covariate.")
        self.table = table.iloc[order].reset_index(drop=True)
        self.rows = self.table[self.used]
        self.positions, self.effort = xy[order][self.used], amount[order][self.used]


@dataclass(frozen=True)
class Captures:
    """Who was detected where: one entry for each animal and detector that met, by animal.

    ``log_orderings`` is the log of the number of ways to swap animals with identical histories.
    """

    animals: list[object]
    sex: np.ndarray
    animal: np.ndarray
    detector: np.ndarray
    count: np.ndarray
    log_orderings: float = 0.0
    dropped: int = 0


def read_captures(
    table: pd.DataFrame,
    detectors: Detectors,
    animal: str,
    sex: str | None,
    occasion: str | None,
    count: str | None,
    occasions: str | float | None,
) -> Captures:
    """Check the detections, and add them up by animal and detector."""

    def column(name: str, role: str) -> str:
        found = find_column(table.columns, name, f"the {role}, in the detections")
        blank = table[found].isna() | (table[found].astype(str).str.strip() == "")
        refuse_rows(table, blank, found, "detections", f"but every detection needs its {role}.")
        return found

    animal, detector = column(animal, "animal"), column(detectors.name, "detector")
    if animal == detector:
        raise InputError("The animal and the detector must be different columns.")
    place = codes_of(table[detector], detectors.table[detectors.name])
    refuse_rows(table, place < 0, detector, "detections", "which is not among the detectors.")
    y = np.ones(len(table))
    if count is not None:
        y = as_response(table, column(count, "count"), binary=occasion is not None)
    idle = (y > 0) & ~(detectors.used | detectors.dropped)[place]
    refuse_rows(table, idle, detector, "detections", "a detector with no effort or occasions.")

    kept = (y > 0) & detectors.used[place]
    animals = levels_of(as_labels(table, animal)[kept])
    who = codes_of(table[animal], animals)
    rows = pd.DataFrame({"animal": who, "detector": np.cumsum(detectors.used)[place] - 1, "y": y})
    if occasion is not None:
        occasion = column(occasion, "occasion")
        rows["occasion"] = codes_of(table[occasion], levels_of(table[occasion]))
        again = rows.duplicated() & kept
        problem = "seen twice at one detector on one occasion. Keep one row, or analyse counts."
        refuse_rows(table, again, animal, "detections", problem)
        _check_occasions(rows[kept], detectors, occasions)
    sexes = _sexes(table, sex, who, animals)
    cells = rows[kept].groupby([name for name in rows if name != "y"])["y"].sum()
    entries = cells.groupby(["animal", "detector"]).sum().reset_index()
    # An animal's history is its sex, and its detections at each detector and occasion.
    histories: list[list[object]] = [[code] for code in sexes]
    for (own, *where), total in cells.items():
        histories[own].append((*where, total))
    alike = pd.Series(list(map(tuple, histories)), dtype=object).value_counts().to_numpy()
    return Captures(
        animals,
        sexes,
        np.array(entries["animal"], dtype=np.int64),
        np.array(entries["detector"], dtype=np.int64),
        np.array(entries["y"], dtype=float),
        float(gammaln(alike + 1).sum()),
        int(y[~kept].sum()),
    )


def _check_occasions(rows: pd.DataFrame, detectors: Detectors, occasions: object) -> None:
    seen = rows.groupby("detector")["occasion"].nunique()
    for j, distinct in seen[seen > detectors.effort[seen.index]].items():
        raise InputError(
            f"Detector '{label(detectors.rows[detectors.name].iloc[j])}' has detections on "
            f"{distinct} occasions, but was set on only {detectors.effort[j]:g}."
        )
    if not isinstance(occasions, str) and rows["occasion"].nunique() > detectors.effort[0]:
        raise InputError(
            f"The detections name {rows['occasion'].nunique()} occasions, not {occasions}."
        )


def _sexes(table: pd.DataFrame, name: str | None, who: np.ndarray, animals: list) -> np.ndarray:
    """Each animal's sex; one sample that could be sexed is enough."""
    if name is None:
        return np.zeros(len(animals), dtype=np.int64)
    text = ["" if pd.isna(value) else str(value).strip().casefold() for value in table[name]]
    problem = "not F, M, female or male. Leave it blank if the sex is unknown."
    refuse_rows(table, [value not in SEX_CODES for value in text], name, "detections", problem)
    codes = np.array([SEX_CODES[value] for value in text], dtype=np.int64)
    female, male = (np.isin(np.arange(len(animals)), who[codes == g]) for g in (0, 1))
    if (female & male).any():
        both = listing((animals[i] for i in np.flatnonzero(female & male)), 5)
        raise InputError(
            f"Animal {both} has two sexes. Check its genotypes, or blank the doubtful '{name}'."
        )
    return np.select([female, male], [0, 1], UNKNOWN).astype(np.int64)
