"""How published values and claims are laid out on a page."""

import math
from html import escape

import pandas as pd

from caperlib.book.kit.display import TALL_ROWS, notes_html, number, readable, table_html
from caperlib.book.ledger import claims, records, reproduction

RECORDED = " (recorded)"
VALUES_ANCHOR = "published-values-table"
_REMADE = "made again"
_CODE = {
    records.UNCHANGED: "The code that made {it} has not changed since.",
    records.CHANGED: "The code that made {it} has changed since.",
    records.NO_CHECKSUM: "No checksum was kept of the code that made {it}, which may have changed.",
    _REMADE: "A later run has replaced {it} since this page was stored.",
}


def format_like(value: float, published: float, tolerance: float) -> str:
    """A value with as many digits as its tolerance makes worth reading.

    Examples
    --------
    >>> format_like(1871.789, 1871.789, 56), format_like(-0.07213, -0.07, 0.003)
    ('1,872', '-0.0721')
    """
    if math.isnan(value):
        return "–"
    if value == round(value) and abs(value) < 1e9:
        return f"{value:,.0f}"
    if not tolerance > 0 or not abs(published) > 0 or not math.isfinite(value):
        return number(value, 4)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(tolerance)) + 2
    return number(value, min(max(digits, 2), 8))


def beside_record(
    rows: pd.DataFrame,
    stored: pd.DataFrame,
    *,
    unjudged: set[str],
    from_record: set[str],
    heading: str,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The recorded rows, with this run's where there is no record, and their sets of values.

    The values in ``from_record`` were computed from a recorded table, not by this run.
    """
    rows, stored = (
        t.assign(outcome=reproduction.outcomes(t)).set_index("id") for t in (rows, stored)
    )
    order = list(dict.fromkeys([*rows.index, *stored.index]))
    values = {heading: rows["computed"].drop(index=list(from_record)).reindex(order)}
    afresh = rows.index.difference(list(unjudged | from_record))
    rows.loc[rows.index.isin(unjudged), ["outcome", "note"]] = ["not judged", ""]
    unrecorded = rows.drop(index=stored.index, errors="ignore")
    known = stored.index.union(list(from_record - unjudged))
    if len(known):
        rows = pd.concat([part for part in (unrecorded, stored) if len(part)]).loc[order]
        rows.loc[known.difference(afresh), "outcome"] += RECORDED
        values["Recorded"] = rows["computed"].where(rows.index.isin(known)).astype(float)
        if values[heading].isna().all():
            del values[heading]
    return rows, values


def rows_html(rows: pd.DataFrame, values: dict[str, pd.Series], caption: str = "") -> str:
    """Lay out rows that have an ``outcome``, with a column for each set of computed ``values``."""

    def column(numbers: pd.Series) -> list[str]:
        return list(map(format_like, numbers, rows["published"], rows["tolerance"]))

    def exact(value: float) -> str:
        return "–" if math.isnan(value) else readable(f"{value:,.7g}")

    notes = [note for note in dict.fromkeys(rows["note"]) if note]
    counts = rows["count"].to_numpy(int)
    quantities = [
        quantity if count == 1 else f"{quantity} ({count} numbers)"
        for quantity, count in zip(rows["quantity"], counts, strict=True)
    ]
    shown = {"Quantity": quantities, "Published": list(map(exact, rows["published"]))}
    shown |= {heading: column(numbers) for heading, numbers in values.items()}
    shown["Tolerance"] = [
        "–" if math.isnan(x) else readable(f"{x:,.3g}") for x in rows["tolerance"]
    ]
    shown["Outcome"] = list(rows["outcome"])
    if (rows["evidence"] != "").any():
        shown["Evidence"] = [evidence or "not stated" for evidence in rows["evidence"]]
    if notes:
        shown["Note"] = [str(notes.index(note) + 1) if note else "" for note in rows["note"]]
    table = pd.DataFrame(shown)
    exact_values = pd.DataFrame(
        {heading: numbers.to_numpy(float) for heading, numbers in values.items()}
    )
    if len(table) > TALL_ROWS:
        # The table will scroll, so the rows that are not reproduced go first, where they are seen.
        agrees = table["Outcome"].str.startswith(reproduction.REPRODUCED)
        differs = table["Outcome"].str.startswith(reproduction.DIFFERS)
        table = pd.concat([table[differs], table[~agrees & ~differs], table[agrees]])
        tally = f"{counts[agrees].sum()} of {counts.sum()} printed numbers are reproduced"
        others = "" if agrees.all() else "; the others come first"
        caption = f"{caption} {tally}{others}.".strip()
    html = table_html(table, caption, maths=True, unrounded=exact_values.loc[table.index])
    return html + notes_html(notes)


def disagreements(
    rows: pd.DataFrame, kept_rows: pd.DataFrame, made: pd.DataFrame, kept_claims: pd.DataFrame
) -> list[str]:
    """A sentence for each claim or value that this run and the recorded one judge differently."""
    verdicts = made.merge(kept_claims, on=claims.KEY, suffixes=("", "_kept"))
    values = rows.merge(kept_rows, on="id", suffixes=("", "_kept"))
    outside, was_outside = (values[s] == reproduction.DIFFERS for s in ("status", "status_kept"))
    words = {own[0].id: statement for statement, own in claims.paired(kept_claims)}
    sentences = [
        f"By this run alone, the verdict on “{words[one.id]}” is "
        f"“{one.question.capitalize()}: {claims.answer(one.question, one.verdict)}”."
        for one in verdicts[verdicts["verdict"] != verdicts["verdict_kept"]].itertuples()
    ]
    for side, changed in ("outside", outside & ~was_outside), ("inside", ~outside & was_outside):
        if changed.any():
            listed = "; ".join(values.loc[changed, "quantity"])
            sentences.append(
                f"Unlike the recorded run, this one is {side} the tolerance for: {listed}."
            )
    return sentences


def link_html(page: str, target: str, text: str, anchor: str = "") -> str:
    """A link from one page to a chapter. The build points it at the rendered page."""
    path = "../" * page.count("/") + f"{target}.ipynb" if page != target else ""
    return f'<a href="{escape(path)}{"#" if anchor else ""}{anchor}">{escape(text)}</a>'


def _verdict_html(one: claims.Claim, page: str) -> str:
    links = []
    if title := claims.heading(one.chapter, one.section):
        links.append(link_html(page, one.chapter, f"“{title}”", claims.html_id(title)))
    elif one.chapter != page:
        links.append(link_html(page, one.chapter, "the chapter"))
    if one.question != claims.SUPPORTED and records.exists(reproduction.record_name(one.chapter)):
        links.append(link_html(page, one.chapter, "the published numbers", VALUES_ANCHOR))
    evidence = f"Evidence: {escape(claims.evidence_text(one.evidence))}."
    evidence += f" See {' and '.join(links)}." if links else ""
    verdict = f"{one.question.capitalize()}: {claims.answer(one.question, one.verdict)}."
    unstable = f"<b>Depends on the seed.</b> {escape(one.unstable)} " if one.unstable else ""
    return (
        f'<p class="verdict {escape(one.verdict.replace(" ", "-"))}"><b>{escape(verdict)}</b> '
        f'{escape(one.finding)} {unstable}<span class="evidence">{evidence}</span></p>'
    )


def code_sentence(statuses: list[str], it: str) -> str:
    """Say whether the code that made some records has changed. ``it`` is the word for them."""
    found = [status for status in _CODE if status in statuses]
    doubts = [status for status in found if status != records.UNCHANGED]
    it = "some of them" if found[1:] else it
    return " ".join(_CODE[status].format(it=it) for status in doubts or found)


def claims_html(made: pd.DataFrame, page: str, *, recorded: bool = True) -> str:
    """Claims as a list for ``page``, each with its verdicts, findings and links to evidence."""
    items = "".join(
        f"<li><p><i>{escape(statement)}</i></p>{''.join(_verdict_html(v, page) for v in own)}</li>"
        for statement, own in claims.paired(made)
    )
    source = "Verdicts of this run."
    if recorded:
        names = map(claims.record_name, made["chapter"].unique())
        statuses = [records.read_provenance(name).code_status()[0] for name in names]
        source = f"Verdicts of the recorded run, at full size. {code_sentence(statuses, 'them')}"
    html = f'<p class="claims-source">{source}</p><ul class="claims">{items}</ul>'
    return html.replace("\n", " ")


def _code_status(entry: dict[str, str]) -> tuple[str, str]:
    """The status of a record that a page shows. A later run may have replaced that record."""
    about = records.read_provenance(entry["name"]) if records.exists(entry["name"]) else None
    return about.code_status() if about and str(about) == entry["provenance"] else (_REMADE, "")


def recorded_html(entries: list[dict[str, str]]) -> str:
    """One folded box that says which recorded tables follow, and how each was made."""
    titles = [records.title(entry["name"]) for entry in entries]
    label = f"Recorded result{'s' if entries[1:] else ''} of a full run: {'; '.join(titles)}"
    statuses, details = [], ""
    for title, entry in zip(titles, entries, strict=True):
        status, changes = _code_status(entry)
        statuses.append(status)
        code = code_sentence([status], "it") + (f" Changed: {changes}." if changes else "")
        details += f"<p><b>{escape(title)}.</b> {escape(code)} {escape(entry['provenance'])}</p>"
    if set(statuses) != {records.UNCHANGED}:
        label += f". {code_sentence(statuses, 'them' if entries[1:] else 'it')}"
    return f'<details class="recorded"><summary>{escape(label)}</summary>{details}</details>'
