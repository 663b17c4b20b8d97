"""A result as a folder: `plan.csv`, `summary.json`, and any prices and multipliers."""

import json
import math
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from cacheplan.base import MAX_SLOTS, InputError, InvalidPlan, warn_of_input
from cacheplan.folders.atomic import (
    atomic_folder,
    check_writable,
    refuse_to_overwrite,
    write_csv,
    write_json,
)
from cacheplan.folders.locking import read_lock
from cacheplan.folders.problem_folder import as_problem
from cacheplan.folders.settings import check_format
from cacheplan.model import (
    KNAPSACK_PRICE_COLUMNS,
    MULTIPLIER_COLUMNS,
    PLAN_COLUMNS,
    PRICE_COLUMNS,
    Claim,
    Evaluation,
    KnapsackCertificate,
    Problem,
    Result,
    WarmStart,
    evaluate_stays,
    fingerprint_of,
    plan_frame,
    request_checksum,
    stays_of,
)
from cacheplan.model import evaluate as evaluate_plan
from cacheplan.tables import Rows, StrPath, Table, as_table, find_table, read_table, table_files

SUMMARY = "summary.json"
_PRICES, _MULTIPLIERS = "prices.csv", "multipliers.csv"
_KNAPSACK_FILES = "knapsack_prices.csv", "knapsack_multipliers.csv"
_FILES = ("plan.csv", _PRICES, _MULTIPLIERS, *_KNAPSACK_FILES, SUMMARY)
_COST_ROUNDING = 1e-9


def write_result(result: Result, folder: StrPath) -> None:
    """Write a result as a folder, which `read_result` and the commands can read.

    An earlier result in the folder is replaced, and other files are kept.

    Args:
        result: The `Result` to store.
        folder: The folder to write. It is made if it does not exist.

    Raises:
        InputError: The folder cannot be written, or a file that is not part of a result would be
            overwritten.

    Example:
        >>> from pathlib import Path
        >>> result = cacheplan.solve(cacheplan.generate("paper3", requests=50))
        >>> cacheplan.write_result(result, "result")
        >>> Path("result/plan.csv").read_text().splitlines()[0]
        'cell,content,fetch_slot,last_slot'
    """
    with atomic_folder(folder, check_result_output, SUMMARY) as scratch:
        write_csv(result.plan, scratch / "plan.csv")
        for frame, name in (result.prices, _PRICES), (result.multipliers, _MULTIPLIERS):
            if frame is not None:
                write_csv(frame, scratch / name)
        for frame, name in zip(result.knapsack_certificate or (), _KNAPSACK_FILES, strict=False):
            write_csv(frame, scratch / name)
        write_json(result.summary(), scratch / SUMMARY)


def check_result_output(folder: StrPath) -> tuple[str, ...]:
    """Fail now if `write_result` would; otherwise name the files that it would replace."""
    check_writable(folder, folder=True)
    folder = Path(folder)
    if not folder.exists():
        return ()
    replaceable: tuple[str, ...] = ("plan.csv", _PRICES, SUMMARY)
    with read_lock(folder, SUMMARY):
        try:
            summary = _read_summary(folder / SUMMARY)
            if summary["bound_from_search"] is not None:
                replaceable += (_MULTIPLIERS,)
            if summary["has_knapsack_certificate"]:
                replaceable += _KNAPSACK_FILES
        except InputError:
            replaceable = ()
        # A plan.xlsx beside our plan.csv would make the folder ambiguous.
        namesakes = [path.name for path in table_files(folder, "plan")]
        refuse_to_overwrite(folder, [*_FILES, *namesakes], replaceable)
    return replaceable


