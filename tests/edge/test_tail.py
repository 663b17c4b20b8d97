"""Following one log."""

import gzip
from contextlib import closing

import pytest

from cacheplan.logs.open.tail import Tail


def add(path, data):
    with path.open("ab") as file:
        file.write(data)


def drained(tail):
    return b"".join(iter(tail.read, b""))


@pytest.fixture
def followed(tmp_path):
    log, restarts = tmp_path / "access.log", []
    log.write_bytes(b"1\n")
    with closing(Tail(log, lambda: restarts.append(None))) as tail:
        assert drained(tail) == b"1\n"
        yield log, tail, restarts


def test_half_a_line_waits_for_its_end(followed):
    log, tail, _ = followed
    add(log, b"2\nthr")
    assert drained(tail) == b"2\n"
    add(log, b"ee\n")
    assert (drained(tail), drained(tail)) == (b"three\n", b"")


def test_rotation_loses_and_repeats_nothing(followed):
    log, tail, restarts = followed
    add(log, b"2\n")
    old = log.rename(log.with_suffix(".log.1"))
    assert drained(tail) == b"2\n"
    log.touch()
    assert drained(tail) == b""
    add(old, b"3\n")  # The server has yet to reopen its log.
    add(log, b"4\n")
    assert (drained(tail), len(restarts)) == (b"3\n4\n", 1)


@pytest.mark.parametrize("after", [b"", b"2\n", b"2\n3\n", b"\0\x002\n"])
def test_truncation_is_seen_even_once_the_log_has_grown_back(after, followed):
    log, tail, restarts = followed
    log.write_bytes(after)
    assert (drained(tail), len(restarts)) == (after.lstrip(b"\0"), 1)


@pytest.mark.parametrize(("name", "pack"), [("access.log.1", bytes), ("old.gz", gzip.compress)])
def test_a_rotated_log_is_read_once(name, pack, tmp_path):
    (log := tmp_path / name).write_bytes(pack(b"1\n2\n"))
    with closing(Tail(log, lambda: None)) as tail:
        assert drained(tail) == b"1\n2\n"
        log.write_bytes(pack(b"3\n4\n5\n"))
        assert drained(tail) == b""
