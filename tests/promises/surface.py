"""All that a program may rely on, one fact a line, of whichever cacheplan is installed.

To freeze a release, run this on it, in the folder `tests`:

    python -m promises.surface > promises/VERSION.txt
"""

import inspect
import json
import os
import re
import shutil
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import gymnasium
import polars as pl
import typer
from tune.sites import log_of, served
from typer.testing import CliRunner

import cacheplan
import cacheplan.gym
from cacheplan.cli import app
from cacheplan.studies.paper import experiments

SAMPLES = Path(__file__).parents[1] / "files" / "format1"
_ONLY_RETURNED = ("Evaluation", "Result")
_INTERNAL = (
    "arrays",
    "network",
    "request_checksum",
    "clock",
    "limits_and_prices",
    "no_cache_download",
)
# What the manual names, beside the attributes that each class's docstring lists.
_MEMBERS = {
    "Backtest": "summary write_policy",
    "CachingEnv": "reset step problem",
    "Evaluation": "summary",
    "KnapsackCertificate": "prices multipliers",
    "Orders": "fetch expire",
    "Policy": "observe decide forget",
    "Problem": "replace",
    "Result": "summary",
    "Score": """cost staleness download update hit_ratio size_hit_ratio origin_size peak_backhaul
        mean_age""",
    "Staleness": "cost",
    "Tuning": "summary write_policy write_lifetimes",
}
# What the manual says that a policy is shown.
_SHOWN = {
    "backtest": {
        "requests": "time content area",
        "caches": "slot",
        "caches.held()": "cell content age hits where",
        "caches.site.catalog": "cell_names content_names size areas",
    },
    "solve": {
        **dict.fromkeys(
            ("requests", "caches.waiting()"), "content area slot deadline count age saving"
        ),
        "caches": "slot problem",
        "caches.held()": "cell content age hits last_hit where",
        "caches.site.catalog": "cell_names content_names size areas",
        "caches.limits": "cache_capacity backhaul_capacity update_price cloud_price",
    },
}
_FORMS = {
    "solve": "solve problem -o solved --gap 50%",
    "check": "check problem result",
    "check, invalid": "check problem invalid.csv",
    "generate": "generate -o generated --cells 2 --contents 3 --requests 5",
    "export": "export problem -o model.mps",
    "reproduce": "reproduce -o study --quick",
    "import": "import log.csv -o imported",
    "forecast": "forecast log.csv -o foreseen",
    "backtest": "backtest log.csv --cache 100",
    "tune": "tune log.csv --ttl 1h",
    "tune, logged": "tune logged.csv --lifetimes lifetimes.csv -o policy.toml",
    "tune, deployed": "tune logged.csv --policy policy.toml --changes changes.csv --choose 1m "
    "--longest-age 5m",
    "import, preview": "import logged.csv --preview",
    "check, certified": "check problem solved",
    "report": "report problem result -o page.html --sweep",
    "apply": "apply imported planned --edges edges.csv --slot 0 --dry-run",
    "export, actions": "export imported --actions planned -o solved/actions.csv",
}


def python_facts():
    modules = cacheplan, cacheplan.gym
    for name, thing in ((name, getattr(own, name)) for own in modules for name in own.__all__):
        yield f"python {name}"
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in thing.__mro__[1:-3])
        elif callable(thing) and name not in _ONLY_RETURNED:
            yield from _argument_facts(name, thing)
    problem = cacheplan.read_problem(SAMPLES / "problem")
    result = cacheplan.read_result(SAMPLES / "result", problem)
    refusal = cacheplan.InvalidPlan(["a violation"], 1)
    for value in (problem, problem.staleness["feed"], result, result.evaluation, refusal):
        names = set(dir(value)) - {*dir(ValueError), *_INTERNAL}
        yield from _attribute_facts(value, (name for name in names if not name.startswith("_")))
    for value in (problem, problem.staleness["feed"], result, result.evaluation):
        yield from _documented_facts(value)
    yield from _returned_facts()
    yield from _policy_facts()
    yield from _environment_facts(problem)
    yield from _keys("python Result.summary() has ", result.summary())
    yield from _keys("python Evaluation.summary() has ", result.evaluation.summary())


def _returned_facts():
    """The classes that calls return, and that are not exported."""
    log = pl.read_csv(_log_text().encode())
    tuning, backtest = cacheplan.tune(log, ttl="1h"), cacheplan.backtest(log, cache=100)
    problem = cacheplan.read_problem(SAMPLES.with_name("knapsack_certificate") / "problem")
    result = cacheplan.read_result(SAMPLES.with_name("knapsack_certificate") / "result", problem)
    checked = cacheplan.check_bound(problem, result)
    parts = tuning.current, tuning.verdict, backtest.scores["lru"], result.knapsack_certificate
    for value in (tuning, backtest, checked, *parts):
        yield from _documented_facts(value)
    yield from _attribute_facts(result, ["multipliers"])


