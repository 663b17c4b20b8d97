"""The live loop on real servers. The clock is the test's, and moves after each slot's report."""

import json
import socket
import urllib.request
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Event

import numpy as np
import polars as pl
import pytest
from edge.plans import save_edges
from edge.servers import Varnish, reserved_port

from cacheplan.edge.live import decisions, state
from cacheplan.edge.live.loop import run_policy
from cacheplan.edge.varnish.config import varnish_config
from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.trace import read_trace
from cacheplan.policies.policy_file import read_policy
from cacheplan.policies.starting import live_config, start_policy
from cacheplan.replay.slotted_trace import SlottedTrace
from cacheplan.studies.backtesting.study import backtest

# The prices have no units, and the VCL warns of what `run` costs.
pytestmark = pytest.mark.filterwarnings("ignore:.*-price is|with the flag:cacheplan.InputWarning")

START = datetime(2100, 1, 1, tzinfo=UTC).timestamp()
SLOT = 600
PRICED = 'format = 1\npolicy = "priced"\nprice = 30\nttl = "2h"\n'
POLICIES = ["priced", "refresh-ahead", "plan", "hybrid"]


class Killed(Exception):
    pass


def line(when, path, agent="Mozilla/5.0", client="10.0.0.1"):
    stamp = f"{datetime.fromtimestamp(when, UTC):%d/%b/%Y:%H:%M:%S} +0000"
    end = f' "-" "{agent}"' if agent else ""
    return f'{client} - - [{stamp}] "GET {path} HTTP/1.1" 200 100{end}\n'


def steady(slot):
    """The times and paths of a slot's requests: some for six pages, and one for a new page."""
    rng = np.random.default_rng(slot + 1000)
    paths = [f"/page/{number}" for number in rng.zipf(1.5, 24) % 6] + [f"/once/{slot}"]
    times = START + slot * SLOT + np.sort(rng.integers(5, SLOT, size=len(paths)))
    return list(zip(times.tolist(), paths, strict=True))


def lines(slots, **settings):
    return "".join(line(*request, **settings) for slot in slots for request in steady(slot))


@pytest.fixture(scope="module")
def policies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("policies")
    (folder / "priced.toml").write_text(PRICED)
    (folder / "access.log").write_text(lines(range(8)))
    for name in POLICIES[1:]:
        sizes = {"slot": SLOT, "cache": 5000, "backhaul": 5000, "max_age": 3 * SLOT}
        prices = {"cloud_price": 11, "update_price": 1}
        result = backtest(folder / "access.log", policy=name, warm_up=SLOT, **sizes, **prices)
        result.write_policy(folder / f"{name}.toml")
    return {name: folder / f"{name}.toml" for name in POLICIES}


