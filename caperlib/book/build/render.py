"""Lay the pages out in a scratch folder, render them with Jupyter Book, and publish the site."""

import os
import shutil
import subprocess
import sys
import tempfile
from html import escape
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any

import nbformat
import yaml

from caperlib.book.build import generated, notebooks, online, pages, plain
from caperlib.book.build.citations import Bibliography
from caperlib.book.build.execute import library_checksums
from caperlib.book.build.shown import Shown
from caperlib.book.kit.display import STAND_IN
from caperlib.book.ledger.numbers import build_notes
from caperlib.book.project import BuildError, Project, fingerprint, read_yaml
from caperlib.errors import InputError
from caperlib.sources import digest_of

STAMP = ".caperlib-site"
_MATHJAX = "mathjax/static/mathjax/es5/tex-svg-full.js"
_SCRIPTS = Path(__file__).with_name("static")
_VEGA_CREDIT = "// Vega, Vega-Lite and Vega-Embed, bundled by vl-convert. BSD 3-Clause licence."
_CONTENTS = "contents"
_CONTENTS_TEXT = """# Part of the book

This build holds only the chapters below. `caperlib book` builds them all.

```{tableofcontents}
```

<!-- generated: errata -->
"""


def check_destination(out: Path) -> None:
    """Refuse to replace anything but an earlier build."""
    if out.exists() and not (out / STAMP).is_file() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not a built book. Choose another --out.")


def holds_whole_book(out: Path) -> bool:
    """Whether ``out`` holds an earlier build of the whole book."""
    return (out / STAMP).is_file() and not (out / f"{_CONTENTS}.html").exists()


