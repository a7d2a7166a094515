"""A chapter's download button and, if the book has a repository, its Colab and Binder buttons."""

import base64
import os
import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from urllib.parse import quote

from caperlib.errors import InputError

SETTING = "CAPERLIB_REPOSITORY"
# Colab and Binder open notebooks only from a repository, so the workflow pushes them to a branch.
BRANCH = "published-notebooks"
_DOWNLOAD = re.compile(r'<a href="([^"]+)" target="_blank"(?=\s+class="[^"]*btn-download-source)')


@dataclass(frozen=True)
class Repository:
    """A repository on GitHub, and the commit or tag to install from it."""

    name: str
    commit: str | None

    @property
    def url(self) -> str:
        return f"https://github.com/{self.name}"

    @property
    def requirement(self) -> str:
        return f"caperlib @ git+{self.url}" + (f"@{self.commit}" if self.commit else "")

    def install_cell(self) -> str:
        """The code of a cell that installs caperlib, unless it is already installed."""
        return (
            "# On Colab this takes a few minutes. If it then asks to restart the session, do.\n"
            "from importlib.util import find_spec\n\n"
            'if find_spec("caperlib") is None:\n'
            f'    %pip install --quiet "{self.requirement}"'
        )

    def launchers(self, page: str) -> dict[str, str]:
        """The addresses that open a chapter, by their labels."""
        colab, binder = "https://colab.research.google.com/github", "https://mybinder.org/v2/gh"
        return {
            "Open in Colab": f"{colab}/{self.name}/blob/{BRANCH}/{quote(page)}.ipynb",
            "Open in Binder": f"{binder}/{self.name}/{BRANCH}?labpath={quote(page, '')}.ipynb",
        }

    def write_binder_files(self, folder: Path) -> None:
        """Make a folder of notebooks a repository that Binder can build."""
        (folder / "requirements.txt").write_text(f"{self.requirement}\n", "utf-8")
        (folder / "runtime.txt").write_text("python-3.12\n", "utf-8")


def repository() -> Repository | None:
    """The repository that ``CAPERLIB_REPOSITORY`` names, if it is set."""
    if not (text := os.environ.get(SETTING, "").strip()):
        return None
    form = r"(?:https://github\.com/)?([\w-]+/[\w.-]+?)(?:\.git)?/?(?:@([\w./-]+))?"
    if not (found := re.fullmatch(form, text, re.ASCII)):
        raise InputError(f"{SETTING} must be OWNER/NAME or OWNER/NAME@COMMIT on GitHub: '{text}'.")
    return Repository(found[1], found[2])


def add_buttons(
    html: Path, page: str, is_chapter: bool, source: Repository | None, run: str
) -> None:
    """Add a chapter's buttons under the title of a rendered page, and make its download work.

    ``run`` is the HTML that says which run the page shows. It goes below the buttons.
    """
    path = html / f"{page}.html"
    text = path.read_text(encoding="utf-8")
    start = text.index(">", text.index("<article")) + 1
    if "</h1>" in text[start:]:
        start = text.index("</h1>", start) + len("</h1>")
    head, text = text[:start], run + text[start:]
    if not (link := _DOWNLOAD.search(head)):
        path.write_text(head + text, encoding="utf-8")
        return
    file = path.parent / link[1]
    anchor = f'<a href="{link[1]}" download="{escape(file.name)}"'
    head = head.replace(link[0], anchor)
    if is_chapter:
        launchers = source.launchers(page) if source else {}
        buttons = [f'<a href="{url}">{label}</a>' for label, url in launchers.items()]
        buttons.append(f"{anchor}>Download the notebook</a>")
        text = f'<p class="launch">{" ".join(buttons)}</p>{text}'
    # A page opened from disk cannot download another file, so it holds a copy: see page.js.
    content = base64.b64encode(file.read_bytes()).decode()
    held = f'<script type="text/plain" id="download">{content}</script></body>'
    path.write_text(head + held.join(text.rsplit("</body>", 1)), encoding="utf-8")
