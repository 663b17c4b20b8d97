"""The default engine beside an earlier version of itself, in one run.

The parts are small (random small problems), proof (the optimum of paper7, beside cold HiGHS),
tight (PROBLEM:SECONDS:SEEDS), large (PROBLEM:GAP, and the seconds to 1%), limits (PROBLEM:SECONDS,
beside pba), warm, and first (the first run's compile). A problem is a folder, or a name from
shapes.py.
"""

import argparse
import json
import math
import sys
import tempfile
from pathlib import Path
from statistics import median

from processes import HERE, run_python

LARGE = "city:0.002", "metro:0.001", "nation:0.002"


def child(jobs):
    """Solve each `[folder, options]`. It uses only what every version exports."""
    import cacheplan

    cacheplan.solve(cacheplan.read_problem(HERE.parent / "examples" / "matchday"), gap=1)
    problem = result = read = None
    for folder, options in json.loads(jobs):
        problem = problem if folder == read else cacheplan.read_problem(read := folder)
        options["warm_start"], heard = result if options.get("warm_start") else None, []
        result = cacheplan.solve(problem, progress=lambda *at, to=heard: to.append(at), **options)
        near = (at for at, cost, bound in heard if cost and bound and cost <= 1.01 * bound)
        figures = result.summary() | {"to_1%": next(near, math.inf)}
        print(json.dumps(figures | {"saving": result.evaluation.saving}), flush=True)


class Bench:
    def __init__(self, earlier, scratch):
        self.scratch = Path(scratch)
        self.versions = {"now": {}} | ({"earlier": {"PYTHONPATH": earlier}} if earlier else {})

    def folders(self, name, seeds=1):
        if Path(name).is_dir():
            return [name]
        folders = [str(self.scratch / f"{name}-{seed}") for seed in range(seeds)]
        new = [(name, n, folder) for n, folder in enumerate(folders) if not Path(folder).exists()]
        if new:
            run_python(HERE / "shapes.py", *(part for parts in new for part in parts))
        return folders

    def runs(self, jobs, versions=("now", "earlier")):
        """For each version: its name, its results, and its peak memory."""
        for version in filter(self.versions.__contains__, versions):
            environment = self.versions[version]
            run = run_python(__file__, "--child", json.dumps(jobs), environment=environment)
            yield version, [json.loads(line) for line in run.output.splitlines()], run.megabytes

    def small(self):
        for version, results, _ in self.runs([(f, {}) for f in self.folders("small", 60)]):
            gaps, seconds = ([result[key] for result in results] for key in ("gap", "seconds"))
            print(
                f"small, {version}: of {len(gaps)}, {sum(gap > 0.001 for gap in gaps)} over 0.1% "
                f"and {sum(gap > 0.01 for gap in gaps)} over 1%; "
                f"median {median(seconds):.2f} s, longest {max(seconds):.1f} s"
            )

    def proof(self):
        folders = self.folders("paper7", 2)
        [(_, results, _)] = self.runs([(folder, {"gap": 0}) for folder in folders], ["now"])
        for folder, result in zip(folders, results, strict=True):
            highs = run_python(HERE / "contestants.py", "highs", folder, 600, 0, 0)
            cold = json.loads(highs.output.splitlines()[-1])[0]
            print(f"paper7 to gap {result['gap']}: {result['seconds']:.2f} s; HiGHS {cold:.1f} s")

    def tight(self, *problems):
        for problem in problems or ("choked7:10:5", "zipf7:10:5", "scattered:30:1"):
            name, limit, seeds = problem.split(":")
            jobs = [(f, {"time_limit": float(limit)}) for f in self.folders(name, int(seeds))]
            for version, results, _ in self.runs(jobs):
                gaps = [result["gap"] for result in results]
                shown = ", ".join(f"{gap:.2%}" for gap in gaps)
                print(f"{name}, {limit} s, {version}: median {median(gaps):.2%} of {shown}")

    def large(self, *problems):
        for problem in problems or LARGE:
            name, gap = problem.rsplit(":", 1)
            [folder] = self.folders(name)
            versions = ["now"] if name.endswith("tariffs") else self.versions
            jobs = [(folder, {"gap": float(gap), "time_limit": 900})]
            for version, [result], megabytes in self.runs(jobs, versions):
                print(
                    f"{Path(name).name}, {version}: 1% at {result['to_1%']:.1f} s; "
                    f"{result['gap']:.3%} after {result['seconds']:.1f} s; {megabytes:,.0f} MB"
                )

    def limits(self, *problems):
        for problem in problems or ("metro:0.3,1,3", "nation:10"):
            name, limits = problem.split(":")
            [folder] = self.folders(name)
            settings = [{"time_limit": float(limit)} for limit in limits.split(",")]
            for version in self.versions:
                own = settings + [{"method": "pba", "time_limit": 900}] * (version == "now")
                [(_, results, _)] = self.runs([(folder, options) for options in own], [version])
                for options, result in zip(own, results, strict=True):
                    took = f"{result['seconds']:.2f} s"
                    print(f"{name}, {options}, {version}: saves {result['saving']:.1%} in {took}")

    def warm(self):
        cold, jobs = {"gap": 0.005}, []
        for before, after in zip(
            *(self.folders(n, 2) for n in ("city", "city-shifted")), strict=True
        ):
            jobs += [(before, cold), (after, cold | {"warm_start": True}), (after, cold)]
        for version, results, _ in self.runs(jobs):
            warm, fresh = (median(result["seconds"] for result in results[n::3]) for n in (1, 2))
            print(f"city, 10% changed, {version}: warm {warm:.2f} s, cold {fresh:.2f} s")

    def first(self):
        [folder] = self.folders("paper7")
        for version, environment in self.versions.items():
            empty_cache = environment | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.scratch)}
            command = "-m", "cacheplan", "solve", folder, "-o", tempfile.mkdtemp(dir=self.scratch)
            first, second = (run_python(*command, environment=empty_cache).seconds for _ in "12")
            print(f"solve paper7, {version}: first run {first:.1f} s, second {second:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", choices=["small", "proof", "tight", "large", "limits", "warm", "first"]
    )
    parser.add_argument("problems", nargs="*", help="in place of the part's own")
    parser.add_argument("--earlier", metavar="SRC", help="the src folder of the other version")
    parser.add_argument("--keep", metavar="FOLDER", help="keep the generated problems here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        getattr(Bench(options.earlier, options.keep or scratch), options.part)(*options.problems)


if __name__ == "__main__":
    child(sys.argv[2]) if sys.argv[1:2] == ["--child"] else main()
