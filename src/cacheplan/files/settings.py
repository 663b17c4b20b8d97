"""`problem.toml`: the horizon, the prices and the staleness profiles."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from cacheplan.model.problem import Problem
from cacheplan.model.staleness import PARAMETERS, Staleness

FORMAT = 1


def read_settings(path: Path) -> dict[str, Any]:
    settings = tomllib.loads(path.read_text("utf-8"))
    del settings["format"]
    settings["staleness"] = {name: Staleness(**p) for name, p in settings["staleness"].items()}
    return settings


def settings_text(problem: Problem) -> str:
    lines = [f"format = {FORMAT}"]
    lines += _assignments(problem, "slots", "cloud_price", "update_price", "start", "slot_seconds")
    for name, profile in problem.staleness.items():
        lines += [
            "",
            f"[staleness.{name if re.fullmatch('[A-Za-z0-9_-]+', name) else _value(name)}]",
        ]
        lines += _assignments(profile, "kind", *PARAMETERS[profile.kind], "max_age")
    return "\n".join(lines) + "\n"


def _assignments(owner: object, *keys: str) -> list[str]:
    values = {key: getattr(owner, key) for key in keys}
    return [f"{key} = {_value(value)}" for key, value in values.items() if value is not None]


def _value(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    if hasattr(value, "isoformat"):
        return str(value.isoformat()).replace("+00:00", "Z")
    return repr(float(value)).removesuffix(".0")
