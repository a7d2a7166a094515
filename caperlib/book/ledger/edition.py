"""The stored edition: the outputs of one real-data run of each chapter, in ``data/edition``.

A chapter's folder holds ``page.json``, and each figure as a file that is named by its checksum.
"""

import base64
import copy
import hashlib
import io
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from caperlib.book.ledger.numbers import HELD_VALUE, Output, Slack, build_notes
from caperlib.errors import InputError
from caperlib.files import write_bytes

FORMAT = 1
FOLDER = Path("data", "edition")
COLOURS = 128
MEND = "Run 'caperlib key' to mend it."
# Class copies of release 0.2.0 have their answers here, and no stored edition.
ANSWER_KEY, ANSWER_KEY_FORMAT = Path("data", "key", "chapters.json"), 1
_PICTURE = re.compile(r'src="data:image/png;base64,([^"]*)"')

Answers = dict[str, dict[str, Any]]


class UnusablePage(InputError):
    """A stored page is missing, outdated or damaged."""


@dataclass(frozen=True)
class Run:
    """One run of a chapter. ``outputs`` has a list for each cell that runs.

    ``code`` is a checksum of those cells, and ``seconds`` their processor time. Only a stored run
    has ``answers`` and a ``slack``, and ``runs`` is the number of runs that measured the slack.
    """

    code: str
    date: str
    seconds: float
    versions: dict[str, str]
    data_sets: list[str]
    outputs: list[list[Output]]
    answers: Answers = field(default_factory=dict)
    runs: int = 0
    slack: Slack = field(default_factory=dict)


def _checksum(content: Any) -> str:
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def _file(root: Path, name: str) -> Path:
    return root / FOLDER / name / "page.json"


def picture(output: Output) -> bytes:
    """The PNG file of a figure that a chapter showed."""
    return base64.b64decode(_PICTURE.findall(output["data"]["text/html"])[0])


def _in_palette(png: bytes) -> bytes:
    from PIL import Image

    image, smaller = Image.open(io.BytesIO(png)), io.BytesIO()
    if image.mode == "P":
        return png
    # The other methods change the colour of small marks several times as much.
    reduced = image.convert("RGB").quantize(
        COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
    )
    reduced.save(smaller, "png", optimize=True)
    return smaller.getvalue()


def _as_stored(output: Output, figures: dict[str, bytes]) -> Output:
    """An output without its plain text and unrounded values. Its figure goes into ``figures``."""
    stored = copy.deepcopy(output)
    about, data = build_notes(stored), stored.get("data", {})
    for entry in about.get("prose", []):
        entry.pop("values", None)
    if "figure" in about:
        png = _in_palette(picture(output))
        about["figure"]["file"] = file = f"{_checksum(png)}.png"
        figures[file], stored["data"] = png, {}
    elif "text/html" in data:
        stored["data"] = {"text/html": HELD_VALUE.sub("", data["text/html"])}
    return stored


def _one_entry_a_line(content: dict[str, Any]) -> str:
    """JSON with one line for each cell and each slack, so that a diff is short."""

    def line(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False)

    lines = {name: line(value) for name, value in content.items()}
    lines["outputs"] = "[\n" + ",\n".join(map(line, content["outputs"])) + "\n]"
    slack = (f"{line(label)}: {line(ends)}" for label, ends in content["slack"].items())
    lines["slack"] = "{\n" + ",\n".join(slack) + "\n}"
    return "{\n" + ",\n".join(f'"{name}": {text}' for name, text in lines.items()) + "\n}\n"


def write(root: Path, name: str, run: Run) -> None:
    """Store a chapter's run. Its old figures are deleted only once the new page is complete."""
    figures: dict[str, bytes] = {}
    outputs = [[_as_stored(output, figures) for output in cell] for cell in run.outputs]
    content = {"format": FORMAT, **asdict(run), "outputs": outputs}
    text = _one_entry_a_line({"checksum": _checksum(content), **content})
    page = _file(root, name)
    for file, data in [*figures.items(), (page.name, text.encode())]:
        write_bytes(page.with_name(file), data, overwrite=True)
    for old in page.parent.glob("?" * 16 + ".png"):
        if old.name not in figures:
            old.unlink()


def exists(root: Path, name: str) -> bool:
    """Whether anything is stored for a chapter."""
    return _file(root, name).is_file()


def read(root: Path, name: str, code: str | None = None) -> Run:
    """A chapter's stored run. It must be undamaged, and have the checksum ``code`` if given."""
    page = _file(root, name)
    if not page.is_file():
        raise UnusablePage(f"The chapter {name} has no stored page. {MEND}")
    try:
        content = json.loads(page.read_bytes())
        if (found := content["format"]) > FORMAT:
            raise InputError(f"{page} has format {found}; this caperlib reads format {FORMAT}.")
        if content.pop("checksum") != _checksum(content):
            raise ValueError("it does not match its checksum")
        del content["format"]
        run = Run(**content)
        for output in (output for cell in run.outputs for output in cell):
            if figure := build_notes(output).get("figure"):
                png = page.with_name(figure["file"]).read_bytes()
                if figure["file"] != f"{_checksum(png)}.png":
                    raise ValueError(f"the figure {figure['file']} does not match its checksum")
                source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
                output["data"] = {"text/html": f'<img src="{source}">'}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UnusablePage(f"The stored page of {name} is damaged ({error}). {MEND}") from error
    if code not in (None, run.code):
        raise UnusablePage(f"The stored page of {name} is outdated: its code has changed. {MEND}")
    return run


def answers(root: Path, name: str) -> Answers:
    """The answers to a chapter's exercises, by number; nothing if none are stored."""
    if exists(root, name):
        return read(root, name).answers
    if not (path := root / ANSWER_KEY).is_file():
        return {}
    try:
        key = json.loads(path.read_bytes())
        found, stated = key["format"], key.get("chapters", {}).get(name, {}).get("answers", {})
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UnusablePage(f"{path} is damaged. {MEND}") from error
    if found != ANSWER_KEY_FORMAT:
        raise InputError(
            f"{path} has format {found}; this caperlib reads format {ANSWER_KEY_FORMAT}."
        )
    return stated