def _policy_facts():
    facts = set()

    class Looking(cacheplan.Policy):
        def __init__(self, call):
            self.call = call

        def observe(self, requests, caches):
            shown = {
                "requests": requests,
                "caches": caches,
                "caches.held()": caches.held(),
                "caches.site.catalog": caches.site.catalog,
            }
            if self.call == "solve":
                shown |= {"caches.limits": caches.limits, "caches.waiting()": caches.waiting()}
            for path, value in shown.items():
                names = (name for name in _SHOWN[self.call][path].split() if hasattr(value, name))
                facts.update(f"python Policy in {self.call} sees {path}.{name}" for name in names)

    cacheplan.solve(cacheplan.generate(cells=2, contents=3, requests=5), method=Looking("solve"))
    log = pl.read_csv(_log_text().encode()).head(48)
    cacheplan.backtest(log, own={"own": Looking("backtest")})
    yield from facts
    yield from (*_documented_facts(cacheplan.Policy()), *_documented_facts(cacheplan.Orders()))


def _environment_facts(problem):
    environment = gymnasium.make("cacheplan.gym:Caching-v0", problem=problem).unwrapped
    yield f"python CachingEnv is registered as {environment.spec.id}"
    yield from _documented_facts(environment)
    for name, space in environment.observation_space.items():
        yield f"python CachingEnv observes {name} in {len(space.shape)} dimensions"


def _documented_facts(value):
    """Only what the manual names, with each method's arguments: objects have working parts too."""
    kind = type(value).__name__
    listed = re.search(r"Attributes:\n((?:    .*\n?)+)", inspect.getdoc(value))
    names = re.findall(r"^    (\w+): ", listed[1] if listed else "", re.MULTILINE)
    names += _MEMBERS.get(kind, "").split()
    yield from _attribute_facts(value, names)
    for name in names:
        if inspect.ismethod(method := getattr(value, name)):
            yield f"python method {kind}.{name}"
            yield from _argument_facts(f"method {kind}.{name}", method)


def _attribute_facts(value, names):
    for name in names:
        yield (fact := f"python {type(value).__name__}.{name}")
        if isinstance(frame := getattr(value, name), pl.DataFrame):
            yield from (f"{fact} has {column}" for column in frame.columns)


def _argument_facts(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        fact = f"python {name}({argument.name})"
        if argument.kind is argument.VAR_KEYWORD and get_args(argument.annotation):
            options = get_args(argument.annotation)[0].__annotations__
            yield from (f"python {name}({option}) by keyword" for option in options)
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            continue
        if argument.kind is not argument.POSITIONAL_ONLY:
            yield f"{fact} by keyword"
        if argument.kind is not argument.KEYWORD_ONLY:
            yield f"{fact} in place {place}"
        has_default = argument.default is not argument.empty
        default = "a function" if callable(argument.default) else repr(argument.default)
        yield f"{fact} defaults to {default}" if has_default else f"{fact} is required"


def command_facts():
    root = typer.main.get_command(app)
    for name, command in {"cacheplan": root, **root.commands}.items():
        yield f"command {name}"
        arguments = [param for param in command.params if param.param_type_name == "argument"]
        for place, argument in enumerate(arguments):
            yield (fact := f"command {name} argument {place}")
            if argument.nargs == -1:
                yield f"{fact} repeats"
            if argument.required:
                yield f"{fact} is required"
        for option in (param for param in command.params if param not in arguments):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"command {name} {flag} takes {'no' if option.is_flag else 'a'} value"
                if option.multiple:
                    yield f"command {name} {flag} repeats"
                if option.required:
                    yield f"command {name} {flag} is required"


def output_facts():
    """The keys that each command prints with `--json`, and the keys and columns that it writes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        patch.dict(os.environ, CACHEPLAN_TOKEN=""),  # Without it, a dry run asks no server.
        patch.object(experiments, "experiments", _tiny_study()),
    ):
        _write_inputs()
        for name, form in _FORMS.items():
            if name == "apply":
                _run("solve imported -o planned --gap 50%")
            yield from _keys(f"output {name} prints ", _run(form))
        yield from _keys(
            "output summary.json has ", json.loads(Path("solved/summary.json").read_text())
        )
        tables = *Path("solved").glob("*.csv"), *Path("study").glob("*.csv"), Path("lifetimes.csv")
        for table in tables:
            columns = table.read_text().partition("\n")[0].split(",")
            yield from (f"output {table.name} has {column}" for column in columns)


def _write_inputs():
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    Path("invalid.csv").write_text("cell,content,fetch_slot,last_slot\nnowhere,007,0,0\n")
    Path("edges.csv").write_text("cell,url\nnorth,http://127.0.0.1:1\n")
    Path("log.csv").write_text(_log_text() + "never,/0,10,north\n")
    (logged := log_of(served())).write_csv("logged.csv")
    logged.select("time", content="url").gather_every(500).write_csv("changes.csv")


def _log_text():
    rows = (f"{1_767_571_200 + 300 * n},/{n % 3},10,north\n" for n in range(12 * 30))
    return "time,url,bytes,cells\n" + "".join(rows)


def _tiny_study():
    """Every table of the study, from each method's first run on a tiny problem."""

    def shrunk(runs):
        tiny = replace(runs[0].shape, contents=4, requests=10)
        return list({run.method: run._replace(shape=tiny, seed=0) for run in runs}.values())

    tables = {name: shrunk(runs) for name, runs in experiments.experiments(True).items()}
    return lambda *_, **__: tables


def _run(form):
    done = CliRunner().invoke(app, [*form.split(), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def _keys(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(f"{path}[]", inner)


FACTS = {"python": python_facts, "command": command_facts, "output": output_facts}

if __name__ == "__main__":
    print(*sorted({fact for facts in FACTS.values() for fact in facts()}), sep="\n")
