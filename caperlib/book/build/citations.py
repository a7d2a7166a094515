"""Author-year citations as plain Markdown, the same on a page and in a downloaded notebook."""

import codecs
import re
from pathlib import Path

import latexcodec  # noqa: F401  (registers the codec that turns \'e into é)
from pybtex.database import Entry, Person, parse_file
from pybtex.exceptions import PybtexError

from caperlib.book.project import BuildError

CITE = re.compile(r"\{cite(?::(\w+))?\}`([^`]+)`")


def _plain(latex: str) -> str:
    return re.sub(r"[{}]", "", codecs.decode(latex.replace("%", r"\%"), "ulatex"))  # type: ignore[call-overload]


def _surname(person: Person) -> str:
    return _plain(" ".join(person.prelast_names + person.last_names))


def _people(entry: Entry) -> list[Person]:
    return entry.persons.get("author") or entry.persons.get("editor") or []


def _short_authors(entry: Entry) -> str:
    names = [_surname(person) for person in _people(entry)]
    return " and ".join(names) if len(names) < 3 else f"{names[0]} et al."


def _reference(entry: Entry) -> str:
    def with_initials(person: Person) -> str:
        given = map(_plain, person.first_names + person.middle_names)
        initials = ("-".join(f"{part[0]}." for part in name.split("-")) for name in given)
        return ", ".join(filter(None, [_surname(person), " ".join(initials)]))

    field = {name.lower(): _plain(text) for name, text in entry.fields.items()}
    text = f"{', '.join(map(with_initials, _people(entry)))} ({field['year']}). {field['title']}."
    if outlet := field.get("journal") or field.get("booktitle"):
        place = ", ".join(field[name] for name in ("volume", "pages") if name in field)
        text += f" *{outlet}* {place}".rstrip() + "."
    for name in ("publisher", "institution", "howpublished", "note"):
        text += f" {field[name]}." if name in field else ""
    if "doi" in field:
        return f"{text} <https://doi.org/{entry.fields['doi']}>"
    return f"{text} <{entry.fields['url']}>" if "url" in field else text


class Bibliography:
    """All the ``references.bib`` files under ``book/``."""

    def __init__(self, book: Path) -> None:
        self.entries: dict[str, Entry] = {}
        self.cited: set[str] = set()
        for path in sorted(book.rglob("references.bib"), key=lambda p: (len(p.parts), p)):
            try:
                self.entries = dict(parse_file(path, encoding="utf-8").entries) | self.entries
            except PybtexError as error:
                raise BuildError(f"{path} cannot be read: {error}") from error

    def resolve(self, text: str, page: str, link: str | None, used: set[str]) -> str:
        """Write out the ``{cite}`` roles in ``text``, and add their keys to ``used``."""

        def written(match: re.Match[str]) -> str:
            in_sentence = (match[1] or "p").startswith("t")
            labels = []
            for key in (key.strip() for key in match[2].split(",")):
                if key not in self.entries:
                    raise BuildError(f"{page} cites '{key}', which no references.bib holds.")
                used.add(key)
                self.cited.add(key)
                who, year = _short_authors(self.entries[key]), self.entries[key].fields["year"]
                label = f"{who} ({year})" if in_sentence else f"{who}, {year}"
                labels.append(f"[{label}]({link})" if link else label)
            return " and ".join(labels) if in_sentence else f"({'; '.join(labels)})"

        return CITE.sub(written, text)

    def listing(self, keys: set[str]) -> str:
        """A Markdown list of references, in alphabetical order."""
        lines = (f"- {_reference(self.entries[key])}" for key in keys)
        return "\n".join(sorted(lines, key=str.casefold))
