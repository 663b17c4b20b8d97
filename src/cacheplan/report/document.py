"""One HTML file that needs nothing else: the text, the charts, their data and their libraries."""

import atexit
import base64
import hashlib
import json
import re
import subprocess
import sys
from collections.abc import Mapping
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import altair as alt
import jinja2

from cacheplan import __version__
from cacheplan.base import (
    InputError,
    counted,
    format_cost,
    format_duration,
    format_rounded,
    format_share,
)
from cacheplan.folders import check_writable
from cacheplan.report import labels, theme
from cacheplan.tables import StrPath

_SIGNATURE = b'<meta name="generator" content="cacheplan'
_BUNDLE = """
import sys, vl_convert
version = sys.argv[1] if sys.argv[1] in vl_convert.get_vegalite_versions() else None
script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", version)
sys.stdout.buffer.write(script.encode())
"""


def check_page_output(path: StrPath) -> None:
    """Fail now, before long work, unless `path` is free or holds an earlier page."""
    check_writable(path)
    if not Path(path).is_file():
        return
    with Path(path).open("rb") as file:
        opening = file.read(1000)
    if opening and _SIGNATURE not in opening:
        raise InputError(f"{path} is not a cacheplan page; move it, or choose another output")


def render(
    template: str,
    charts: Mapping[str, alt.TopLevelMixin],
    context: Mapping[str, Any],
    shared: Mapping[str, Any] | None = None,
) -> str:
    """Fill in a template, and return the whole page.

    `charts` go by the ids of their elements, and `shared` is read by page.js.
    """
    start_bundling()
    specs = {name: theme.themed(chart).to_dict(validate=False) for name, chart in charts.items()}
    scripts = (bundled_script(), _asset("page.js"))
    page = _environment().get_template(template)
    return page.render(
        context,
        version=__version__,
        notices=_asset("notices.txt"),
        style=_asset("page.css"),
        payload=_script_safe_json({"charts": specs, **(shared or {})}),
        scripts=scripts,
        script_hashes=" ".join(map(_script_hash, scripts)),
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cacheplan.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (counted, labels.ratio, labels.rough)
    environment.filters.update({function.__name__: function for function in filters})
    environment.filters.update(number=format_cost, duration=format_duration)
    environment.filters.update(amount=format_rounded, percent=partial(format_share, figures=3))
    return environment


def _asset(name: str) -> str:
    return (files("cacheplan.report") / "assets" / name).read_text(encoding="utf-8")


def _script_safe_json(value: Any) -> str:
    """JSON without a `<`, so that no name can end the script element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _script_hash(script: str) -> str:
    digest = hashlib.sha256(script.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"


@cache
def start_bundling() -> "subprocess.Popen[bytes]":
    """Start to bundle Vega, Vega-Lite and Vega-Embed as one script.

    That takes vl-convert about three seconds, during which it holds Python's lock, so it runs in a
    process of its own. Call this before other slow work.
    """
    vega_lite = alt.SCHEMA_VERSION.removeprefix("v").rpartition(".")[0]
    command = [sys.executable, "-P", "-c", _BUNDLE, vega_lite]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    atexit.register(process.kill)
    return process


@cache
def bundled_script() -> str:
    """Wait for the chart libraries, and return them escaped for a script element."""
    process = start_bundling()
    script, errors = process.communicate()
    if process.returncode:
        start_bundling.cache_clear()
        raise RuntimeError(f"vl-convert failed to bundle Vega:\n{errors.decode(errors='replace')}")
    return re.sub(r"<(?=/script|!--)", r"\\x3c", script.decode(), flags=re.IGNORECASE)