def read_result(folder: StrPath, problem: Problem | StrPath) -> Result:
    """Read a result from its folder, and score its plan again.

    Args:
        folder: A folder that `write_result` or `cacheplan solve` wrote.
        problem: The `Problem` that was solved, or its folder.

    Returns:
        The `Result`. If its plan costs less than the stored bound, it has no bound, and you get a
        warning.

    Raises:
        InputError: The folder holds no result, or the problem or the plan has changed since the
            solve. The stored bound might then be untrue.

    Example:
        >>> problem = cacheplan.generate("paper3", requests=50)
        >>> cacheplan.write_result(cacheplan.solve(problem), "result")
        >>> cacheplan.read_result("result", problem).status
        'gap_reached'
    """
    folder, problem = Path(folder), as_problem(problem)
    with read_lock(folder, SUMMARY):
        summary = _read_summary(folder / SUMMARY)
        plan, prices = read_plan(folder), _read_prices(folder)
        multipliers = None if summary["bound_from_search"] is None else _read_multipliers(folder)
        knapsacks = _read_knapsack_certificate(folder, summary)
    if summary["has_knapsack_certificate"] and knapsacks is None:
        multipliers = None  # A part of a certificate would not prove what the summary claims.
    if not _is_about(summary, problem):
        raise InputError(
            f"{folder} is not a result of this problem: it was solved for another, or the problem "
            f"has changed since; give the right problem, or solve again with --warm-start {folder}"
        )
    stays = stays_of(problem, plan)
    edited = f"{folder}: the plan has changed since the solve"
    hint = "solve again, or score the changed plan with `cacheplan check`"
    try:
        evaluation = evaluate_stays(problem, stays, plan)
    except InvalidPlan as error:
        raise InputError(f"{edited} ({error}); {hint}") from None
    if not math.isclose(evaluation.cost, summary["cost"], rel_tol=_COST_ROUNDING):
        raise InputError(
            f"{edited} (it costs {evaluation.cost:,.10g}, "
            f"but {SUMMARY} says {summary['cost']:,.10g}); {hint}"
        )
    bound = summary["lower_bound"]
    if bound is not None and is_refuted(bound, evaluation.cost):
        warn_of_input(
            f"{folder / SUMMARY}: the lower bound of {bound:,.10g} is untrue, since the plan costs "
            f"{evaluation.cost:,.10g}, and is ignored; solve again"
        )
        bound = multipliers = None
    return Result(
        network=problem,
        method=summary["method"],
        status=summary["status"],
        plan=plan_frame(problem, stays),
        evaluation=evaluation,
        lower_bound=None if bound is None else min(bound, evaluation.cost),
        seconds=summary["seconds"],
        prices=prices,
        multipliers=multipliers,
        bound_from_search=None if multipliers is None else summary["bound_from_search"],
        knapsack_certificate=None if multipliers is None else knapsacks,
    )


def is_refuted(lower_bound: float, cost: float) -> bool:
    """Whether a valid plan of this `cost` shows that a bound is untrue."""
    return lower_bound > cost * (1 + _COST_ROUNDING)


def read_claim(folder: StrPath, problem: Problem) -> Claim:
    """What a result folder says of the bound of `problem`: nothing, if it is not a result of it."""
    folder = Path(folder)
    with read_lock(folder, SUMMARY):
        if not _has_certificate(folder):
            return Claim()
        summary = _read_summary(folder / SUMMARY)
        if not _is_about(summary, problem):
            return Claim()
        knapsack_files = _KNAPSACK_FILES if summary["has_knapsack_certificate"] else ()
        for name in (_PRICES, _MULTIPLIERS, *knapsack_files):
            if not (folder / name).is_file():
                raise InputError(
                    f"{folder}: {SUMMARY} claims a certificate, but {name} is missing; "
                    f"restore it, or give {folder / 'plan.csv'} to score the plan alone"
                )
        return Claim(
            summary["lower_bound"],
            summary["bound_from_search"],
            _read_prices(folder),
            _read_multipliers(folder),
            _read_knapsack_certificate(folder, summary),
        )


def read_plan(path: StrPath) -> Table:
    """A plan table, or the plan of a result folder; unchecked against any problem."""
    with read_lock(Path(path), SUMMARY):
        file = find_table(path, "plan") if Path(path).is_dir() else path
        if file is None:
            raise InputError(f"{path}: no plan.csv here; give a plan table or a result folder")
        return read_table(file, PLAN_COLUMNS)


def read_warm_start(path: StrPath) -> WarmStart:
    """A plan table, or a result folder's plan and duals, of this problem or any other."""
    with read_lock(Path(path), SUMMARY):
        multipliers = _read_multipliers(Path(path)) if _has_certificate(Path(path)) else None
        return WarmStart(read_plan(path), _read_prices(Path(path)), multipliers)


def _is_about(summary: dict[str, Any], problem: Problem) -> bool:
    return bool(summary["problem"] == fingerprint_of(problem, request_checksum(problem.arrays)))


def _has_certificate(folder: Path) -> bool:
    """Whether the folder's summary claims a certificate. It may be anyone's `summary.json`."""
    try:
        return json.loads((folder / SUMMARY).read_bytes())["bound_from_search"] is not None
    except (OSError, KeyError, TypeError, ValueError, RecursionError):
        return False


