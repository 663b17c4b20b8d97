"""Where compiled kernels are kept. Asking does not import Numba, so it is cheap."""

import atexit
import hashlib
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

_ROOM = 10_000_000  # bytes: more than a folder of kernels takes


@cache
def cache_folder(sources: Path) -> Path:
    """The folder for the compiled kernels of this version of `sources`.

    Its name depends on all of the sources, since Numba alone misses an edit to a callee.
    """
    digest = hashlib.sha256(f"{sources} {sys.version} {version('numba')}".encode())
    for source in (*sorted(sources.rglob("*.py")), Path(__file__).with_name("jit.py")):
        digest.update(source.read_bytes())
    name = Path("cacheplan", digest.hexdigest()[:16])
    for home in _homes(sources):
        if _is_usable(home / name):
            break
    return home / name


@contextmanager
def caching(sources: Path) -> Iterator[None]:
    """A function given to `numba.njit(cache=True)` in this block is kept in `cache_folder`."""
    import numba

    folder = str(cache_folder(sources))
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        yield
    except OSError as error:
        hint = "set NUMBA_CACHE_DIR to a folder with room for the compiled kernels"
        raise OSError(error.errno, f"{error.strerror}; {hint}", folder) from None
    finally:
        numba.config.CACHE_DIR = previous


def is_compiled(sources: Path, module: str = "*") -> bool:
    """Whether a kernel of `module`, or by default of any module in `sources`, is in the cache."""
    return any(cache_folder(sources).glob(f"*/{module}.*.nbi"))


def _homes(sources: Path) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield sources / "__pycache__"
    with suppress(RuntimeError):  # There may be no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    if private := _private_temporary_folder():
        yield private
    # Child processes inherit this last resort, so that one run compiles once.
    os.environ["NUMBA_CACHE_DIR"] = for_this_run = tempfile.mkdtemp(prefix="cacheplan-")
    atexit.register(shutil.rmtree, for_this_run, ignore_errors=True)
    yield Path(for_this_run)


def _private_temporary_folder() -> Path | None:
    """A temporary folder that only this user can write to, since it will hold code that we run."""
    if sys.platform == "win32":
        return Path(tempfile.gettempdir())  # Each user has their own.
    folder = Path(tempfile.gettempdir(), f"cacheplan-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700:
            return folder
    return None


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return shutil.disk_usage(folder).free > _ROOM or any(folder.glob("*/*.nbc"))
