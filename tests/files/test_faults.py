"""Writes under real faults: no room, a kill, a file that will not move, and other processes."""

import errno
import itertools
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner
from waiting import until

from cacheplan import (
    InputError,
    InputWarning,
    read_problem,
    read_result,
    write_problem,
    write_result,
)
from cacheplan.cli import app
from cacheplan.folders import locking
from cacheplan.folders.atomic import atomic_file, write_text
from cacheplan.folders.locking import try_lock
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

FROZEN = Path(__file__).parent / "format1"
with pytest.warns(InputWarning, match="'remark' is ignored"):
    PROBLEM = read_problem(FROZEN / "problem")
OLD = read_result(FROZEN / "result", PROBLEM)
NEW = replace(OLD, method="new", prices=OLD.prices.head(3), plan=OLD.plan.reverse())

# Copies each folder named on its input to another, and is killed at the given change to the disk.
KILLED_WRITERS = """
import os, shutil, signal, sys
from cacheplan.folders.result_folder import SUMMARY, atomic_folder, check_result_output

for line in sys.stdin:
    source, target, steps = line.rstrip().split("\\t")
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    left = iter(range(int(steps)))

    def count(event, _):
        if event in ("os.rename", "os.remove", "os.mkdir") and next(left, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    with atomic_folder(target, check_result_output, SUMMARY) as scratch:
        shutil.copytree(source, scratch, dirs_exist_ok=True)
        sys.addaudithook(count)
    os._exit(0)
"""


def files(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def which(result):
    return {("new", 3): "new", (OLD.method, 8): "old"}[result.method, len(result.prices)]


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def folder(tmp_path):
    write_result(OLD, tmp_path / "result")
    return tmp_path / "result"


def test_a_file_without_room_is_named_and_the_old_one_kept(tmp_path):
    write_text("old", tmp_path / "page.html")
    with pytest.raises(OSError, match="not written: File too") as failure, files_limited_to(100):
        write_text("new" * 100, tmp_path / "page.html")
    assert failure.value.filename == str(tmp_path / "page.html")
    assert files(tmp_path) == {"page.html": b"old"}


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize("name", ["earlier", "fresh"])
def test_a_folder_without_room_is_named_and_left_as_it_was(tmp_path, name, parquet):
    write_problem(PROBLEM, tmp_path / "earlier")
    before, large = files(tmp_path / "earlier"), generate(Shape(3, 20, 5000))
    with pytest.raises(OSError, match="not written") as failure, files_limited_to(2000):
        write_problem(large, tmp_path / name, parquet=parquet)
    assert failure.value.filename.startswith(str(tmp_path / name))
    assert ".cacheplan" not in failure.value.filename
    assert (list(files(tmp_path)), files(tmp_path / "earlier")) == (["earlier"], before)


def test_an_export_without_room_fails_and_keeps_the_good_file(tmp_path):
    def export():
        arguments = ["export", str(FROZEN / "problem"), "-o", str(tmp_path / "model.mps")]
        CliRunner().invoke(app, arguments, catch_exceptions=False)

    export()
    before = files(tmp_path)
    with pytest.raises(OSError, match=r"not written.*model\.mps"), files_limited_to(300):
        export()
    assert files(tmp_path) == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_device_is_named():
    with pytest.raises(OSError, match=r"No space left on device; free some space.*/dev/full"):
        write_text("text", "/dev/full")


def test_a_kill_at_any_step_leaves_one_whole_result(folder, tmp_path):
    write_result(NEW, tmp_path / "new")
    versions, seen = {"old": files(folder), "new": files(tmp_path / "new")}, []
    command = [sys.executable, "-W", "ignore", "-c", KILLED_WRITERS]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as writers:
        for steps in itertools.count():
            print(tmp_path / "new", folder, steps, sep="\t", file=writers.stdin, flush=True)
            if (code := int(writers.stdout.readline())) == 0:
                break
            assert code == -signal.SIGKILL
            # Even a program that knows nothing of our hidden folder sees no mixture.
            visible = {item for item in files(folder).items() if item[1]}
            assert any(visible <= version.items() for version in versions.values())
            assert len(visible) == 3 or "summary.json" not in dict(visible)

            unread = shutil.copytree(folder, tmp_path / f"unread{steps}")
            seen.append(which(read_result(folder, PROBLEM)))
            assert versions[seen[-1]].items() <= files(folder).items()
            for place in (folder, unread):
                write_result(OLD, place)
                assert files(place) == versions["old"]
    assert seen == sorted(seen, reverse=True)
    assert min(seen.count("old"), seen.count("new")) >= 4


def test_the_next_write_clears_only_what_dead_writers_left(tmp_path):
    (tmp_path / ".cacheplan-0123456789ab").mkdir()
    (tmp_path / ".cacheplan-0123456789ab.csv").write_text("half")
    (tmp_path / ".cacheplan-notes").write_text("mine")
    with atomic_file(tmp_path / "slow") as scratch:
        scratch.write_text("slow")
        write_text("quick", tmp_path / "quick")
    assert files(tmp_path) == {".cacheplan-notes": b"mine", "slow": b"slow", "quick": b"quick"}


@pytest.mark.parametrize("name", ["plan.csv", "prices.csv", "summary.json"])
@pytest.mark.parametrize("way", ["out", "in"])
def test_a_file_that_will_not_move_is_named_and_nothing_changes(folder, monkeypatch, name, way):
    """Windows refuses to rename a file that a spreadsheet has open. Linux has no such lock."""
    before, rename = files(folder), os.rename

    def refuse(source, target):
        if Path(source).parts[-2:] == (folder.name if way == "out" else "new", name):
            raise PermissionError(errno.EACCES, "in use", str(source), None, str(target))
        rename(source, target)

    monkeypatch.setattr(os, "rename", refuse)
    with pytest.raises(PermissionError, match="close any program") as failure:
        write_result(NEW, folder)
    assert failure.value.filename == str(folder / name)
    assert files(folder) == before


def test_readers_among_writers_see_one_result_or_the_other(folder):
    def write(result):
        for _ in range(12):
            write_result(result, folder)

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, result) for result in (OLD, NEW)]

        def read(_):
            seen = {which(read_result(folder, PROBLEM))}
            while not all(writer.done() for writer in writers):
                seen.add(which(read_result(folder, PROBLEM)))
            return seen

        assert all(pool.map(read, range(2)))
    assert [writer.result() for writer in writers] == [None, None]
    assert set(files(folder)) == {"plan.csv", "prices.csv", "summary.json"}


