"""Where compiled kernels are kept. This module does not import Numba, so asking is cheap."""

import hashlib
import os
import sys
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

_KERNELS = Path(__file__).parent / "engine" / "kernels"


@cache
def cache_folder() -> Path:
    """One folder per version of all kernel sources: Numba alone misses an edit to a callee."""
    digest = hashlib.sha256(f"{_KERNELS} {sys.version} {version('numba')}".encode())
    for source in sorted(_KERNELS.glob("*.py")):
        digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for home in (os.environ.get("NUMBA_CACHE_DIR"), _KERNELS / "__pycache__", user_cache):
        if home and _is_writable(folder := Path(home) / "cacheplan" / digest.hexdigest()[:16]):
            return folder
    return Path(tempfile.mkdtemp(prefix="cacheplan-"))


def must_compile(method: str = "auto") -> bool:
    """Whether this is the method's first run, which takes some seconds longer."""
    module = {"auto": "repacking", "ilp": "repacking", "pba": "packing"}.get(method, "pricing")
    return next(cache_folder().glob(f"*/{module}.*.nbi"), None) is None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
