"""A copy of the book on disk: its table of contents, its pages and its fingerprints."""

import glob
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from caperlib.errors import InputError
from caperlib.resources import BUNDLE

SUFFIXES = (".ipynb", ".md")
# In a class copy, each prose page is replaced by a notebook to read. The Markdown original, from
# which the site is built, is kept in this folder.
PROSE = "_pages"


class BuildError(RuntimeError):
    """A chapter failed, or the pages could not be rendered cleanly."""


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a settings file, or say what is wrong with it."""
    try:
        content = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold 'name: value' settings.")
    return content


def page_name(text: str) -> str:
    """A page's name: its path under ``book/``, without a suffix.

    Examples
    --------
    >>> page_name("book/pyrenees/counts.ipynb")
    'pyrenees/counts'
    >>> page_name("course/02_primer")
    'course/primer'
    """
    name = text.replace("\\", "/").removeprefix("./").removeprefix("book/").rstrip("/")
    name = re.sub(r"(^|/)\d\d_(?=[^/]*$)", r"\1", name.removeprefix(f"{PROSE}/"))
    return name.removesuffix(".ipynb").removesuffix(".md")


def toc_entries(node: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Each mapping in a table of contents that names a page, with the key that does."""
    if isinstance(node, dict):
        yield from ((node, key) for key in ("root", "file") if key in node)
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from toc_entries(child)


def pages_in(node: Any) -> list[str]:
    """The pages that a table of contents, or one part of it, lists."""
    return [entry[key] for entry, key in toc_entries(node)]


def is_summary(page: str) -> bool:
    """Whether a page only shows other chapters' records, as the front page and summaries do."""
    return "/" not in page or page.endswith("/summary")


def fingerprint(root: Path, files: Iterable[Path]) -> str:
    """One checksum over the names and contents of some files under ``root``."""
    digest = hashlib.sha256()
    for path in sorted(files):
        if path.is_file() and not path.name.startswith("."):
            digest.update(path.relative_to(root).as_posix().encode())
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


@dataclass(frozen=True)
class Project:
    """The folder that holds ``_config.yml``, ``_toc.yml``, ``book/`` and ``data/``."""

    root: Path

    @property
    def book(self) -> Path:
        return self.root / "book"

    @property
    def cache(self) -> Path:
        """Where executed chapters are kept. An installed package is never written to."""
        return (Path.cwd() if self.root == BUNDLE else self.root) / "_build" / "executed"

    def toc(self) -> dict[str, Any]:
        """The table of contents, with pages given by name."""
        toc = read_yaml(self.root / "_toc.yml")
        for entry, key in toc_entries(toc):
            entry[key] = page_name(entry[key])
        return toc

    def pages(self) -> list[str]:
        """The names of all pages, in reading order."""
        return pages_in(self.toc())

    def chapters(self, among: Sequence[str] = ()) -> list[str]:
        """The pages that are notebooks, of the whole book unless ``among`` names some."""
        return [name for name in among or self.pages() if self.source(name).suffix == ".ipynb"]

    def parts(self) -> dict[str, list[str]]:
        """The pages of each part, by its caption."""
        toc = self.toc()
        return {part.get("caption", "Chapters"): pages_in(part) for part in toc.get("parts", [toc])}

    def files(self, name: str) -> list[Path]:
        """The files of a page, its source first. In a class copy they may start with a number."""
        plain = self.book / name
        found = [self.book / PROSE / f"{name}.md", *(Path(f"{plain}{end}") for end in SUFFIXES)]
        for end in SUFFIXES:
            found += sorted(plain.parent.glob(f"[0-9][0-9]_{glob.escape(plain.name)}{end}"))
        return [path for path in found if path.is_file()]

    def source(self, name: str) -> Path:
        """The file from which a page is built."""
        if files := self.files(name):
            return files[0]
        raise InputError(f"_toc.yml lists '{name}', but {self.book} has no such notebook or page.")

    def on_disk(self) -> list[str]:
        """The names of the pages under ``book/``: those in ``_toc.yml`` first, then the rest."""
        found = (path for suffix in SUFFIXES for path in self.book.rglob(f"[!_.]*{suffix}"))
        names = {page_name(path.relative_to(self.book).as_posix()) for path in found}
        names = {name for name in names if "/." not in f"/{name}"}
        return [name for name in dict.fromkeys(self.pages() + sorted(names)) if name in names]

    def select(self, wanted: Iterable[str]) -> list[str]:
        """The pages that ``--only`` means: a name, its last word if unique, or a whole part."""
        known = self.on_disk()
        chosen: list[str] = []
        for name in map(page_name, wanted):
            matches = [page for page in known if name == page or page.startswith(f"{name}/")]
            if not matches:
                matches = [page for page in known if page.endswith(f"/{name}")]
                if len(matches) > 1:
                    raise InputError(f"'{name}' could be {' or '.join(matches)}. Say which.")
            if not matches:
                raise InputError(f"There is no chapter '{name}'. Choose from: {', '.join(known)}.")
            chosen += matches
        return list(dict.fromkeys(chosen))
