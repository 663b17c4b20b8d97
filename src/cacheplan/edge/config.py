"""The VCL that puts a Varnish server under a plan."""

import re
from importlib.resources import files

from cacheplan.edge.addresses import parse_address
from cacheplan.files.units import format_size
from cacheplan.model.errors import InputError

_MEBIBYTE = 1 << 20
_LARGEST_STORE = 10**14  # VCL numbers have at most 15 digits


def varnish_config(origin: str, store_size: float, *, hybrid: bool) -> str:
    """The VCL for a cache in front of `origin`, with `varnishd`'s flags in its first comment."""
    address = parse_address(origin)
    if address is None or address.tls:
        raise InputError(
            "--origin must be the HOST:PORT of a plain HTTP server, such as 10.0.0.5:8080"
        )
    if not _MEBIBYTE <= store_size <= _LARGEST_STORE:
        raise InputError(f"--store is {format_size(store_size)}; give a size from 1MiB to 100TB")
    values = {
        "ORIGIN_HOST": address.host,
        "ORIGIN_PORT": str(address.port),
        "ORIGIN_AUTHORITY": address.authority,
        "STORE": f"{-int(-store_size // _MEBIBYTE)}m",
        "STORE_BYTES": str(int(store_size)),
    }
    text = _template("hybrid" if hybrid else "owned").replace("@COMMON@", _template("common"))
    return re.sub(r"@(\w+)@", lambda match: values[match[1]], text)


def _template(name: str) -> str:
    return (files("cacheplan.edge") / "vcl" / f"{name}.vcl").read_text(encoding="ascii")