def test_two_writers_may_both_be_first(tmp_path):
    with ThreadPoolExecutor() as pool:
        for number in range(5):
            list(pool.map(write_result, (OLD, NEW), [tmp_path / str(number)] * 2))
            assert which(read_result(tmp_path / str(number), PROBLEM))
    assert len(files(tmp_path)) == 5


def test_a_writer_waits_for_a_reader(folder):
    before = files(folder).items()
    with ThreadPoolExecutor() as pool, locking.read_lock(folder, "summary.json"):
        writer = pool.submit(write_result, NEW, folder)
        pool.shutdown(wait=False)
        until(lambda: list(folder.glob(".*/turn")) or writer.done())
        time.sleep(0.1)
        assert before <= files(folder).items()
    writer.result()
    assert which(read_result(folder, PROBLEM)) == "new"


def test_a_stuck_reader_costs_the_writer_nothing_and_is_told(folder, monkeypatch):
    monkeypatch.setattr(locking, "_READER_SECONDS", 0)
    told = pytest.raises(InputError, match="rewritten while it was being read")
    with told, ThreadPoolExecutor() as pool, locking.read_lock(folder, "summary.json"):
        pool.submit(write_result, NEW, folder).result()
    assert which(read_result(folder, PROBLEM)) == "new"


def test_the_wait_for_a_stuck_writer_ends(folder, monkeypatch):
    monkeypatch.setattr(locking, "_WRITER_SECONDS", 0.05)
    (stage := folder / ".cacheplan-0123456789ab").mkdir()
    (stage / "turn").touch()
    with try_lock(stage / "lock"), pytest.raises(TimeoutError, match="another cacheplan"):
        write_result(NEW, folder)
    assert which(read_result(folder, PROBLEM)) == "old"
