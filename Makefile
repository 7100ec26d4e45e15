PYTHON ?= python3
BIN := .venv/bin
SCREEN ?= $(if $(shell command -v xvfb-run),xvfb-run -a -s "-screen 0 1920x1080x24")

.PHONY: demo test test-hosts lint bench accuracy soak docs screenshots qt

demo: .venv/.installed qt
	$(BIN)/rigstream demo $(ARGS)

# Four at once even on two cores, because most tests wait for processes that run in real time.
test: .venv/.installed-dev qt
	$(BIN)/python -m pytest -m "not hosts" -n 4 $(ARGS)

# Needs root, iproute2 and nftables: it makes network namespaces.
test-hosts: .venv/.installed-dev
	$(BIN)/python -m pytest -m hosts $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench qt
	$(SCREEN) $(BIN)/python benchmarks/run.py $(ARGS)

accuracy: .venv/.installed-dev
	$(BIN)/python benchmarks/tagging.py
	$(BIN)/python benchmarks/spike_accuracy.py
	$(BIN)/python benchmarks/rule_accuracy.py
	$(BIN)/python benchmarks/photometry.py
	$(BIN)/python benchmarks/offline_accuracy.py

soak: .venv/.installed-dev
	PYTHONPATH=benchmarks $(BIN)/python -m soak $(ARGS)

docs: .venv/.installed
	$(BIN)/python scripts/settings_reference.py > docs/settings.md
	$(BIN)/python scripts/analysis_keywords.py > clients/rigstream/api/analysis_keywords.py

screenshots: .venv/.installed qt
	$(SCREEN) $(BIN)/python benchmarks/screenshots.py $(or $(ARGS),docs)

qt: .venv/.installed
	@$(BIN)/python scripts/qt_libraries.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "rigstream needs Python 3.11 or later: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv .venv || \
		{ echo "On Debian or Ubuntu, first run: sudo apt-get install python3-venv" >&2; exit 1; }

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	@touch .venv/.installed $@

.venv/.installed-bench: benchmarks/requirements.txt .venv/.installed-dev
	$(BIN)/python -m pip install --quiet -r $<
	@touch $@
