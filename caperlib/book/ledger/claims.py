"""A paper's main claims, and the two verdicts that the chapters compute for each.

*Reproduces*: the authors' method gives their number. *Supported*: their conclusion survives our
checks. A table of claims has a row for each verdict, since two chapters may give them.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

import pandas as pd

from caperlib.book.ledger import checksums, records, reproduction
from caperlib.book.project import Project
from caperlib.errors import InputError
from caperlib.resources import project_root

# Format 2 gave one verdict, which answered either question. It is shown as it was recorded.
REPRODUCES, SUPPORTED, UNDIVIDED = "reproduces", "supported", "verdict"
HOLDS, CORRECTED, PARTLY = "holds", "holds with a correction", "holds in part"
FAILS, UNCHECKED = "does not hold", "could not be checked"
_ANSWERS = {HOLDS: "yes", CORRECTED: "with a correction", PARTLY: "in part", FAILS: "no"}
ANOTHER_STUDY = "another study"
KEY = ["id", "question"]


@dataclass(frozen=True)
class Claim:
    """One verdict on what a paper says. Only the verdict *Reproduces* holds the claim's words."""

    id: str
    claim: str
    verdict: str
    evidence: str
    finding: str
    recorded: bool
    chapter: str
    question: str = REPRODUCES
    number: str = ""
    section: str = ""
    unstable: str = ""


COLUMNS = [field.name for field in fields(Claim)]


def verdict(
    evidence: str, holds: bool | None, rows: Sequence[reproduction.Row], corrected: bool
) -> str:
    """Whether a claim reproduces, from a computed test, the rows that it rests on, or both.

    The claim fails if a row differs. If each such row is an erratum, it holds with a correction.
    Rows that could not be checked are ignored.

    Examples
    --------
    >>> verdict("raw data", True, [], corrected=True), verdict("none", None, [], corrected=False)
    ('holds with a correction', 'could not be checked')
    """
    if evidence != ANOTHER_STUDY:
        reproduction.require_evidence(evidence)
    checked = [row for row in rows if row.status != reproduction.NOT_CHECKABLE]
    if holds is None and not checked:
        return UNCHECKED
    if evidence in (reproduction.NONE, reproduction.BY_CONSTRUCTION):
        raise InputError(f"A claim whose evidence is '{evidence}' can neither hold nor fail.")
    differing = [row for row in checked if row.status == reproduction.DIFFERS]
    if (holds is not None and not holds) or not all(row.is_erratum for row in differing):
        return FAILS
    return CORRECTED if corrected or differing else HOLDS


def support(evidence: str, holds: bool | None, partly: bool, method: bool) -> str:
    """Whether a claim is supported. Simulated or borrowed data can only test a ``method``.

    Examples
    --------
    >>> support("raw data", True, True, False), support("simulation", True, False, False)
    ('holds in part', 'could not be checked')
    """
    found = verdict(evidence, holds, [], corrected=False)
    if evidence in ("simulation", ANOTHER_STUDY) and not method:
        return UNCHECKED
    return PARTLY if found == HOLDS and partly else found


def answer(question: str, verdict: str) -> str:
    """A verdict in the words that a page uses.

    Examples
    --------
    >>> answer(SUPPORTED, PARTLY), answer(UNDIVIDED, HOLDS)
    ('in part', 'holds')
    """
    return verdict if question == UNDIVIDED else _ANSWERS.get(verdict, verdict)


def evidence_text(evidence: str) -> str:
    """A claim's evidence, in words."""
    words = {"reconstructed": "reconstructed data", ANOTHER_STUDY: "another study's data"}
    return words.get(evidence, evidence)


def slug(heading: str) -> str:
    """The anchor by which Markdown links to a heading."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def html_id(heading: str) -> str:
    """The id that the site gives a heading.

    Examples
    --------
    >>> slug("The paper's 2 models"), html_id("The paper's 2 models")
    ('the-papers-2-models', 'the-paper-s-2-models')
    """
    plain = unicodedata.normalize("NFKD", heading.lower()).encode("ascii", "ignore").decode()
    return re.sub(r"^[-0-9]+|-+$", "", re.sub(r"[^a-z0-9]+", "-", plain))


def heading(chapter: str, section: str) -> str:
    """The heading of a chapter that has this anchor; empty if there is none."""
    prose = [c["source"] for c in checksums.cells_of(chapter) if c["cell_type"] == "markdown"]
    text = re.sub(r"(?ms)^```.*?^```", "", "\n".join(prose))
    titles = re.findall(r"(?m)^#{1,4} +(.+?) *$", text)
    return next((t for t in titles if section and section in (slug(t), html_id(t))), "")


def as_table(made: list[Claim]) -> pd.DataFrame:
    """Verdicts as a table."""
    return pd.DataFrame(map(asdict, made), columns=COLUMNS)


def record_name(chapter: str) -> str:
    """The recorded result that holds a chapter's verdicts."""
    return "claims/" + chapter.replace("/", "_")


def _read(name: str) -> pd.DataFrame:
    made = records.read(name, dtype=str)
    made = made.assign(
        question=made.get("question", UNDIVIDED), recorded=made["recorded"] == "True"
    )
    return made.reindex(columns=COLUMNS, fill_value="").fillna("")


def of_chapters(chapters: Sequence[str]) -> pd.DataFrame:
    """The recorded verdicts of these chapters, in their order."""
    parts = [_read(name) for name in map(record_name, chapters) if records.exists(name)]
    return pd.concat(parts, ignore_index=True) if parts else as_table([])


def of_part(part: str) -> pd.DataFrame:
    """The recorded verdicts of the chapters in one folder of the book, in reading order."""
    pages = Project(project_root()).pages()
    return of_chapters([page for page in pages if page.startswith(f"{part}/")])


def touched_by(chapter: str) -> pd.DataFrame:
    """Both recorded verdicts on each claim to which a chapter gives either."""
    own, study = of_chapters([chapter]), of_part(chapter.split("/")[0])
    return joined(own, study[study["id"].isin(own["id"])])


def joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The verdicts of ``first``, and then those that only ``second`` gives."""
    both = [made for made in (first, second) if len(made)]
    return pd.concat(both).drop_duplicates(KEY) if both else first


def paired(made: pd.DataFrame) -> list[tuple[str, list[Claim]]]:
    """Each claim's statement with its verdicts. *Reproduces* comes first, and sets the order."""
    verdicts = [Claim(*row) for row in made[COLUMNS].itertuples(index=False)]
    by_id: dict[str, list[Claim]] = {}
    for one in sorted(verdicts, key=lambda one: one.question == SUPPORTED):
        by_id.setdefault(one.id, []).append(one)
    return [(own[0].claim or id, own) for id, own in by_id.items()]
