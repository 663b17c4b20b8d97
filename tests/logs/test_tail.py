"""Following one log as it grows and is rotated."""

import gzip
import os
from contextlib import closing

import pytest

from cacheplan.edge.live.demand import LiveLogs
from cacheplan.logs import read_options_of
from cacheplan.logs.open import tail as tail_module
from cacheplan.logs.open.tail import Tail


class Followed:
    def __init__(self, path):
        self.restarts, self.warnings = [], []
        self.tail = Tail(path, lambda: self.restarts.append(None), self.warnings.append)
        self.close = self.tail.close

    def drained(self):
        return b"".join(iter(self.tail.read, b""))


def add(path, data):
    with path.open("ab") as file:
        file.write(data)


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "access.log").write_bytes(b"1\n")
    path.with_name("access.log-20260101.gz").write_bytes(gzip.compress(b"old\n"))
    return path


@pytest.fixture
def followed(log):
    with closing(Followed(log)) as followed:
        assert followed.drained() == b"1\n"
        yield followed


def test_half_a_line_waits_for_its_end(log, followed):
    add(log, b"2\nthr")
    assert followed.drained() == b"2\n"
    add(log, b"ee\n")
    assert (followed.drained(), followed.drained()) == (b"three\n", b"")


def test_rotation_by_renaming_loses_and_repeats_nothing(log, followed):
    add(log, b"2\n")
    old = log.rename(log.with_suffix(".log.1"))
    assert followed.drained() == b"2\n"
    log.touch()
    assert followed.drained() == b""
    add(old, b"3\n")  # The server has yet to reopen its log.
    add(log, b"4\n")
    assert (followed.drained(), len(followed.restarts)) == (b"3\n4\n", 1)
    add(old, b"5\n")  # One of its processes still has not.
    assert (followed.drained(), followed.warnings) == (b"5\n", [])


COPIES = {
    "access.log.1": bytes,
    "access.log.1.gz": gzip.compress,
    "access.log-20260301": bytes,
    "access.2026-03-01.log": bytes,
}


@pytest.mark.parametrize("name", COPIES)
@pytest.mark.parametrize("block_bytes", [3, 1000])
def test_lines_missed_before_a_truncation_come_from_the_copy(
    name, block_bytes, log, followed, monkeypatch
):
    monkeypatch.setattr(tail_module, "BLOCK_BYTES", block_bytes)
    add(log, b"2\nthr")
    assert followed.drained() == b"2\n"
    add(log, b"ee\n4\n")
    log.with_name(name).write_bytes(COPIES[name](log.read_bytes()))
    log.write_bytes(b"5\n")
    assert (followed.drained(), followed.warnings) == (b"three\n4\n5\n", [])


@pytest.mark.parametrize("by_copying", [False, True])
def test_a_file_that_came_and_went_between_two_looks_is_read(by_copying, log, followed):
    for day, line in enumerate([b"2\n", b"3\n", b"4\n"], 1):
        add(log, line)
        copy = log.with_name(f"access.log-2026030{day}")
        copy.write_bytes(log.read_bytes()) if by_copying else log.rename(copy)
        os.utime(copy, (0, copy.stat().st_mtime + day))
        log.write_bytes(b"")
    add(log, b"5\n")
    assert (followed.drained(), followed.warnings) == (b"2\n3\n4\n5\n", [])


@pytest.mark.parametrize("by_copying", [False, True])
def test_a_log_that_was_empty_at_the_last_look_is_read_once(by_copying, log):
    log.write_bytes(b"")
    with closing(Followed(log)) as followed:
        assert followed.drained() == b""
        add(log, b"1\n")
        copy = log.with_name("access.log.1")
        copy.write_bytes(log.read_bytes()) if by_copying else log.rename(copy)
        log.write_bytes(b"2\n")
        assert followed.drained() == b"1\n2\n"


@pytest.mark.parametrize("after", [b"", b"2\n", b"2\n3\n", b"\0\0\0\x002\n"])
def test_a_truncation_without_a_copy_is_reported(after, log, followed):
    log.write_bytes(after)
    assert (followed.drained(), len(followed.restarts)) == (after.lstrip(b"\0"), 1)
    assert ["lines since the last slot are lost" in text for text in followed.warnings] == [True]


@pytest.mark.parametrize("name", [*COPIES, "old.gz"])
def test_a_rotated_log_is_read_once(name, log):
    pack = COPIES.get(name, gzip.compress)
    (rotated := log.with_name(name)).write_bytes(pack(b"1\n2\n"))
    with closing(Followed(rotated)) as followed:
        assert (followed.drained(), followed.tail.is_followed) == (b"1\n2\n", False)
        rotated.write_bytes(pack(b"3\n4\n5\n"))
        assert followed.drained() == b""


def test_run_says_which_logs_it_reads_only_once(log):
    log.with_name("access.log.443").touch()
    with closing(LiveLogs(read_options_of(log.parent), {})) as logs:
        assert sorted(logs.silences()) == [str(log), f"{log}.443"]
        assert logs.warnings == [
            f"rotated or compressed logs are read only once: {log}-20260101.gz"
        ]
