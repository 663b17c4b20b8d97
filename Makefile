PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs compiled

demo: .venv/installed
	$(BIN)/cacheplan solve examples/matchday -o out/matchday
	$(BIN)/cacheplan report examples/matchday out/matchday -o out/matchday.html
	$(BIN)/cacheplan tune examples/newsroom/access.log.gz --changes examples/newsroom/changes.csv \
		--lifetimes out/lifetimes.conf -o out/policy.toml --report out/newsroom.html

# Many tests wait on real servers, so three processes keep two cores busy.
test: compiled
	$(BIN)/pytest -q -n 3 --dist loadfile

# Once, here, and not in each of the tests' processes.
compiled: .venv/installed-dev
	$(BIN)/python -c 'import cacheplan.solvers.engine.driver'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src

# Any warning fails the build, such as one of a broken link. Old pages would hide some, so they go.
docs: .venv/installed-dev
	rm -rf out/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . out/docs
	@echo "Open out/docs/index.html"

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --disable-pip-version-check -e .
	@touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --no-compile --disable-pip-version-check -e '.[dev]'
	@touch $@
