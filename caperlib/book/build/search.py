"""A Sphinx extension that gives the search page the text of every section.

Sphinx's own search ignores numbers, joins the cells of a table, quotes raw TeX, and quotes
nothing when the site is opened from disk. So ``static/search.js`` searches this text instead.
"""

import json
import re
import shutil
from collections.abc import Iterator
from html import unescape
from pathlib import Path
from typing import Any

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_SYMBOLS = {name: chr(code) for code, name in enumerate(_GREEK.split(), ord("α"))}
_SYMBOLS |= {"sim": "~", "times": "×", "approx": "≈", "le": "≤", "ge": "≥", "log": "log"}
_INLINE_TAG = re.compile(r"</?(?:a|b|code|em|i|span|strong|sub|sup)\b[^>]*>")
_OTHER_MARKUP = re.compile(r"<(script|style)\b.*?</\1>|<[^>]*>", re.S)
_UNSEEN = ("comment", "math_block", "system_message", "substitution_definition")


def plain_maths(tex: str) -> str:
    r"""A symbol or a short formula as text.

    Examples
    --------
    >>> plain_maths(r"\psi = 0.6"), plain_maths("y_{ij}"), plain_maths(r"\frac{1}{2}")
    ('ψ = 0.6', 'yij', '[formula]')
    """
    text = re.sub(r"\\(?:text|mathrm|operatorname)\{([^{}]*)\}", r"\1", tex)
    text = re.sub(r"\\([a-zA-Z]+)", lambda name: _SYMBOLS.get(name[1], name[0]), text)
    text = re.sub(r"_\{(\w+)\}|_(\w)", r"\1\2", text).replace("{,}", ",")
    return "[formula]" if re.search(r"[\\{}^_]", text) else text


def _text(node: Any) -> str:
    """What a reader sees of a docutils node, without the sections inside it."""
    if node.tagname == "#text":
        return node.astext()
    if node.tagname == "math":
        return plain_maths(node.astext())
    if node.tagname == "raw":
        text = unescape(_OTHER_MARKUP.sub(" ", _INLINE_TAG.sub("", node.astext())))
        return re.sub(r"\\\((.*?)\\\)", lambda maths: plain_maths(maths[1]), text)
    if node.tagname == "literal_block":  # code holds the TeX of captions and labels
        return re.sub(r"\$([^$\n]*\\[^$\n]*)\$", lambda tex: plain_maths(tex[1]), node.astext())
    if node.tagname in _UNSEEN:
        return " "
    parts = (_text(child) for child in node.children if not _is_section(child))
    return node.child_text_separator.join(parts)


def _is_section(node: Any) -> bool:
    """An entry of the API reference counts as a section."""
    return node.tagname in ("section", "desc")


def sections(doctree: Any) -> Iterator[dict[str, str]]:
    """The anchor, title and text of each section of a page."""
    for node in doctree.findall(_is_section):
        head, *rest = node.children
        text = " ".join(_text(child) for child in rest if not _is_section(child))
        if node.tagname == "section":
            anchor, title = node["ids"][0], _text(head)
        else:
            anchor = title = next(iter(head["ids"]), "")
            text = f"{head.astext()} {text}"
        yield {"anchor": anchor, "title": " ".join(title.split()), "text": " ".join(text.split())}


def _kept(app: Any, page: str) -> Path:
    """The file that keeps a page's text, since another process or build may write the page."""
    return Path(app.doctreedir, "search", f"{page}.json")


def _skip_sphinx_index(app: Any, _: Any) -> None:
    app.env.metadata[app.env.docname]["nosearch"] = ""


def _read_page(app: Any, page: str, _: str, __: Any, doctree: Any) -> None:
    if page == "search":
        for script in ("search/text.js", "search/search.js"):
            app.add_js_file(script, loading_method="defer")
    elif doctree is not None:
        _kept(app, page).parent.mkdir(parents=True, exist_ok=True)
        _kept(app, page).write_text(json.dumps(list(sections(doctree))), "utf-8")


def _write_text(app: Any, error: Exception | None) -> None:
    if error or app.builder.name != "html":
        return
    pages = {page: json.loads(_kept(app, page).read_bytes()) for page in sorted(app.env.found_docs)}
    folder = Path(app.outdir, "_static", "search")
    folder.mkdir(exist_ok=True)
    # A script, because a page on disk may not fetch a file.
    (folder / "text.js").write_text(f"const BOOK_TEXT = {json.dumps(pages)};\n", "utf-8")
    shutil.copyfile(Path(__file__).with_name("static") / "search.js", folder / "search.js")


def setup(app: Any) -> dict[str, bool]:
    """Register the extension."""
    app.connect("doctree-read", _skip_sphinx_index)
    app.connect("html-page-context", _read_page)
    app.connect("build-finished", _write_text)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
