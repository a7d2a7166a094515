"""Every registered family has a file in ``cases``, named after its folder, that defines ``CASES``.

A case is a dictionary:

- ``survey(size, seed)`` returns a model of a simulated survey, and the true ``theta``;
- for a family with a distribution, ``parameters`` are the keywords of one site, ``shape`` is that
  of its responses, and ``chance(y, **parameters)`` is their probability by the plain
  ``reference`` that stands beside the family's kernel;
- for any other, ``enumerated()`` returns a log-likelihood, and the same by brute force.
"""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from caperlib.families import FAMILIES


def _cases(family):
    path = Path(__file__).with_name("cases") / f"{family.package.rpartition('.')[2]}.py"
    return runpy.run_path(str(path))["CASES"]


CASES = {
    name: SimpleNamespace(name=name, family=family, **case)
    for family in FAMILIES.values()
    for name, case in _cases(family).items()
}


@functools.cache
def _fit(name, method):
    model = CASES[name].survey(100, 1)[0]
    return (
        model.fit_ml() if method == "ml" else model.fit(1, draws=300, tune=150, chains=2, cores=1)
    )


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture(params=[name for name, case in CASES.items() if case.family.has_distribution])
def site_case(request):
    return CASES[request.param]


@pytest.fixture
def fit_of():
    return lambda case, method="bayes": _fit(case.name, method)
