import shutil
from pathlib import Path

import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder that holds copies of the frozen `problem` and `result`."""
    shutil.copytree(Path(__file__).parents[1] / "files" / "format1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder, command):
    return command
