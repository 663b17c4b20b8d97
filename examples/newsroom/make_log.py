"""Write three days of an imaginary news site: nginx's access.log.gz, and changes.csv.

The log has the combined format, and then the cache status.
"""

import gzip
import math
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

START, DAY, DAYS = 1_772_409_600, 86_400, 3
SECTIONS = ("world", "sport", "business", "science", "culture", "travel")
LIFETIMES = {"/api/": 60, "/img/": 30 * DAY, "/": 900}  # by the start of the URL


def pages(rng):
    """Each page's URL, size, requests, time of release, and the mean time until it is read."""
    yield "/", 48_000, 9_000, None, None
    yield "/api/scores.json", 2_100, 7_000, None, None
    for rank, section in enumerate(SECTIONS, start=1):
        yield f"/{section}/", 41_000, 3_000 // rank, None, None
    for number in range(400):
        release, life = rng.uniform(-DAY, DAYS * DAY), rng.uniform(2, 12) * 3600
        reads = min(int(28 * rng.pareto(1.1)) + 6, 3_000)
        size = int(rng.lognormal(11, 0.7))
        yield f"/{rng.choice(SECTIONS)}/{7000 + number}", size, reads, release, life
        yield (
            f"/img/{7000 + number}.jpg",
            int(rng.lognormal(10.6, 0.5)),
            reads // 3,
            release,
            life,
        )


def readers(rng):
    """The requests that the cache may answer, as (time, URL, size)."""
    for url, size, count, release, life in pages(rng):
        times = rng.uniform(0, DAYS * DAY, 2 * count)
        if life:
            times = release + rng.exponential(life, 2 * count)
        awake = rng.random(len(times)) < 0.5 - 0.35 * np.cos((times / DAY - 0.12) * math.tau)
        times = times[awake & (times >= 0) & (times < DAYS * DAY)]
        yield from ((int(time), url, size) for time in times)


def served(requests, rng):
    """Each line's time, request, status, size and cache status."""
    fetched = {}
    for time, url, size in requests:
        lifetime = next(life for start, life in LIFETIMES.items() if url.startswith(start))
        word = "MISS" if url not in fetched else "EXPIRED"
        if time - fetched.get(url, -math.inf) < lifetime:
            word = "HIT"
        else:
            fetched[url] = time
        yield time, f"GET {url}", 200, size, word
        if lifetime == LIFETIMES["/"] and rng.random() < 0.02:  # a subscriber, who is logged in
            yield time, f"GET {url}", 200, size, "BYPASS"
    for time in range(0, DAYS * DAY, 60):
        yield time, "GET /health", 200, 15, "BYPASS"
    for time in rng.integers(DAYS * DAY, size=500).tolist():
        yield time, f"GET /archive/{rng.integers(90)}", 404, 4_200, "MISS"
    for time in rng.integers(DAYS * DAY, size=300).tolist():
        yield time, "POST /comments", 200, 310, "-"


def changes(requests, rng):
    """The front page changes every half hour, and each story twice while it is new."""
    yield from ((time, "/") for time in rng.integers(DAYS * DAY, size=48 * DAYS).tolist())
    first_read = {url: time for time, url, _ in reversed(requests)}
    for url in sorted(url for url in first_read if url[-1].isdigit()):
        yield from ((first_read[url] + int(wait), url) for wait in rng.exponential(7200, 2))


def written(time, form):
    return datetime.fromtimestamp(START + time, UTC).strftime(form)


def main():
    requests, rng = sorted(readers(np.random.default_rng(0))), np.random.default_rng(1)
    answers = sorted(served(requests, rng), key=lambda answer: answer[0])
    lines = (
        f"192.0.2.{1 + row % 7} - - [{written(time, '%d/%b/%Y:%T %z')}] "
        f'"{request} HTTP/1.1" {status} {size} "-" "-" {word}\n'
        for row, (time, request, status, size, word) in enumerate(answers)
    )
    folder = Path(__file__).parent
    (folder / "access.log.gz").write_bytes(gzip.compress("".join(lines).encode(), mtime=0))
    rows = (f"{written(time, '%FT%TZ')},{url}\n" for time, url in sorted(changes(requests, rng)))
    (folder / "changes.csv").write_text("time,content\n" + "".join(rows))


if __name__ == "__main__":
    main()
