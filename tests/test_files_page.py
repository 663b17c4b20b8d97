"""The example of the page on files runs as written, and the page lists the real JSON keys."""

import json
import re
from pathlib import Path

from guides import ROOT, run

PAGE = (ROOT / "docs/files.md").read_text(encoding="utf-8")


def keys_under(heading):
    table = PAGE.partition(heading)[2].partition("|---|---|\n")[2].partition("\n\n")[0]
    return {key for row in table.splitlines() for key in re.findall(r"`(\w+)`", row.split("|")[1])}


def test_the_example_runs_and_gives_the_listed_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiny").mkdir()
    for name, text in re.findall(r"^`(\S+)` .*:\n\n```\w+\n([^`]*)```", PAGE, re.MULTILINE):
        Path(name).write_text(text)
    printed = "".join(map(run, re.findall(r"```sh\n(.*)\n```", PAGE)))
    [shown] = re.findall(r"```text\n([^`]*)```", PAGE)
    assert set(shown.splitlines()) <= set(printed.splitlines())

    summary = json.loads(Path("tiny-result/summary.json").read_text())
    assert (summary["cost"], summary["no_cache_cost"]) == (4, 286)
    assert set(summary) == keys_under("`summary.json` has these keys")
    checked = json.loads(run("cacheplan check tiny tiny-result --json"))
    assert set(checked) == keys_under("Key of `--json`")
