"""What every command does with its options: turn the library's groups into flags, list them in
`--help`, and check that no output would overwrite an input.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from cacheplan.base import check_outputs, flag_of, options_in
from cacheplan.logs import ReadKeywords, ReadOptions
from cacheplan.scenario import Ageing, AgeingKeywords, SiteKeywords, SiteOptions

# Every other option or argument that is a path names an input.
_OUTPUT_FLAGS = frozenset({"--output", "--report", "--rejected", "--lifetimes", "--state"})


class Flags(NamedTuple):
    """Marks a command's parameter as the keywords of a group of options. See `takes_groups`."""

    group: type
    hidden: tuple[str, ...] = ()  # keywords that the command always refuses


LogsArgument = Annotated[
    list[Path],
    typer.Argument(metavar="LOG", help="Access logs, compressed or not, or folders of them."),
]
ReadFlags = Annotated[ReadKeywords, Flags(ReadOptions)]
SiteFlags = Annotated[SiteKeywords, Flags(SiteOptions)]
AgeingFlags = Annotated[AgeingKeywords, Flags(Ageing)]


def option(metavar: str, text: str, section: str | None = None) -> Any:
    """An option of one command. `--help` lists it under the title `section`, or else "Options"."""
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel=section)


def takes_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is annotated with `Flags` by the flags of its group.

    The command receives their values, unparsed, as a dictionary of the library's keywords.
    """
    own, groups = [], {}
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        notes = getattr(parameter.annotation, "__metadata__", ())
        if flags := next((note for note in notes if isinstance(note, Flags)), None):
            groups[parameter.name] = flags
        else:
            own.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @wraps(command)
    def run(**values: Any) -> None:
        keywords = {
            name: {keyword: values.pop(keyword) for keyword in options_in(flags.group)}
            for name, flags in groups.items()
        }
        command(**values, **keywords)

    parameters = [*own, *(each for flags in groups.values() for each in _parameters(flags))]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _parameters(flags: Flags) -> Iterator[inspect.Parameter]:
    types = {str: str | None, Path: Path | None, list: list[str] | None, bool: bool}
    for keyword, declared in options_in(flags.group).items():
        flag = typer.Option(
            flag_of(keyword),
            metavar=declared.metavar,
            help=declared.help,
            show_default=False,
            hidden=keyword in flags.hidden,
            rich_help_panel=declared.section,
        )
        yield inspect.Parameter(
            keyword,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if declared.takes is bool else None,
            annotation=Annotated[types[declared.takes], flag],
        )


def check_files(context: Any, replaced: Iterable[Path] = ()) -> None:
    """Refuse to run a command whose outputs would overwrite its inputs, or each other.

    `replaced` are the files that it will replace, if its `-o` is a folder.
    """
    outputs, inputs = [("--output", path) for path in replaced], []
    for parameter in context.command.params:
        given = context.params.get(parameter.name)
        values = given if isinstance(given, list | tuple) else [given]
        paths = [value for value in values if isinstance(value, Path)]
        name = max(parameter.opts, key=len)
        if name in _OUTPUT_FLAGS:
            outputs += [(name, path) for path in paths]
        elif parameter.metavar == "LOG":
            inputs += [("a log", path) for path in paths]
        # `tune --policy P -o P` tunes a policy again, and replaces it.
        elif (context.command.name, name) != ("tune", "--policy"):
            inputs += [(name if name.startswith("-") else parameter.metavar, p) for p in paths]
    folders = [path for name, path in inputs if name == "a log" and path.is_dir()]
    if folders and any(path.is_file() for _, path in outputs):
        from cacheplan.logs import log_files

        inputs += [("a log", path) for path in log_files(folders, lambda warning: None)]
    check_outputs(outputs, inputs)


class Command(TyperCommand):
    """A command that checks its files before it runs, and lists its options under titles."""

    def invoke(self, ctx: Any) -> Any:
        check_files(ctx)
        return super().invoke(ctx)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        for parameter in self.get_params(ctx):
            row = parameter.get_help_record(ctx)
            if row and parameter.param_type_name == "argument":
                # Typer would add the Python type, as in `LOG <list[Path]>`.
                sections["Arguments"].append((row[0].partition(" <")[0], row[1]))
            elif row:
                sections[getattr(parameter, "rich_help_panel", None) or "Options"].append(row)
        for title in sorted(sections, key=lambda title: (title != "Arguments", title != "Options")):
            with formatter.section(title):
                formatter.write_dl(sections[title])


class Commands(TyperGroup):
    """The top command, whose plain-text help lists the others under their sections' titles."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        widest = max(map(len, self.commands))
        sections = defaultdict(list)
        for name, command in self.commands.items():
            summary = (command.help or "").partition("\n")[0]  # whole, where Typer would cut it
            sections[getattr(command, "rich_help_panel", None)].append(
                (name.ljust(widest), summary)
            )
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)
