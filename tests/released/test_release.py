"""What was written against a release, or stored by one, still works.

The files in ``format_1`` were made by release f947176 from simulated data. Never rewrite them.
"""

import inspect
import io
import json
import pkgutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd
import pytest
import typer

import caperlib as cl
from caperlib.book.kit import answers
from caperlib.cli import app

HERE = Path(__file__).parent
STORED = pd.read_csv(HERE / "format_1" / "coefficients.csv")
NAMES = {line for file in HERE.glob("names-*.txt") for line in file.read_text().splitlines()}


@pytest.mark.parametrize("line", sorted(NAMES))
def test_a_released_name_takes_its_arguments_in_their_order(line):
    name, _, arguments = line.removesuffix(")").partition("(")
    try:
        found = pkgutil.resolve_name(name)
    except AttributeError:
        pytest.fail(f"{name} is gone")
    if arguments:
        released, parameters = arguments.split(", "), dict(inspect.signature(found).parameters)
        parameters.pop("self", None)
        assert [name for name in parameters if name in released] == released
        added = [p for p in parameters.values() if p.name not in released]
        assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)
        positional = [p.name for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
        kept = [name for name in positional if name in released]
        assert positional[: len(kept)] == kept


@pytest.mark.parametrize("line", (HERE / "flags-81af52d.txt").read_text().splitlines())
def test_a_released_command_takes_its_flags(line):
    command, words = typer.main.get_command(app), line.split()[1:]
    for name in (word for word in words if not word.startswith("-")):
        command = command.commands[name]
    flags = {flag for option in command.params for flag in [*option.opts, *option.secondary_opts]}
    assert {word for word in words if word.startswith("-")} <= flags


@pytest.mark.parametrize("name", STORED["fit"].unique())
def test_a_saved_fit_opens_as_the_same_model(name):
    fit, stored = cl.load_fit(HERE / "format_1" / f"{name}.nc"), STORED.query("fit == @name")
    columns = ["part", "term", "estimate", "se"]
    pd.testing.assert_frame_equal(fit.coefficients, stored[columns].reset_index(drop=True))
    theta = fit.estimate if fit.method == "ml" else fit.theta[0]
    assert fit.model.log_likelihood(theta)[0] == pytest.approx(stored["loglik"].iloc[0], abs=1e-8)


def extract(release, tmp_path):
    paths = ["_config.yml", "_toc.yml", "LICENSE", "LICENSE-TEXT", "book", "data"]
    archive = subprocess.run(
        ["git", "archive", release, *paths], cwd=HERE.parents[1], capture_output=True
    )
    if archive.returncode:
        pytest.skip("The release is not in this copy's git history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")


def test_a_class_copy_with_an_answer_key_still_checks_answers(tmp_path, monkeypatch):
    extract("81af52d", tmp_path)
    monkeypatch.chdir(tmp_path)
    key = json.loads((tmp_path / "data/key/chapters.json").read_bytes())["chapters"]
    for number, entry in key["course/primer"]["answers"].items():
        for offset, verdict in [(0, "Correct"), (1 + 2 * entry["within"], "Not yet")]:
            given = entry["value"] + offset
            assert answers.judge("course/primer", int(number), given, 1, False)[0] == verdict
    assert len(key["course/primer"]["answers"]) >= 2


@pytest.mark.parametrize(
    ("release", "lesson"), [("f947176", "course/occupancy"), ("81af52d", "course/covariates")]
)
def test_a_class_copy_of_a_release_builds(release, lesson, tmp_path):
    extract(release, tmp_path)
    pages = ["index", lesson, "api"]
    command = [sys.executable, "-m", "caperlib", "book", "--only", *pages]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert (tmp_path / f"_build/html/{lesson}.html").is_file()
