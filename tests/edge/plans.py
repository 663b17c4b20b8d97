"""Plans written by hand, saved as `solve` would save them."""

import polars as pl

from cacheplan import Problem, Result, Staleness, evaluate, write_problem, write_result


def save(folder, problem, result):
    write_problem(problem, folder / "problem")
    write_result(result, folder / "result")
    return folder


def save_stays(folder, stays, cells=("north",), backhaul=1e9, **settings):
    """`stays` are `(content, fetch_slot, last_slot)`, alike in every cell. Each size is 100."""
    rows = [(cell, *stay) for cell in cells for stay in stays]
    names = list(dict.fromkeys(stay[0] for stay in stays)) or ["unused"]
    initial = [(cell, name, -fetched) for cell, name, fetched, _ in rows if fetched < 0]
    defaults = {"slots": 4, "staleness": Staleness("none"), "requests": [], "initial": initial}
    problem = Problem(
        cloud_price=10,
        update_price=1,
        cells=[(cell, 1e9, backhaul) for cell in cells],
        contents=[(name, 100) for name in names],
        **defaults | settings,
    )
    schema = {"cell": pl.String, "content": pl.String, "fetch_slot": int, "last_slot": int}
    plan = pl.DataFrame(rows, schema, orient="row")
    result = Result(
        network=problem,
        method="by hand",
        status="feasible",
        plan=plan,
        evaluation=evaluate(problem, plan),
        lower_bound=None,
        seconds=0,
        prices=None,
    )
    return save(folder, problem, result)


def apply_arguments(folder, urls):
    """`urls` maps each cell to its server."""
    edges = folder / "edges.csv"
    edges.write_text("cell,url\n" + "".join(f"{cell},{url}\n" for cell, url in urls.items()))
    return ["apply", str(folder / "problem"), str(folder / "result"), "--edges", str(edges)]
