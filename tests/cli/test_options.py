"""Each option is declared once, and the flags, the keywords and `--help` follow from that."""

import re

import pytest
import typer
from typer.testing import CliRunner

import cacheplan
from cacheplan.base import options_in
from cacheplan.cli import app
from cacheplan.logs import ReadKeywords, ReadOptions
from cacheplan.logs.options import ROLE_NAMES, VENDOR_NAMES
from cacheplan.logs.parse.columns import ROLES
from cacheplan.logs.parse.vendors import VENDORS
from cacheplan.scenario import Ageing, AgeingKeywords, SiteKeywords, SiteOptions


def help_sections(*command):
    """What `--help` lists under each title: the first word of each entry."""
    text = CliRunner().invoke(app, [*command, "--help"]).stdout
    blocks = re.findall(r"^(\w.*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {title: re.findall(r"^  ([\w-]+)", rows, re.MULTILINE) for title, rows in blocks}


@pytest.mark.parametrize(
    ("group", "keywords"),
    [(ReadOptions, ReadKeywords), (SiteOptions, SiteKeywords), (Ageing, AgeingKeywords)],
)
def test_editors_are_told_of_exactly_the_options_that_are_declared(group, keywords):
    assert list(keywords.__annotations__) == list(options_in(group))


@pytest.mark.parametrize("call", ["import_logs", "forecast", "backtest"])
@pytest.mark.parametrize(("typed", "meant"), [("sampel", "sample"), ("cach", "cache")])
def test_a_misspelt_keyword_of_any_group_gets_a_hint(call, typed, meant):
    with pytest.raises(TypeError, match=f"'{typed}' .did you mean '{meant}'"):
        getattr(cacheplan, call)("a.log", **{typed: None})


def test_the_options_name_the_roles_and_vendors_that_the_parsers_know():
    assert (tuple(ROLES), tuple(VENDORS)) == (ROLE_NAMES, VENDOR_NAMES)


def test_the_commands_are_listed_by_the_two_ways_in():
    sections = help_sections()
    study, operate = sections["If you study caching"], sections["If you run a cache"]
    assert "solve" in study
    assert "tune" in operate
    assert sorted(study + operate) == sorted(typer.main.get_command(app).commands)


def test_a_command_lists_its_options_under_titles():
    sections = help_sections("import")
    assert list(sections)[:2] == ["Arguments", "Options"]
    assert sections["Ages"] == ["--max-age", "--staleness", "--rules"]
    assert "--coverage" in sections["Finding cells"]


def test_run_does_not_offer_the_options_that_it_refuses():
    offered = {flag for flags in help_sections("run").values() for flag in flags}
    assert "--format" in offered
    assert not offered & {"--since", "--until", "--sample", "--rejected"}