def _read_prices(folder: Path) -> pl.DataFrame | None:
    """The dual prices of a result folder, if it has any; unchecked against any problem."""
    path = folder / _PRICES
    if not path.is_file():
        return None
    table = read_table(path, PRICE_COLUMNS)
    columns = (
        table.names("cell"),
        table.whole_numbers("slot", 0, MAX_SLOTS - 1),
        table.numbers("cache_price"),
        table.numbers("backhaul_price"),
    )
    return pl.DataFrame(dict(zip(PRICE_COLUMNS, columns, strict=True)))


def _read_knapsack_certificate(folder: Path, summary: dict[str, Any]) -> KnapsackCertificate | None:
    """The certificate's second part, if the summary claims one and both its files are there."""
    prices_name, multipliers_name = _KNAPSACK_FILES
    if not (summary["has_knapsack_certificate"] and (folder / prices_name).is_file()):
        return None
    table = read_table(folder / prices_name, KNAPSACK_PRICE_COLUMNS)
    columns = (
        table.names("cell"),
        table.names("content"),
        table.whole_numbers("slot", 0, MAX_SLOTS - 1),
        table.numbers("hold_price"),
        table.numbers("fetch_price"),
    )
    prices = pl.DataFrame(dict(zip(KNAPSACK_PRICE_COLUMNS, columns, strict=True)))
    multipliers = _read_multipliers(folder, multipliers_name)
    return None if multipliers is None else KnapsackCertificate(prices, multipliers)


def _read_multipliers(folder: Path, name: str = _MULTIPLIERS) -> pl.DataFrame | None:
    path = folder / name
    if not path.is_file():
        return None
    table = read_table(path, MULTIPLIER_COLUMNS)
    columns = (
        table.names("content"),
        table.whole_numbers("slot", 0, MAX_SLOTS - 1),
        table.whole_numbers("deadline", 0, MAX_SLOTS - 1),
        table.names("cells"),
        table.numbers("multiplier"),
    )
    return pl.DataFrame(dict(zip(MULTIPLIER_COLUMNS, columns, strict=True)))


def _read_summary(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path.parent}: no {SUMMARY} here; give a folder written by `solve`")
    try:
        summary = json.loads(path.read_bytes())
        check_format(summary["format"])
        bound, from_search = summary["lower_bound"], summary.get("bound_from_search")
        return {
            "method": str(summary["method"]),
            "status": str(summary["status"]),
            "cost": _figure(summary, "cost"),
            "lower_bound": None if bound is None else _figure(summary, "lower_bound"),
            "bound_from_search": None
            if from_search is None
            else _figure(summary, "bound_from_search"),
            "has_knapsack_certificate": summary.get("has_knapsack_certificate") is True,
            "seconds": _figure(summary, "seconds"),
            "problem": summary.get("problem"),
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"no key {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: not a result's summary ({cause}); solve again") from None


def _figure(summary: dict[str, Any], key: str) -> float:
    value = summary[key]
    if not (isinstance(value, int | float) and 0 <= value < math.inf):
        raise InputError(f"{key} is {value!r}, which no solve gives; solve again")
    return float(value)


def evaluate(problem: Problem | StrPath, plan: Result | StrPath | Rows) -> Evaluation:
    """Check any plan against the rules of a problem, and compute its cost.

    Args:
        problem: A `Problem`, or the folder of one.
        plan: A table of `cell, content, fetch_slot, last_slot`, as a data frame, a list of rows or
            a file. It may also be a `Result`, or the folder of one.

    Returns:
        An `Evaluation`, with the cost and its parts, the hit ratios and the load of each cell.

    Raises:
        InvalidPlan: The plan breaks a rule, such as a cell's capacity.
        InputError: The problem or the plan cannot be read.

    Example:
        This plan fetches one content into one cell in slot 0, and holds it through slot 3.

        >>> problem = cacheplan.generate("paper3")
        >>> cell, content = problem.cells["cell"][0], problem.contents["content"][0]
        >>> evaluation = cacheplan.evaluate(problem, [(cell, content, 0, 3)])
        >>> evaluation.update == problem.update_price * problem.contents["size"][0]
        True
    """
    return evaluate_plan(as_problem(problem), plan_table(plan))


def plan_table(plan: Result | StrPath | Rows) -> Table:
    """A plan as a table, from a result, its folder, a file or rows in Python."""
    if isinstance(plan, str | PathLike):
        return read_plan(plan)
    return as_table(plan.plan if isinstance(plan, Result) else plan, "plan", PLAN_COLUMNS)
