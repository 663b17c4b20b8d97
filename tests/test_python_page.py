"""The Python page names the whole API, and its code runs as written."""

import re
from pathlib import Path

import cacheplan

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/python.md").read_text(encoding="utf-8")


def test_every_exported_name_exists_and_is_documented():
    for name in cacheplan.__all__:
        assert callable(getattr(cacheplan, name))
        assert re.search(rf"`{name}\b", PAGE), name


def test_the_code_runs(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, names)
    assert names["again"].cost == 4
    assert (tmp_path / "out" / "policy.toml").is_file()
    assert names["compared"].scores["mine"].update > 0
    # One interface serves both: the page's policy also runs on a problem.
    problem = cacheplan.generate("paper3", requests=50)
    own, plain = (cacheplan.solve(problem, method=m) for m in (names["RefreshTheBusiest"](), "lru"))
    assert not own.plan.equals(plain.plan)
