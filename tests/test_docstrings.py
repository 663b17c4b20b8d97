"""Each public call has a whole and true docstring, whose example runs as written."""

import doctest
import inspect
import re
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest

import cacheplan
import cacheplan.gym
from cacheplan.studies.paper import experiments

API_PAGE = (Path(__file__).parents[1] / "docs/api.rst").read_text(encoding="utf-8")
EXPORTED = {
    name: getattr(module, name) for module in (cacheplan, cacheplan.gym) for name in module.__all__
}
METHODS = {
    f"{name}.{attribute}": value
    for name, thing in EXPORTED.items()
    for attribute, value in vars(thing).items()
    if inspect.isclass(thing) and inspect.isfunction(value) and not attribute.startswith("_")
}
PUBLIC = EXPORTED | METHODS
ONLY_RETURNED = (cacheplan.Evaluation, cacheplan.Result)
FOR_OUR_OWN_USE = {"network", "no_cache_download", "request_checksum"}


def sections(thing):
    """The sections of a docstring in Google's style, by their titles."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return dict(re.findall(r"^(\w[\w ]*):\n((?:    .*\n?|\n)+)", text, re.MULTILINE))


def names_in(thing, title):
    """The names that are described under every title that starts with `title`."""
    text = "".join(body for name, body in sections(thing).items() if name.startswith(title))
    return re.findall(r"^    \**([\w.]+): \S", text, re.MULTILINE)


def parameters_of(thing):
    takes_only_a_message = inspect.isclass(thing) and issubclass(thing, Exception)
    if thing in ONLY_RETURNED or (takes_only_a_message and "__init__" not in vars(thing)):
        return {}
    return {name: p for name, p in inspect.signature(thing).parameters.items() if name != "self"}


def keywords_of(function):
    return list(get_args(parameters_of(function)["options"].annotation)[0].__annotations__)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_every_part(name):
    thing = PUBLIC[name]
    assert re.match(r"[A-Z].*\.\n\n", inspect.cleandoc(thing.__doc__)), "no whole first line"
    assert names_in(thing, "Args") == list(parameters_of(thing))
    if inspect.isfunction(thing):
        returns = inspect.signature(thing).return_annotation is not None
        assert ("Returns" in sections(thing)) == returns
    raised = set(re.findall(r"^ +raise ([\w.]+)", inspect.getsource(thing), re.MULTILINE))
    if name in EXPORTED and inspect.isfunction(thing):
        raised.add("InputError")  # Each checks its input, mostly in the functions that it calls.
    elif name in EXPORTED and raised:
        raised = {"InputError"}  # The others are those of its methods.
    assert raised <= set(names_in(thing, "Raises"))
    assert ">>> " in sections(thing)["Example"]


@pytest.mark.parametrize("result", ONLY_RETURNED)
def test_a_result_describes_exactly_its_attributes(result):
    properties = [name for name, value in vars(result).items() if isinstance(value, property)]
    public = {*result.__annotations__, *properties} - FOR_OUR_OWN_USE
    assert sorted(names_in(result, "Attributes")) == sorted(public)


def test_the_shared_keywords_are_described_once():
    def described(*groups):
        titles = (f"Keywords for {group}" for group in groups)
        return [name for title in titles for name in names_in(cacheplan.import_logs, title)]

    assert keywords_of(cacheplan.tune) == described("reading logs")
    assert keywords_of(cacheplan.backtest) == described("reading logs", "caches and prices")
    assert keywords_of(cacheplan.forecast) == keywords_of(cacheplan.import_logs) == described("")


def test_the_site_shows_every_exported_name():
    shown = re.findall(r"^\.\. auto\w+:: (?:[\w.]+\.)?(\w+)", API_PAGE, re.MULTILINE)
    assert set(EXPORTED) <= set(shown)


@pytest.fixture
def tiny_study(monkeypatch):
    """Even a quick study takes minutes, so the example of `reproduce` gets one small problem."""
    first = experiments.experiments(quick=True)["by_backhaul"][0]
    run = first._replace(shape=replace(first.shape, contents=4, requests=10))
    monkeypatch.setattr(experiments, "experiments", lambda quick: {"by_backhaul": [run]})


@pytest.mark.filterwarnings("error::cacheplan.InputWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch, tiny_study):
    monkeypatch.chdir(tmp_path)
    names, report = {"cacheplan": cacheplan}, []
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
