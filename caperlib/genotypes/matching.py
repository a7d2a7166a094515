"""Identify individuals from samples, by the rules of Mollet et al. (2015, section 2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from caperlib.errors import InputError
from caperlib.genotypes.calls import UNTYPED, Loci, find_loci, is_blank, read_calls, write_calls
from caperlib.numerics import Ints

UNASSIGNED = -1
REVIEW_COLUMNS = ["reason", "sample", "individual", "other", "loci"]


@dataclass(frozen=True)
class Identification:
    """Who left which sample.

    Attributes:
        samples: One row per sample: ``loci`` typed, ``individual`` (blank if none) and ``status``,
            which is "assigned", "too few loci" or "ambiguous".
        individuals: One row per individual: its number of ``samples``, ``loci`` typed, ``sex``,
            whether it is ``unique`` (two or more alleles from every other), and its consensus
            genotype.
        review: What the laboratory should look at again, one ``reason`` a row.
        fewest: The number of individuals left if every one-allele difference is a typing error.
    """

    samples: pd.DataFrame
    individuals: pd.DataFrame
    review: pd.DataFrame
    fewest: int

    def __repr__(self) -> str:
        return (
            f"Identification({len(self.samples)} samples, {len(self.individuals)} individuals, "
            f"{len(self.review)} to review)"
        )


def identify(
    table: pd.DataFrame,
    *,
    sample: str,
    sex: str | None = None,
    loci: Loci | None = None,
    min_loci: int = 8,
    missing: Sequence[object] = (),
) -> Identification:
    """Group samples into individuals by their multilocus genotypes.

    Samples typed at fewer than ``min_loci`` loci are set aside. Two samples match when they agree
    at every locus that both have. A sample that matches two samples which differ from each other
    is ambiguous: it joins neither, so it cannot chain two animals into one. Genotypes one allele
    apart are kept apart and listed for review. The order of the rows changes only the numbering.

    >>> table = pd.DataFrame(
    ...     [["s1", 10, 12, 20, 20], ["s2", 12, 10, 20, 20], ["s3", 10, 12, 22, 24],
    ...      ["s4", 10, 12, None, None]], columns=["tube", "Aa", "Ab", "Ba", "Bb"])
    >>> found = identify(table, sample="tube", min_loci=1)
    >>> found.samples["individual"].tolist()
    [1, 1, 2, <NA>]
    >>> found.samples["status"].iloc[-1]
    'ambiguous'
    """
    loci = find_loci(table, loci)
    _check(table, sample, sex, len(loci), min_loci)
    calls = read_calls(table, loci, missing)
    typed = (calls[:, :, 0] != UNTYPED).sum(axis=1)
    usable = typed >= min_loci
    if not usable.any():
        raise InputError(f"No sample has {min_loci} loci typed; the best has {typed.max()}.")
    profiles, profile = np.unique(calls[usable], axis=0, return_inverse=True)
    owner = np.full(len(table), UNASSIGNED)
    owner[usable] = _group(profiles)[profile.ravel()]
    assigned = owner != UNASSIGNED
    owner[assigned] = pd.factorize(owner[assigned])[0]

    # An individual's samples agree wherever they are typed, so the maximum fills the gaps.
    consensus = np.full((owner.max() + 1, *calls.shape[1:]), UNTYPED)
    np.maximum.at(consensus, owner[assigned], calls[assigned])
    near = _differences(consensus, consensus) == 1
    samples = pd.DataFrame(
        {
            "loci": typed,
            "individual": pd.Series(owner + 1, dtype="Int64").mask(~assigned).array,
            "status": np.select([assigned, usable], ["assigned", "ambiguous"], "too few loci"),
        },
        index=pd.Index(table[sample]),
    )
    individuals = pd.DataFrame(
        {
            "samples": np.bincount(owner[assigned]),
            "loci": (consensus[:, :, 0] != UNTYPED).sum(axis=1),
            "unique": ~near.any(axis=1),
        }
    ).join(write_calls(consensus, loci))
    review = _review(samples, calls, consensus, near, np.array(list(loci), dtype=str))
    if sex is not None:
        labels = table[sex].mask(is_blank(table[sex], missing))
        sexes = labels[assigned].groupby(owner[assigned])
        individuals.insert(2, "sex", sexes.first().where(sexes.nunique() == 1))
        review += [
            ("two sexes", None, i + 1, None, "") for i in np.flatnonzero(sexes.nunique() > 1)
        ]
    individuals.index = pd.RangeIndex(1, len(individuals) + 1, name="individual")
    flags = pd.DataFrame(review, columns=REVIEW_COLUMNS, dtype=object)
    flags = flags.astype({"individual": "Int64", "other": "Int64"})
    return Identification(samples, individuals, flags, connected_components(near)[0])


def mismatches(
    table: pd.DataFrame, *, loci: Loci | None = None, missing: Sequence[object] = ()
) -> pd.DataFrame:
    """The number of alleles by which each pair of rows differs, at the loci that both have.

    >>> mismatches(pd.DataFrame({"Aa": [1, 2, 3], "Ab": [2, 2, 4]})).loc[0].tolist()
    [0, 1, 2]
    """
    calls = read_calls(table, find_loci(table, loci), missing)
    return pd.DataFrame(_differences(calls, calls), index=table.index, columns=table.index)


def _differences(first: Ints, second: Ints) -> NDArray[np.int16]:
    total = np.zeros((len(first), len(second)), dtype=np.int16)
    for locus in range(first.shape[1]):
        (a, b), (c, d) = first[:, locus].T[:, :, None], second[:, locus].T[:, None, :]
        straight = (a != c).astype(np.int8) + (b != d)
        crossed = (a != d).astype(np.int8) + (b != c)
        total += np.minimum(straight, crossed) * ((a != UNTYPED) & (c != UNTYPED))
    return total


def _group(profiles: Ints) -> Ints:
    """Number distinct profiles by individual, leaving out those that fit more than one."""
    match = _differences(profiles, profiles) == 0
    # Where all of a profile's matches also match each other, they can be one animal.
    clear = np.array([match[np.ix_(fits, fits)].all() for fits in match])
    owner = np.where(clear, np.argmax(match & clear, axis=1), UNASSIGNED)
    # In a cycle of incomplete profiles none is clear, so the fullest becomes an individual.
    fullest_first = np.argsort((profiles == UNTYPED).sum(axis=(1, 2)), kind="stable")
    for p in fullest_first:
        if (owner[match[p]] == UNASSIGNED).all():
            owner[p] = p
    return owner


def _review(
    samples: pd.DataFrame, calls: Ints, consensus: Ints, near: NDArray[np.bool_], names: NDArray
) -> list[tuple]:
    rows: list[tuple] = []
    for i, j in np.argwhere(np.triu(near)):
        both = (consensus[[i, j], :, 0] != UNTYPED).all(axis=0)
        locus = names[both & (consensus[i] != consensus[j]).any(axis=1)][0]
        rows.append(("one allele apart", None, i + 1, j + 1, str(locus)))
    for (label, _, individual, status), call in zip(samples.itertuples(), calls, strict=True):
        gaps = ", ".join(names[call[:, 0] == UNTYPED])
        if status == "ambiguous":
            fits = np.flatnonzero(_differences(call[None], consensus)[0] == 0)
            candidates: list[int | None] = [int(i) + 1 for i in fits]
            rows += [("ambiguous", label, i, None, gaps) for i in candidates or [None]]
        elif status == "assigned" and (call != consensus[individual - 1]).any():
            rows.append(("matched with gaps", label, individual, None, gaps))
    return rows


def _check(table: pd.DataFrame, sample: str, sex: str | None, loci: int, min_loci: int) -> None:
    for name in (sample, sex):
        if name is not None and name not in table:
            raise InputError(f"There is no column '{name}'. The columns are: {list(table)}.")
    if table.empty:
        raise InputError("The table has no samples.")
    labels = table[sample]
    if labels.isna().any():
        raise InputError(f"Column '{sample}' is blank in row {labels.index[labels.isna()][0]}.")
    if labels.duplicated().any():
        raise InputError(
            f"Sample '{labels[labels.duplicated()].iloc[0]}' has more than one row. "
            "Give each sample one row, with the consensus of its replicates."
        )
    if not 1 <= min_loci <= loci:
        raise InputError(f"min_loci must be from 1 to the table's {loci} loci, not {min_loci}.")