class Live:
    def __init__(self, folder, policies):
        self.folder, self.log, self.now = folder, folder / "access.log", START + 1
        self._policies = policies
        self.log.touch()

    def add(self, text, log=None):
        with (log or self.log).open("a") as file:
            file.write(text)

    def run(self, policy, servers, slots, during=None, logs=None, killed=False, **options):
        """`during(slot)` follows each slot's actions. By default it logs steady demand."""
        reports, stop = [], Event()

        def report(slot_report):
            reports.append(slot_report)
            slot = int((self.now - START) // SLOT)
            during(slot) if during else self.add(lines([slot]))
            self.now += SLOT
            if len(reports) == slots:
                if killed:
                    raise Killed
                stop.set()

        edges = save_edges(
            self.folder, servers if isinstance(servers, dict) else {"north": servers}
        )
        with suppress(Killed):
            policy = self._policies[policy]
            run_policy(logs or self.log, policy, edges, report=report, stop=stop, **options)
        return reports


@pytest.fixture
def live(tmp_path, policies, cacheplan, monkeypatch):
    live = Live(tmp_path, policies)
    monkeypatch.setattr("time.time", lambda: live.now)
    # These logs are made up, so the servers need not hold what they show. See test_nginx.py.
    monkeypatch.setattr(decisions.Decisions, "samples", lambda *_: [])
    return live


@pytest.fixture
def server_for(policies, origin, launch, request):
    def start(kind, policy):
        if kind == "nginx":
            return request.getfixturevalue("nginx")
        hybrid, cookies = policy == "priced", ["id"]
        vcl = varnish_config(
            origin.address, policy=policies[policy], hybrid=hybrid, ignore_cookie=cookies
        )
        return launch(Varnish, vcl)

    return start


def purges_sent(report):
    return report.summary()["expired"] + report.summary()["failures"].get("no_copy", 0)


def simulated(policy_file, log, slots):
    """The copies held and the fetches made in each slot, when the backtest's code reads `log`."""
    policy, trace = read_policy(policy_file), read_trace(read_options_of(log))
    timeline = SlottedTrace(trace, live_config(policy, trace.catalog.cell_names, START))
    simulation, names = (
        start_policy(policy, timeline.catalog, START),
        timeline.catalog.content_names,
    )
    for slot in range(slots):
        fetch = simulation.decide().fetch
        simulation.observe(timeline.batch(slot))
        yield simulation.caches.latest, set(names.gather(fetch[:, 1]))


@pytest.mark.parametrize("kind", ["nginx", "varnish"])
@pytest.mark.parametrize("policy", POLICIES)
def test_servers_do_what_the_backtest_scored(kind, policy, policies, live, origin, server_for):
    server, real, slots = server_for(kind, policy), [], 10

    def serve(slot):
        fetched = set(origin.take_paths())
        answers = [server.get(path, {"Cookie": "id=1"}) for _, path in steady(slot)]
        ages = sum(slot - answer.version for answer in answers)
        real.append((sum(answer.hit for answer in answers), ages, fetched))
        origin.version, origin.seen = slot + 1, []
        live.add(lines([slot]))

    reports = live.run(policy, server, slots, serve, rate=10_000)
    scored = simulated(policies[policy], live.log, slots)
    expected = [(entry.hits, entry.total_age, fetched) for entry, fetched in scored]
    if (kind, policy) == ("nginx", "plan"):  # nginx keeps what it misses as well.
        real, expected = ([fetched for *_, fetched in each] for each in (real, expected))
    assert real == expected
    done = Counter()
    for report in reports:
        done.update({key: report.summary()[key] for key in ("fetched", "expired", "failed")})
    assert (done["fetched"] > 0, done["failed"]) == (policy != "priced", 0)
    assert done["expired"] or policy == "plan"


@pytest.mark.parametrize("kind", ["nginx", "varnish"])
@pytest.mark.parametrize("rotated", [False, True])
def test_a_killed_planner_carries_on(kind, rotated, live, origin, server_for):
    server = server_for(kind, "plan")
    live.add(lines(range(-20, 0)))
    live.run("plan", server, 1, killed=True)
    planned = {path for path in origin.take_paths() if path.startswith("/page/")}
    assert len(planned) >= 5
    if rotated:
        live.log.write_text("")
    live.run("plan", server, 2)
    assert not origin.take_paths().keys() & planned
    # With its log gone, it knows only of the pages asked for since.
    known = {path for _, path in steady(1)} if rotated else planned
    assert all(server.get(path).hit for path in planned & known)


def test_a_killed_purger_remembers_ages_and_hits(live, nginx):
    def expiries(*runs):
        live.now = START + 1
        live.log.write_text("")
        (live.folder / "edges.csv.state").unlink(missing_ok=True)
        reports = [each for slots in runs for each in live.run("priced", nginx, slots, killed=True)]
        return [purges_sent(report) for report in reports]

    assert expiries(3, 2, 5) == expiries(10)
    assert sum(expiries(10)) > 10


@pytest.mark.parametrize("agent", ["cacheplan-controller", None])
def test_its_own_requests_are_no_demand(agent, live, nginx):
    def copy_nginx_log(slot):
        for row in map(json.loads, nginx.logged().splitlines()):
            live.add(
                line(live.now, row["url"], agent and row["agent"]).replace("GET", row["method"])
            )
        nginx.access_log.write_text("")
        live.add(line(live.now + 9, "/a", agent and "curl") * (slot in (0, 2)))

    reports = [each.summary() for each in live.run("refresh-ahead", nginx, 12, copy_nginx_log)]
    assert sum(report["requests"] for report in reports) == 2
    assert sum(report["fetched"] for report in reports) == 1


def test_a_stalled_log_and_a_dead_cell_stop_nothing_else(live, nginx):
    logs = {cell: live.folder / f"{cell}.log" for cell in ("north", "dead", "quiet", "unknown")}
    for log in logs.values():
        log.touch()
    with socket.socket() as dead, socket.socket() as quiet, reserved_port() as port:
        for each in (dead, quiet):
            each.bind(("127.0.0.1", 0))
        scraped = []

        def during(slot):
            for cell in ("north", "dead", "unknown"):
                live.add(lines([slot]), logs[cell])
            nginx.hits(*(path[1:] for _, path in steady(slot)))
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            scraped.append(opener.open(f"http://127.0.0.1:{port}/metrics").read().decode())

        rows = [f"127.0.0.1:{each.getsockname()[1]},http" for each in (dead, quiet)]
        servers = {"north": nginx, "dead": rows[0], "quiet": rows[1]}
        options = {"logs": list(logs.values()), "cell_per_log": True, "metrics": port}
        reports = live.run("priced", servers, 6, during, **options)
    last = reports[-1].summary()
    assert last["failing_cells"] == ["dead", "quiet"]
    assert last["stalled_logs"] == [str(logs["quiet"])]
    warnings = "\n".join(warning for report in reports for warning in report.warnings)
    for text in ("connection refused", "quiet.log has stalled", "cell 'unknown' is left out"):
        assert text in warnings
    expired = sum(report.cells["north"].expired for report in reports)
    assert expired > 0
    assert f'cacheplan_actions_total{{cell="north",outcome="expired"}} {expired}.0' in scraped[-1]
    lost = sum(report.cells["dead"].failures.total() for report in reports)
    assert f'cacheplan_failures_total{{cell="dead",reason="no_answer"}} {lost}.0' in scraped[-1]
    assert f'cacheplan_log_stalled{{log="{logs["quiet"]}"}} 1.0' in scraped[-1]


def test_a_dry_run_sends_and_saves_nothing(live, bystander):
    reports = live.run("priced", f"{bystander.address},http", 4, dry_run=True)
    actions = [action for report in reports for action in report.summary()["actions"]]
    assert {"cell": "north", "action": "drop", "content": "/page/1"} in actions
    assert not list(live.folder.glob("*.state"))


def test_lines_that_cannot_be_used_are_told_of(live, bystander):
    def during(slot):
        live.add([line(live.now + 7200, "/a"), line(live.now - 7200, "/a"), "junk\n", ""][slot])
        live.add(line(live.now, "/b"))

    reports = live.run("priced", f"{bystander.address},http", 4, during, dry_run=True)
    assert [report.requests for report in reports] == [0, 1, 1, 1]
    for report, text in zip(reports[1:], ("in the future", "old", "cannot be read"), strict=True):
        assert text in " ".join(report.warnings)


@pytest.mark.parametrize("policy", ["priced", "hybrid"])
def test_contents_that_fall_out_of_use_are_forgotten(policy, live, bystander, monkeypatch):
    monkeypatch.setattr(decisions, "HISTORY_SLOTS", 5)
    monkeypatch.setattr(state, "_FEWEST_TO_SWEEP", 20)
    note, numbered = state.LiveContents.note, []

    def watch(self, names, *rest):
        numbers = note(self, names, *rest)
        assert self.names.gather(numbers).equals(names.cast(pl.String))
        numbered.append(len(self.size))
        return numbers

    def during(slot):
        live.add(lines([slot]) + "".join(line(live.now, f"/{slot}/{n}") * 9 for n in range(30)))

    monkeypatch.setattr(state.LiveContents, "note", watch)
    live.run(policy, f"{bystander.address},http", 40, during, dry_run=True)
    assert numbered[-1] < 1.2 * numbered[19] < 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rate", 0], "--rate is 0"),
        (["--metrics", "nowhere"], "--metrics is 'nowhere'"),
        (["--sample", "10%"], "--sample would leave"),
        (["--since", "2026-01-01"], "--since is for a log that has ended"),
        (["--state", Path(__file__).parent / "frozen" / "owned.vcl"], "is not a state file"),
        (["missing.log"], "missing.log: no such file"),
    ],
)
def test_bad_usage(options, message, live, policies, bystander, cacheplan):
    edges = save_edges(live.folder, {"north": f"{bystander.address},http"})
    run = cacheplan("run", live.log, "--policy", policies["priced"], "--edges", edges, *options)
    assert run.code == 2
    assert message in run.err


