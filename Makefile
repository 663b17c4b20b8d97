PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check
# The tests start hundreds of processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test coverage lint docs pins compiled

demo: .venv/installed
	$(BIN)/cacheplan solve examples/matchday -o out/matchday
	$(BIN)/cacheplan report examples/matchday out/matchday -o out/matchday.html
	$(BIN)/cacheplan tune examples/newsroom/access.log.gz --changes examples/newsroom/changes.csv \
		--lifetimes out/lifetimes.conf -o out/policy.toml --report out/newsroom.html

# Many tests wait on real servers, so three processes keep two cores busy.
test: compiled
	$(BIN)/pytest -q -n 3 --dist loadfile $(COVERAGE)

coverage: COVERAGE := --cov --cov-report=term:skip-covered --cov-report=html:out/coverage
coverage: test

# Once, here, and not in each of the tests' processes.
compiled: .venv/installed-dev
	$(BIN)/python -c 'import cacheplan.solvers.engine.driver'

# The hook of pre-commit and CI both call this, so a new check goes here alone.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src

# Any warning fails the build, such as one of a broken link. Old pages would hide some, so they go.
docs: .venv/installed-dev
	rm -rf out/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . out/docs
	@echo "Open out/docs/index.html"

# The newest versions that pyproject.toml allows, and those of the tools that build the package.
pins: .venv/installed-dev
	printf 'editables\nhatchling\n' | $(BIN)/uv pip compile pyproject.toml - --extra dev --upgrade \
		--python-version 3.11 --no-annotate --no-header --quiet --output-file .ci/constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/installed
