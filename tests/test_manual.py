"""The manual and the README are short, their examples run, and their links lead somewhere."""

import json
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
# Sections whose examples need files or a sampler of their own, and the tests that run them.
RUN_ELSEWHERE = {
    "Camtrap DP": "data/test_histories_recipes.py",
    "BirdNET and other classifiers": "data/test_histories_recipes.py",
    "eBird": "data/test_histories_recipes.py",
    "In PyMC": "core/test_documented_examples.py",
    "Add a family": "core/test_documented_examples.py",
    "From a fit to a report": "results/test_occupancy_job.py",
    "Line transects": "families/test_distance_records.py",
    "Trends": "results/test_monitoring_job.py",
}


def examples():
    for page in [README, *PAGES]:
        text, heading = page.read_text(encoding="utf-8"), ""
        for title, code in re.findall(r"^#+ ([^\n]+)|^```python\n(.*?)^```", text, re.M | re.S):
            heading = title or heading
            if code and heading not in RUN_ELSEWHERE:
                yield pytest.param(code, id=f"{page.stem}: {heading}")


def prose(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"^```.*?^```", "", text, flags=re.M | re.S)


def anchors(path):
    headings = re.findall(r"^#+ (.+)", prose(path), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("code", list(examples()))
@pytest.mark.filterwarnings("error::caperlib.CaperlibWarning")
def test_an_example_runs_without_a_warning(code, tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests" / "results" / "workflow" / "ponds.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    with plt.rc_context():  # A chapter sets the style of figures.
        exec(code, {"__name__": "__main__"})


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_relative_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_manual_and_the_readme_stay_short():
    def words(page):
        return len(page.read_text(encoding="utf-8").split())

    assert len(PAGES) <= 12
    assert sum(map(words, PAGES)) <= 15_000
    assert words(README) <= 1_000
