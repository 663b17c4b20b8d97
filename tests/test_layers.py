"""The rules of docs/architecture.md: imports point down, and enter a package by its front door."""

import ast
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import cacheplan

ROOT = Path(cacheplan.__file__).parent
LAYERS = {
    "base": 0,
    "tables": 1,
    "model": 2,
    "folders": 3,
    "online": 3,
    "solvers": 4,
    "logs": 5,
    "scenario": 6,
    "replay": 7,
    "forecasting": 8,
    "policies": 9,
    "studies": 10,
    "report": 11,
    "edge": 11,
    "gym": 11,
    "cli": 12,
}


def is_module(name):
    path = ROOT.parent.joinpath(*name.split("."))
    return path.with_suffix(".py").exists() or (path / "__init__.py").exists()


def imports_in(text):
    """The modules of ours that some source imports, however it spells the import."""
    for node in ast.walk(ast.parse(text)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would hide from these rules"
            whole = (f"{node.module}.{a.name}" for a in node.names if a.name != "__version__")
            names = [name if is_module(name) else node.module for name in whole]
        yield from (name for name in names if name.split(".")[0] == "cacheplan")


def faults(package, text):
    for name in imports_in(text):
        _, other, *inside = name.split(".") if "." in name else ("", "the top")
        if other != package and (inside or LAYERS.get(other, 99) >= LAYERS[package]):
            yield name


def test_every_package_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down_and_use_front_doors(package):
    for source in (ROOT / package).rglob("*.py"):
        assert list(faults(package, source.read_text(encoding="utf-8"))) == [], source


@pytest.mark.parametrize(
    "line",
    [
        "import cacheplan.cli",
        "import cacheplan",
        "from cacheplan import cli",
        "from cacheplan import solve",
        "from cacheplan.solvers import solve",
        "from cacheplan.base.errors import InputError",
        "from cacheplan.base import errors",
    ],
)
def test_each_spelling_of_a_wrong_import_is_seen(line):
    assert list(faults("model", line))


@pytest.mark.parametrize("package", sorted(LAYERS.keys() - {"cli"}))
def test_every_name_at_a_front_door_loads(package):
    door = import_module(f"cacheplan.{package}")
    assert all(hasattr(door, name) for name in door.__all__)


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        ".".join(source.relative_to(ROOT.parent).with_suffix("").parts): set(
            imports_in(source.read_text(encoding="utf-8"))
        )
        for source in ROOT.rglob("*.py")
    }
    assert list(TopologicalSorter(graph).static_order())
