"""What `backtest` and `tune` share: their options, and the frame of their summaries."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.base import flag_of, format_cost
from cacheplan.cli.common import note, print_table, printable
from cacheplan.logs import ReadKeywords

if TYPE_CHECKING:
    from cacheplan.logs import Accounting
    from cacheplan.studies import Conclusion, Verdict

WarmUpOption = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION",
        help="Replayed but not scored. [default: 7d, or a third of logs under two weeks]",
    ),
]
ReportOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also write the findings as an HTML page.")
]
PolicyOutputOption = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="FILE", help="Write the policy to run: policy.toml."),
]


def check_outputs(policy: Path | None, page: Path | None) -> None:
    """Fail before the logs are read if the policy or the page could not be written afterwards."""
    if policy:
        from cacheplan.policies import check_policy_output

        check_policy_output(policy)
    if page:
        from cacheplan.report import check_page_output

        check_page_output(page)


def announce_compiling(module: str) -> None:
    """Say that the first run will be slow, unless the replay's kernels `module` are compiled."""
    from cacheplan import replay
    from cacheplan.base import is_compiled

    if not is_compiled(Path(replay.__file__).with_name("kernels"), module):
        note("First run: compiling, which takes up to a minute. Later runs start at once.")


def write_outputs(
    found: "Conclusion", logs: list[Path], policy: Path | None, page: Path | None
) -> None:
    """Write the policy file and the page, if they were asked for."""
    if policy:
        found.write_policy(policy)
        note(f"Wrote {policy}, with the policy {found.policy_file.policy!r}.")
    if page:
        from cacheplan.report import write_report

        write_report(logs, found, page)
        note(f"Wrote {page}.")


def print_opening(accounting: "Accounting", cells: int, scored: str, assumed: list[str]) -> None:
    """Print what was read, what was scored and what was assumed."""
    from cacheplan.studies import wrapped

    used = f"{accounting.rows_used:,} of {accounting.rows_read:,}"
    print_table([("rows used", used), ("cells", f"{cells:,}"), ("scored", scored)])
    if assumed:
        print_lines("\nAssumed:", *(wrapped(sentence, "- ") for sentence in assumed))
    print()


def print_verdict(verdict: "Verdict") -> None:
    print_lines(f"\n{verdict}")


def print_lines(*lines: str) -> None:
    """Print lines that may hold users' text."""
    print(printable("\n".join(lines)))


def log_arguments(logs: list[Path], read_flags: ReadKeywords) -> str:
    """The logs and their reading options, to repeat in another command."""
    words = [str(path) for path in logs]
    for name, value in read_flags.items():
        for each in value if isinstance(value, list | tuple) else [value]:
            if each and name != "rejected":
                words += [flag_of(name), *([] if each is True else [str(each)])]
    return shlex.join(words)


def run_command(policy: str) -> str:
    """The command that runs `policy`. Its logs are the live ones, not those just read."""
    return f"cacheplan run LOG... --policy {policy} --edges edges.csv"


def quoted(path: Path) -> str:
    return shlex.quote(str(path))


def change(amount: float, baseline: float) -> str:
    """How `amount` differs from `baseline`: `+3.1%`, or `x12` if it is many times as large."""
    if not baseline:
        return "-"
    share = amount / baseline - 1
    if share >= 9:
        return f"x{format_cost(share + 1, 3)}"
    return f"{share:+.1%}" if abs(share) >= 0.0005 else "0.0%"
