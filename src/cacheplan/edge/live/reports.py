"""What the live loop did in one slot, as a report and as Prometheus metrics."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, start_http_server

from cacheplan.base import InputError
from cacheplan.edge.connection import Reason
from cacheplan.edge.edges import parse_address
from cacheplan.edge.live.worker import Tally
from cacheplan.edge.target import Action


@dataclass(frozen=True)
class SlotReport:
    """What the live loop read and did in one slot."""

    time: float  # when the slot began, in epoch seconds
    requests: int  # read since the last report
    decision_seconds: float
    cells: dict[str, Tally]
    stalled: dict[str, bool]  # by log
    warnings: list[str]  # those that have not been given lately
    actions: dict[str, list[Action]]  # by cell, in a dry run

    def summary(self) -> dict[str, Any]:
        tallies = self.cells.values()
        failures = {each.value: sum(tally.failed_for(each) for tally in tallies) for each in Reason}
        start = datetime.fromtimestamp(round(self.time, 3), UTC).replace(tzinfo=None)
        return {
            "time": start.isoformat(timespec="milliseconds").removesuffix(".000") + "Z",
            "requests": self.requests,
            "fetched": sum(tally.fetched for tally in tallies),
            "expired": sum(tally.expired for tally in tallies),
            "failed": sum(tally.failures.total() for tally in tallies),
            "failures": {reason: count for reason, count in failures.items() if count},
            "waiting": sum(tally.waiting for tally in tallies),
            "failing_cells": [cell for cell, tally in self.cells.items() if tally.alarms],
            "stalled_logs": [log for log, stalled in self.stalled.items() if stalled],
            "actions": [
                {"cell": cell, "action": action.action, "content": action.content}
                for cell, actions in self.actions.items()
                for action in actions
            ],
        }


class Metrics:
    """Serves the sums of the slots' reports to Prometheus."""

    def __init__(self, where: str) -> None:
        """Listen on `[HOST:]PORT`. The host is loopback unless given."""
        text = f"127.0.0.1:{where.lstrip(':')}" if where.lstrip(":").isdigit() else where
        address = parse_address(text)
        if address is None or address.tls or not text.rpartition(":")[2].isdigit():
            raise InputError(f"--metrics is {where!r}; give a port, such as 9464, or HOST:PORT")
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, labels, "cacheplan", registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, "cacheplan", registry=registry)

        self._requests = counter("requests", "Requests read from the logs.")
        self._actions = counter("actions", "Actions taken, or failed.", "cell", "outcome")
        self._failures = counter("failures", "Failed actions, by reason.", "cell", "reason")
        self._waiting = gauge("waiting_actions", "Actions not yet taken.", "cell")
        self._stalled = gauge("log_stalled", "1 if the log has stopped growing.", "log")
        self._slot = gauge("slot_start_seconds", "When the last slot began, in epoch seconds.")
        self._deciding = gauge("decision_seconds", "How long the last slot took to decide.")
        try:
            self._server, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise InputError(
                f"--metrics: cannot listen on {text} ({error.strerror}); choose another port"
            ) from None

    def add(self, report: SlotReport) -> None:
        self._requests.inc(report.requests)
        self._slot.set(report.time)
        self._deciding.set(report.decision_seconds)
        for log, stalled in report.stalled.items():
            self._stalled.labels(log).set(stalled)
        for cell, tally in report.cells.items():
            self._actions.labels(cell, "fetched").inc(tally.fetched)
            self._actions.labels(cell, "expired").inc(tally.expired)
            self._actions.labels(cell, "failed").inc(tally.failures.total())
            for reason in Reason:
                self._failures.labels(cell, reason.value).inc(tally.failed_for(reason))
            self._waiting.labels(cell).set(tally.waiting)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