def test_a_first_run_learns_what_is_held_from_the_log(live, bystander):
    hours_ago = {"/gone": 9, "/due": 2, "/young": 0.01}
    live.add("".join(line(START - hours * 3600, path) for path, hours in hours_ago.items()))
    (report,) = live.run("priced", f"{bystander.address},http", 1, dry_run=True)
    assert [action["content"] for action in report.summary()["actions"]] == ["/due"]


@pytest.mark.parametrize("tenth", range(5))
def test_a_request_at_the_very_start_of_a_slot_is_learnt(tenth, live, bystander, tmp_path):
    """Tenths of a second are not exact, so a slot's start may be rounded past the request."""
    (tmp_path / "brief.toml").write_text(PRICED + 'slot = "0.1s"\n')
    live._policies = {"priced": tmp_path / "brief.toml"}
    live.add(status_line(round(START + tenth / 10, 1), "/a", "MISS"))
    (report,) = live.run("priced", f"{bystander.address},http", 1, dry_run=True)
    assert report.requests == 1


def test_a_state_file_of_format_1_is_read(live, bystander):
    """It was saved at START, with an old and a young copy, and one in a cell that has gone."""
    state = Path(__file__).parent / "frozen" / "format1.state"
    (report,) = live.run("priced", f"{bystander.address},http", 1, dry_run=True, state=state)
    assert [action["content"] for action in report.summary()["actions"]] == ["/old"]