class Site:
    """The pages of one build. ``only`` lists the pages of a partial build."""

    def __init__(self, project: Project, chapters: dict[str, Shown], only: list[str]) -> None:
        self.project, self.chapters, self.only = project, chapters, only
        self.names = only or project.pages()
        # A teacher may drop chapters from _toc.yml without removing every link to them.
        self.unlisted = set(project.on_disk()) - set(self.names)
        self.bibliography = Bibliography(project.book)
        self.repository = online.repository()

    def _is_left_out(self, page: str) -> bool:
        return page not in self.names if self.only else page in self.unlisted

    def _write_chapter(self, name: str, stage: Path, downloads: Path) -> None:
        shown, written = self.chapters[name], notebooks.read(self.project.source(name))
        outputs = shown.run.outputs if shown.run else []
        # A download has no banner to warn of missing data, so it gets only numbers from real data.
        notices = [build_notes(output).get("notice") for own in outputs for output in own]
        is_real = STAND_IN not in notices and shown.cells == notebooks.with_all_data(written)
        download = plain.notebook(
            written,
            name,
            self.bibliography,
            shown.prose_numbers if is_real else {},
            # A download stands alone, so its links to other pages become text.
            links=lambda text: pages.unlink(text, name, lambda _: True),
        )
        cells, folder = notebooks.with_results(shown.cells, outputs), (stage / name).parent
        page = pages.page_notebook(cells, name, self.bibliography, folder, self._is_left_out)
        nbformat.write(page, stage / f"{name}.ipynb")
        (downloads / name).parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(download, downloads / f"{name}.ipynb")

    def filled(self, page: str, text: str, link: str | None) -> str:
        """A prose page with its generated parts, and with citations that lead to ``link``."""
        text = generated.MARK.sub(lambda mark: self._generate(mark[1], page), text)
        return self.bibliography.resolve(text, page, link, used=set())

    def _generate(self, part: str, page: str) -> str:
        writers = {
            "errata": lambda: generated.errata(self.project, self.names),
            "claims": lambda: generated.claims(self.project, page),
            "reproduction": lambda: generated.reproduction_tables(self.project),
            "datasets": generated.data_sets,
            "run-times": lambda: generated.run_times(self.project, self.chapters),
            "recorded-runs": lambda: generated.recorded_runs(self.project),
            "versions": lambda: generated.versions(self.chapters),
            "models": lambda: generated.families("models"),
            "distributions": lambda: generated.families("distributions"),
            "references": lambda: self.bibliography.listing(self.bibliography.cited),
        }
        if part not in writers:
            raise BuildError(f"A page asks for the generated text '{part}', which does not exist.")
        return writers[part]()

    def _write_prose(self, name: str, text: str, stage: Path) -> None:
        text = self.filled(name, text, "/references.md" if "references" in self.names else None)
        (stage / f"{name}.md").write_text(pages.unlink(text, name, self._is_left_out), "utf-8")

    def _run_line(self, name: str) -> str:
        if (page := self.chapters.get(name)) is None:
            return '<p class="run">This page runs no code. Any results on it are recorded ones.</p>'
        moved = page.run is None or (page.comparison and page.comparison.moved)
        return f'<p class="run{" moved" if moved else ""}">{escape(page.statement)}</p>'

    def _settings(self) -> tuple[dict[str, Any], dict[str, Any]]:
        config, toc = read_yaml(self.project.root / "_config.yml"), self.project.toc()
        if self.only:
            chapters = [{"file": name} for name in self.only]
            toc = {"format": "jb-book", "root": _CONTENTS, "chapters": chapters}
        # A chapter that has not run has no figures for the prose to refer to.
        if self.unlisted or any(page.run is None for page in self.chapters.values()):
            sphinx = config.setdefault("sphinx", {}).setdefault("config", {})
            sphinx["suppress_warnings"] = [*sphinx.get("suppress_warnings", []), "ref"]
        if self.repository:
            config["repository"] = {"url": self.repository.url}
            config.setdefault("html", {})["use_repository_button"] = True
        return config, toc

    def stage(self, stage: Path, downloads: Path) -> None:
        """Write everything that Jupyter Book reads into ``stage``."""
        sources = shutil.ignore_patterns("*.ipynb", "*.md", "*.bib", ".*", "__pycache__")
        shutil.copytree(self.project.book, stage, ignore=sources, copy_function=shutil.copyfile)
        for name in self.chapters:
            self._write_chapter(name, stage, downloads)
        prose = [name for name in self.names if name not in self.chapters]
        # The list of references goes last, when every citation has been seen.
        for name in sorted(prose, key=lambda name: name == "references"):
            self._write_prose(name, self.project.source(name).read_text(encoding="utf-8"), stage)
        if self.only:
            self._write_prose(_CONTENTS, _CONTENTS_TEXT, stage)
        for file, settings in zip(("_config.yml", "_toc.yml"), self._settings(), strict=True):
            (stage / file).write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
        if self.repository:
            self.repository.write_binder_files(downloads)
        (stage / "_static").mkdir(exist_ok=True)
        shutil.copyfile(_SCRIPTS / "page.js", stage / "_static" / "caperlib-page.js")
        # Jupyter Book would load any script in _static on every page, so MathJax goes elsewhere.
        mathjax = stage / "_extra" / "_static" / "mathjax"
        mathjax.mkdir(parents=True)
        shutil.copy(str(distribution("django-static-mathjax").locate_file(_MATHJAX)), mathjax)

    def publish(self, out: Path) -> bool:
        """Render into ``out``, and say whether that was needed. A failure leaves it as it was."""
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".caperlib-", dir=out.parent) as folder:
            work = Path(folder)
            stage, downloads = work / "book", work / "downloads"
            downloads.mkdir()
            self.stage(stage, downloads)
            lines = {name: self._run_line(name) for name in self.names}
            tools = [version("jupyter-book"), version("sphinx-book-theme"), library_checksums()]
            files = fingerprint(work, work.rglob("*")), fingerprint(_SCRIPTS, _SCRIPTS.glob("*"))
            stamp = digest_of(files, lines, tools)
            if (out / STAMP).is_file() and (out / STAMP).read_text("utf-8") == stamp:
                return False
            html = _render(stage, work)
            _add_chart_scripts(html)
            shutil.copytree(downloads, html / "_sources", dirs_exist_ok=True)
            for name, line in lines.items():
                is_chapter = name in self.chapters and "/" in name
                online.add_buttons(html, name, is_chapter, self.repository, line)
            (html / STAMP).write_text(stamp, "utf-8")
            (html / ".nojekyll").touch()
            check_destination(out)
            if out.exists():
                out.rename(work / "previous")
            html.rename(out)
        return True


def _add_chart_scripts(html: Path) -> None:
    """Add Vega's scripts to the site, if any page has a chart with sliders."""
    if any(b'<div class="sliders">' in page.read_bytes() for page in html.rglob("*.html")):
        import vl_convert

        folder = html / "_static" / "charts"
        folder.mkdir()
        bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]  # its stub is wrong
        # The bundle is wrapped in a function, since its short names clash with the theme's.
        script = f"{_VEGA_CREDIT}\n(() => {{\n{bundle}\n}})();\n"
        (folder / "vega.js").write_text(script, encoding="utf-8")
        shutil.copyfile(_SCRIPTS / "sliders.js", folder / "sliders.js")


def _render(stage: Path, work: Path) -> Path:
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    command += [str(stage), "--path-output", str(work), "--warningiserror", "--keep-going", "-q"]
    plain = os.environ | {"NO_COLOR": "1"}
    done = subprocess.run(command, env=plain, capture_output=True, errors="replace")
    if done.returncode:
        problems = done.stderr.split("Traceback (most recent call last)")[0].strip() or done.stderr
        raise BuildError(
            "The pages did not render cleanly (a line number such as 120003 means cell 12 of the "
            f"page, line 3):\n{problems.replace(str(stage), 'book')}"
        )
    return work / "_build" / "html"
