"""Flags that several commands share, gathered into one object each."""

import dataclasses
import functools
import inspect
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, check_choice, printable

if TYPE_CHECKING:
    import polars as pl

ARGUMENTS: list[str] = []  # of the command that is running
Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A CSV, TSV, xlsx or Parquet file; - for standard input. Several files are one log, and a file written as "
        "failure=FILE (or pm, replace, install, start, end) holds only that kind of event.",
    ),
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="One result for each value of this column, or each unit.")
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page to hand on.")]
Level = Annotated[float, typer.Option(help="The level of intervals.")]
METHODS = ("auto", "wald", "profile", "calibrated", "bootstrap", "robust")
Method = Annotated[str, typer.Option(help=f"How bounds are found: {', '.join(METHODS)}.")]
Seed = Annotated[int, typer.Option(help="The seed of random numbers.")]
Replications = Annotated[int, typer.Option(help="How many data sets to simulate.")]


def flag(help: str, default: object = None, metavar: str | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"help": help, "metavar": metavar})


def command_line() -> str:
    """For a report to quote."""
    return shlex.join(["jaxrel", *ARGUMENTS])


def gathered(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each argument whose type is a dataclass into that dataclass's flags."""
    own = inspect.signature(command).parameters
    groups: dict = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}
    parameters = [p for name, p in own.items() if name not in groups]
    for field in (field for group in groups.values() for field in dataclasses.fields(group)):
        option = typer.Option(f"--{field.name.replace('_', '-')}", **field.metadata)
        annotation = Annotated[field.type, option]  # type: ignore[name-defined]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)
        )

    @functools.wraps(command)
    def run(**flags: object) -> None:
        made = {
            name: group(**{f.name: flags.pop(f.name) for f in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        command(**flags, **made)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def pair(name: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--{name} takes NAME=VALUE, not {text!r}")
    return key.strip(), value.strip()


def numbers(name: str, text: str) -> Any:
    """A number; "1,2" for a list; "1,2;3,4" for a matrix; "?" for an entry to estimate. Brackets are optional."""
    plain = text.replace(" ", "").replace("],[", ";").replace("[", "").replace("]", "")
    try:
        rows = [
            [None if cell in ("?", "null", "None") else float(cell) for cell in row.split(",")]
            for row in plain.split(";")
        ]
    except ValueError:
        raise InputError(
            f"{name} must be a number, a list such as 0.1,0.01 or rows such as '0.9,0.1;0.2,0.8'; got {text!r}"
        ) from None
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 or "[" in text else rows[0][0]


@dataclass
class Output:
    json: bool = flag("Print strict JSON in place of tables.", False)
    out: Path | None = flag("Also write the result to a .csv, .tsv, .xlsx, .parquet or .json file.", metavar="FILE")

    def check(self, *others: Path | None, suffixes: tuple[str, ...] = (), sources: Sequence[str] = ()) -> None:
        """Before the work, not after it."""
        from ..io.output import TABLE_SUFFIXES

        if self.out is not None:
            check_choice(f"the ending of {self.out}", self.out.suffix.lower(), TABLE_SUFFIXES + suffixes)
        for path in filter(None, (self.out, *others)):
            if not path.parent.is_dir() or path.is_dir():
                raise InputError(
                    f"cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}"
                )
            if path.resolve() in (Path(source).resolve() for source in sources):
                raise InputError(f"{path} is the input file; write the result elsewhere")

    def emit(self, frame: Callable[[], "pl.DataFrame"], record: Callable[[], object], text: Callable[[], str]) -> None:
        from ..io.output import TABLE_SUFFIXES, strict_json, write_table
        from ..runtime.files import write_atomically

        encoded = functools.cache(lambda: found if isinstance(found := record(), str) else strict_json(found))
        if self.out is not None and self.out.suffix.lower() == ".json":
            write_atomically(self.out, encoded().encode())
        elif self.out is not None and self.out.suffix.lower() in TABLE_SUFFIXES:
            write_table(frame(), self.out)
        print(encoded() if self.json else text())

    def table(self, frame: "pl.DataFrame", key: str, heading: str = "", apart: str = "", **record: object) -> None:
        """The column `apart` holds sentences, which are printed under the table."""
        from ..results.summary import as_text, frame_grid

        shown = frame.select(c.name for c in frame if c.null_count() < len(c) and c.name != apart)
        said = frame.head(200).select("group", apart).rows() if apart in frame.columns else []
        below = "\n".join(printable(f"{group}: {words}" if group else words) for group, words in said if words)
        text = "\n\n".join(filter(None, [heading, as_text(frame_grid("", shown, 200)), below]))
        self.emit(lambda: frame, lambda: record | {key: frame.to_dicts()}, lambda: text)
