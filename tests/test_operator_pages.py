"""The operators' pages name every key of the JSON that they describe, and their examples load."""

import json
import re

import pytest
from guides import ROOT, run

from cacheplan.policies import read_policy

LOG = ROOT / "examples/launch/access.csv"


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def example(name, heading):
    """The text of the page's first code block that starts with `heading`."""
    return re.search(rf"(?s)```\w+\n({heading}.*?)```", page(name))[1]


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def undocumented(command, *pages):
    printed = run(f"cacheplan {command} --json")
    figures = json.loads(printed[printed.index("{\n") :])
    if "fleet" in figures:  # Its keys are the names of cells.
        figures["fleet"] = list(figures["fleet"].values())
    named = set(re.findall(r"`(\w+)`", "".join(map(page, ("logs", *pages)))))
    return keys_in(figures) - named


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_keys_of_tune(tmp_path):
    (tmp_path / "changes.csv").write_text(example("tune", "time,content"))
    (tmp_path / "rules.csv").write_text(example("tune", "pattern,"))
    (tmp_path / "policy.toml").write_text(example("policy-files", "format"))
    options = "--changes changes.csv --rules rules.csv --policy policy.toml --choose 4m"
    log = ROOT / "examples/newsroom/access.log.gz"
    assert undocumented(f"tune '{log}' --until 2026-03-02T12:00 {options}", "tune") == set()


def test_the_keys_of_forecast_and_import(tmp_path):
    (tmp_path / "cells.csv").write_text(example("importing", "cell,"))
    (tmp_path / "calendar.csv").write_text(example("importing", "from,"))
    (tmp_path / "events.csv").write_text(example("forecast", "content,"))
    options = f"'{LOG}' --cells cells.csv --calendar calendar.csv --cloud-price 0.08/GB"
    assert undocumented(f"import {options} -o past", "importing") == set()
    coming = f"forecast {options} --events events.csv -o coming"
    assert undocumented(coming, "importing", "forecast") == set()


def test_the_policy_file_holds_what_its_page_says(tmp_path):
    (path := tmp_path / "policy.toml").write_text(example("policy-files", "format"))
    (rule,) = read_policy(path).rules
    assert (rule.ttl, rule.longest_age, rule.by, rule.slot_seconds) == (900, 2700, "size", 75)
    assert [each.leave_alone for each in rule.url_rules] == [True, False]
