"""Run HiGHS's branch and bound so that it can be stopped at any moment.

On a large model HiGHS goes for seconds without looking at its clock or at Ctrl-C. So such a model
is solved by this module in a process of its own, which is ended when the caller has seen enough.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, Any, NamedTuple

import highspy
import numpy as np

from cacheplan.base import Flags, Floats
from cacheplan.solvers.exact.highs import load, new_highs
from cacheplan.solvers.exact.linear import LinearModel

_MOST_COEFFICIENTS_IN_PROCESS = 30_000
_WHOLE = 1e-9
_POLL_SECONDS = 0.02
_WORKER = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from cacheplan.solvers.exact.branch_and_bound import worker_main; worker_main()"
)


class MipJob(NamedTuple):
    """A model for HiGHS, with its starting point and its limits."""

    model: LinearModel
    start: Floats | None
    gap: float  # as HiGHS counts it: over the cost, not the bound
    seconds: float
    seed: int
    threads: int
    most_nodes: int | None
    presolves: bool


class MipUpdate(NamedTuple):
    """A better bound or a better point, as HiGHS reports it."""

    bound: float = -np.inf
    point: Flags | None = None
    solved: bool = False  # the search ran to its end, and `point` is its answer


def branch_and_bound(
    job: MipJob, report: Callable[[MipUpdate], None], stop: Callable[[], bool]
) -> None:
    """Solve `job`, passing each better point or bound to `report`, until `stop()` is true."""
    if len(job.model.value) <= _MOST_COEFFICIENTS_IN_PROCESS:
        # HiGHS keeps one pool of threads for a whole process, so ours leaves its size alone.
        if not _solved_by_relaxation(job, report):
            _run_highs(job._replace(threads=0), report, stop)
    else:
        _run_in_worker(job, report, stop)


def _solved_by_relaxation(job: MipJob, report: Callable[[MipUpdate], None]) -> bool:
    """Solve the LP relaxation, and report its optimum if that is whole. Returns whether it was.

    It often is, and the LP takes a fifth of the time of the shortest search.
    """
    highs = new_highs(presolve="off", solve_relaxation=True, time_limit=job.seconds)
    load(highs, job.model)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return False
    point = np.asarray(highs.getSolution().col_value)
    is_whole = bool(np.all(np.abs(point - np.round(point))[job.model.integer] < _WHOLE))
    if is_whole:
        report(MipUpdate(highs.getObjectiveValue(), point > 0.5, solved=True))
    return is_whole


def _run_highs(job: MipJob, report: Callable[[MipUpdate], None], stop: Callable[[], bool]) -> None:
    highs = new_highs(
        mip_rel_gap=job.gap,
        time_limit=job.seconds,
        random_seed=job.seed % 2**31,
        threads=job.threads,
        presolve="choose" if job.presolves else "off",
    )
    load(highs, job.model)
    if job.most_nodes is not None:
        highs.setOptionValue("mip_max_nodes", job.most_nodes)
    if job.start is not None:
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        highs.setSolution(len(job.start), np.arange(len(job.start), dtype=np.int32), job.start)
    reported = -np.inf

    def on_point(event: Any) -> None:
        report(MipUpdate(point=np.asarray(event.data_out.mip_solution) > 0.5))

    def on_pause(event: Any) -> None:
        nonlocal reported
        if event.data_out.mip_dual_bound > reported:
            report(MipUpdate(reported := event.data_out.mip_dual_bound))
        event.interrupt(stop())

    highs.cbMipImprovingSolution.subscribe(on_point)
    highs.cbMipInterrupt.subscribe(on_pause)
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        point = np.asarray(highs.getSolution().col_value) > 0.5
        report(MipUpdate(highs.getInfo().mip_dual_bound, point, solved=True))


def _run_in_worker(
    job: MipJob, report: Callable[[MipUpdate], None], stop: Callable[[], bool]
) -> None:
    inbox: SimpleQueue[MipUpdate | None] = SimpleQueue()
    # In a session of its own, the worker is spared the Ctrl-C that is meant for the caller.
    worker = subprocess.Popen(
        [sys.executable, "-c", _WORKER, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert worker.stdin and worker.stdout
    reader = threading.Thread(target=_exchange, args=(job, worker.stdin, worker.stdout, inbox))
    reader.start()
    try:
        while not stop():
            with suppress(Empty):
                if (update := inbox.get(timeout=_POLL_SECONDS)) is None:
                    break
                report(update)
    finally:
        worker.kill()
        reader.join()
        worker.wait()


def _exchange(job: MipJob, send: IO[bytes], receive: IO[bytes], inbox: SimpleQueue[Any]) -> None:
    """Send the worker its job, and queue its updates until it ends or dies."""
    try:
        with suppress(OSError, EOFError, pickle.UnpicklingError), send, receive:
            pickle.dump(job, send, pickle.HIGHEST_PROTOCOL)
            send.flush()
            while True:
                inbox.put(pickle.load(receive))
    finally:
        inbox.put(None)


def worker_main() -> None:
    """Run the worker process: read a job from standard input, and write updates to the output."""
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # HiGHS prints a few messages whatever its options say
    job = pickle.load(sys.stdin.buffer)

    def exit_with_caller() -> None:
        os.read(0, 1)
        os._exit(0)

    def report(update: MipUpdate) -> None:
        pickle.dump(update, channel)
        channel.flush()

    threading.Thread(target=exit_with_caller, daemon=True).start()
    _run_highs(job, report, lambda: False)
