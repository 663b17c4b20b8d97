"""The JavaScript that draws the charts: Vega, Vega-Lite and Vega-Embed, as one script.

Bundling takes vl-convert about three seconds, during which it holds Python's lock, so it runs in
a process of its own while the report is worked out.
"""

import atexit
import re
import subprocess
import sys
from functools import cache

import altair as alt

_BUNDLE = """
import sys, vl_convert
version = sys.argv[1] if sys.argv[1] in vl_convert.get_vegalite_versions() else None
script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", version)
sys.stdout.buffer.write(script.encode())
"""


@cache
def start_bundling() -> "subprocess.Popen[bytes]":
    """Call this before other slow work, and `bundled_script` will have less to wait for."""
    vega_lite = alt.SCHEMA_VERSION.removeprefix("v").rpartition(".")[0]
    command = [sys.executable, "-P", "-c", _BUNDLE, vega_lite]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    atexit.register(process.kill)
    return process


@cache
def bundled_script() -> str:
    """Safe to put inside a script element."""
    process = start_bundling()
    script, errors = process.communicate()
    if process.returncode:
        start_bundling.cache_clear()
        raise RuntimeError(f"vl-convert failed to bundle Vega:\n{errors.decode(errors='replace')}")
    return re.sub(r"<(?=/script|!--)", r"\\x3c", script.decode(), flags=re.IGNORECASE)
