import gc
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from cacheplan.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder that holds copies of the frozen `problem` and `result`."""
    shutil.copytree(Path(__file__).parents[1] / "files" / "format1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """The command's entry point in this process, which spares each test the start-up."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cacheplan", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stopped.value.code or 0, out=out, err=err)

    thresholds = gc.get_threshold()
    yield run
    gc.set_threshold(*thresholds)
    gc.unfreeze()
