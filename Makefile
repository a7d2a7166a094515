# `make book` and `make test` set up $(VENV) themselves. They need only Python 3.11 or later.
VENV ?= .venv
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)
BIN = $(VENV)/bin
PINS = import sys; print("3.11" if sys.version_info < (3, 12) else "3.12")

.PHONY: book test lint install clean

book: install
	$(BIN)/caperlib book $(ARGS)

test: install
	$(BIN)/python -m pytest --numprocesses logical --maxprocesses 4 --dist loadfile $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml $(wildcard constraints/*.txt)
	@test -x $(BIN)/python || test -n "$(PYTHON)" \
		|| { echo "caperlib needs Python 3.11 or later: make PYTHON=/path/to/python" >&2; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --compile --editable '.[dev]' \
		--constraint constraints/python-$$($(BIN)/python -c '$(PINS)').txt
	$(BIN)/python -m compileall -q caperlib
	touch $@

# The checkpoints of full-size studies stay: they can hold hours of work.
clean:
	rm -rf _build/html _build/preview _build/executed
