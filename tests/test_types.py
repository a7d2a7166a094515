"""A type checker sees the library's names in a user's script, although they are loaded lazily."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """\
import caperlib as cl

table = cl.read_table("ponds.csv")
model = cl.Occupancy(table, site="pond", response="seen", detection="~ wind")
model.fit(seed=1).summary()
model.fit_ml().predict("occupancy")
cl.distributions.Occupancy
cl.Ocupancy  # wrong
cl.Occupancy(table, site="pond", response="seen", nonsense=2)  # wrong
cl.Occupancy(table, site="pond", response="seen", detection=0.4)  # wrong
model.fit_ml().sumary()  # wrong
cl.distributions.Ocupancy  # wrong
"""


@pytest.mark.long
def test_mypy_finds_the_mistakes_in_a_users_script_and_nothing_else(tmp_path):
    (script := tmp_path / "survey.py").write_text(SCRIPT, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    checked = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"survey\.py:(\d+): error", checked.stdout)}
    wrong = {at for at, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, checked.stdout