def test_copies_that_lapse_in_a_missed_slot_still_expire(live, nginx):
    def miss_slots(slot):
        live.add(line(START + 9, "/a") * (slot == 0))
        live.now += 5 * SLOT

    nginx.get("/a")
    live.run("refresh-ahead", nginx, 2, miss_slots)
    assert not nginx.get("/a").hit


@pytest.mark.parametrize("policy", ["plan", "refresh-ahead"])
def test_a_policy_scored_without_sizes_counts_contents(policy, live, policies, bystander, tmp_path):
    def actions(file):
        live.log.write_text("")
        live.now, live._policies = START + 1, {policy: file}
        reports = live.run(policy, f"{bystander.address},http", 8, dry_run=True)
        return [action for report in reports for action in report.summary()["actions"]]

    sized = policies[policy].read_text()
    assert "in_bytes" not in sized
    scaled = sized.replace("_capacity = 5000", "_capacity = 50") + "in_bytes = false\n"
    (tmp_path / "unsized.toml").write_text(scaled)
    assert actions(tmp_path / "unsized.toml") == actions(policies[policy]) != []


def status_line(when, path, status, size=100):
    row = {"time": when, "url": path, "status": 200, "bytes": size, "cache_status": status}
    return json.dumps(row) + "\n"


@pytest.mark.parametrize(("first", "vain"), [("MISS", 0), ("HIT", 2)])
def test_the_log_shows_a_purge_that_had_no_effect(first, vain, live, nginx):
    def during(slot):
        nginx.get("/a")
        live.add(
            status_line(live.now + 9, "/a", first) + status_line(live.now + 10, "/a", "HIT") * 30
        )

    reports = [report.summary() for report in live.run("priced", nginx, 4, during)]
    assert [report["expired"] for report in reports] == [0, 1, 1, 1]
    assert sum(report["failures"].get("no_effect", 0) for report in reports) == vain


@pytest.mark.parametrize(("again", "warns"), [("EXPIRED", True), ("MISS", False)])
def test_the_log_shows_copies_that_expire_early(again, warns, live, nginx):
    def during(slot):
        for second, status in enumerate(["MISS", "HIT", *[again] * 3]):
            live.add(status_line(live.now + 60 * second, "/a", status, 10**6))

    warnings = live.run("priced", nginx, 2, during)[1].warnings
    assert any("expiring before the 8 h" in text for text in warnings) == warns


@pytest.mark.parametrize(("status", "due"), [("HIT", ["/zipped"]), ("-", [])])
def test_a_copy_is_priced_at_its_stored_size(status, due, live, bystander):
    sizes = {"/zipped": [100] * 28 + [10_000, 100], "/aborted": [10_000] * 28 + [100, 10_000]}
    live.add(
        "".join(status_line(START - 500, path, status, n) for path in sizes for n in sizes[path])
    )
    (report,) = live.run("priced", f"{bystander.address},http", 1, dry_run=True)
    assert [action["content"] for action in report.summary()["actions"]] == due
