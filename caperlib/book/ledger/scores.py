"""The totals of the reproduction, as the front page and its own page state them."""

import pandas as pd

from caperlib.book.ledger import claims, reproduction
from caperlib.book.project import Project

_SOURCES = {
    "raw data": "from the original raw data",
    "printed data": "from data that a paper prints",
    "reconstructed": "from reconstructed data",
    "simulation": "by repeating a simulation",
    "arithmetic": "by arithmetic on other printed numbers",
    "": "on evidence that is not stated",
}


def rows_in(project: Project) -> pd.DataFrame:
    """The recorded rows of the chapters that the book lists, with their outcomes."""
    rows = reproduction.all_rows()
    rows = rows[rows["chapter"].isin(project.pages())]
    return rows.assign(outcome=reproduction.outcomes(rows))


def claims_by_part(project: Project) -> dict[str, pd.DataFrame]:
    """The recorded claims under each caption of the table of contents that has any."""
    found = {caption: claims.of_chapters(pages) for caption, pages in project.parts().items()}
    return {caption: made for caption, made in found.items() if len(made)}


def _listed(phrases: list[str]) -> str:
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}" if phrases[1:] else "".join(phrases)


def counts_text(rows: pd.DataFrame) -> str:
    """How many printed numbers had each outcome, and on what evidence, as a paragraph."""
    tally = reproduction.tally(rows)
    agreed = rows[rows["status"] == reproduction.REPRODUCED]
    by_evidence = agreed.groupby("evidence")["count"].sum()
    sources = [f"{by_evidence[e]} {words}" for e, words in _SOURCES.items() if e in by_evidence]
    recorded = agreed.loc[agreed["recorded"].astype(bool), "count"].sum()
    return (
        f"We list {tally.sum():,} printed numbers. Of these, {tally[reproduction.REPRODUCED]} are "
        f"reproduced{': ' if sources else ''}{_listed(sources)}. For {recorded} of them the quick "
        f"build relies on a recorded run. Another {tally[reproduction.DIFFERS]} differ, and "
        f"{tally[reproduction.NOT_CHECKABLE]} could not be checked. The rest agree but prove "
        f"nothing: {tally[reproduction.BY_CONSTRUCTION]} are true by construction, and for "
        f"{tally[reproduction.UNINFORMATIVE]} the comparison is uninformative."
    )
