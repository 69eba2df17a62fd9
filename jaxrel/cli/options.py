"""Flags that several commands share, gathered into one object each."""

import dataclasses
import functools
import inspect
import re
import shlex
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

import polars as pl
import typer

from ..errors import InputError, check_choice, printable
from ..io.output import TABLE_SUFFIXES, Json, strict_json, write_table
from ..runtime.files import check_writable, write_atomically

T = TypeVar("T")
ARGUMENTS: list[str] = []  # of the command that is running
Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help="A CSV, TSV, xlsx or Parquet file; - for standard input. Several files are one log, and a file written as "
        "failure=FILE (or pm, inspection, replace, install, start, end) holds only that kind of event.",
    ),
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="One result for each value of this column, or each unit.")
]
Pool = Annotated[
    str | None,
    typer.Option(metavar="NAME,...", help="With --by: the parameters, such as scale, that groups draw from one law."),
]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page to hand on.")]
Level = Annotated[float, typer.Option(help="The level of intervals.")]
METHODS = ("auto", "wald", "profile", "calibrated", "bootstrap", "robust")
Method = Annotated[str, typer.Option(help=f"How bounds are found: {', '.join(METHODS)}.")]
Seed = Annotated[int, typer.Option(help="The seed of random numbers.")]
PlannedCost = Annotated[float | None, typer.Option(help="The cost of one PM, overhaul or planned replacement.")]
Replications = Annotated[int, typer.Option(help="How many data sets to simulate.")]


def flag(help: str, default: bool | str | None = None, metavar: str | None = None) -> Any:
    """A dataclass field that `gathered` turns into a command-line option."""
    return dataclasses.field(default=default, metadata={"help": help, "metavar": metavar})


def as_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given_flags(flags: Mapping[str, T | None]) -> dict[str, T]:
    """Those that the user set. Zero counts as set."""
    return {name: value for name, value in flags.items() if value not in (None, []) and value is not False}


def refuse_flags(names: Iterable[str], context: str) -> None:
    """Raise for the first of these flags, if there is one."""
    for name in names:
        raise InputError(f"{as_flag(name)} does not apply to {context}")


def command_line() -> str:
    """The running command as it was typed, for a report to quote."""
    return shlex.join(["jaxrel", *ARGUMENTS])


def gathered(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each argument whose type is a dataclass into that dataclass's flags."""
    own = inspect.signature(command).parameters
    groups: dict = {name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)}
    parameters = [p for name, p in own.items() if name not in groups]
    for field in (field for group in groups.values() for field in dataclasses.fields(group)):
        option = typer.Option(as_flag(field.name), **field.metadata)
        annotation = Annotated[field.type, option]  # type: ignore[name-defined]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)
        )

    @functools.wraps(command)
    def run(**flags: str | float | Path | list[str] | None) -> None:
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


def pooled_names(pool: str | None) -> dict:
    """The keyword for `fit`, if there is one. A comma inside brackets belongs to a label."""
    return {} if pool is None else {"pool": [name.strip() for name in re.split(r",(?![^\[]*\])", pool)]}


def _number(text: str) -> float | None:
    return None if text in ("?", "null", "None") else float(text)


def numbers(name: str, text: str) -> Any:
    """A number; "1,2" for a list; "1,2;3,4" for a matrix; "?" for an entry to estimate. Brackets are optional."""
    plain = text.replace(" ", "").replace("],[", ";").replace("[", "").replace("]", "")
    if re.search(r"\d,0\d\d(?![\d.])", plain):
        raise InputError(
            f"{name}: commas separate the entries of a list, so write no thousands with them; got {text!r}"
        )
    try:
        rows = [[_number(cell) for cell in row.split(",")] for row in plain.split(";")]
    except ValueError:
        forms = "a number, a list such as 0.1,0.01 or rows such as '0.9,0.1;0.2,0.8'"
        raise InputError(f"{name} must be {forms}; got {text!r}") from None
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 or "[" in text else rows[0][0]


@dataclass
class Output:
    json: bool = flag("Print strict JSON in place of tables.", False)
    out: Path | None = flag("Also write the result to a .csv, .tsv, .xlsx, .parquet or .json file.", metavar="FILE")

    @property
    def suffix(self) -> str | None:
        return None if self.out is None else self.out.suffix.lower()

    def check(self, *others: Path | None, suffixes: tuple[str, ...] = (), sources: Sequence[str] = ()) -> None:
        """Refuse paths that cannot be written, or that are among the `sources`, before any work is done."""
        if self.out is not None:
            check_choice(f"the ending of {self.out}", self.suffix, TABLE_SUFFIXES + suffixes)
        for path in filter(None, (self.out, *others)):
            check_writable(path)
            if path.resolve() in (Path(source).resolve() for source in sources):
                raise InputError(f"{path} is the input file; write the result elsewhere")

    def emit(
        self, frame: Callable[[], pl.DataFrame], record: Callable[[], dict | str], text: Callable[[], str]
    ) -> None:
        """Print the result and write it to `out`. Only the forms that are needed are computed."""
        encoded = functools.cache(lambda: found if isinstance(found := record(), str) else strict_json(found))
        try:
            if self.out is not None and self.suffix == ".json":
                write_atomically(self.out, encoded().encode())
            elif self.out is not None and self.suffix in TABLE_SUFFIXES:
                write_table(frame(), self.out)
        except InputError:  # a full disk must not cost the result
            print(encoded() if self.json else text())
            raise
        print(encoded() if self.json else text())

    def table(self, frame: pl.DataFrame, key: str, heading: str = "", apart: str = "", **record: Json) -> None:
        """The column `apart` holds sentences, which are printed under the table."""
        from ..results.summary import as_text, frame_grid

        shown = frame.select(c.name for c in frame if c.null_count() < len(c) and c.name != apart)
        said = frame.head(200).select("group", apart).rows() if apart in frame.columns else []
        below = "\n".join(printable(f"{group}: {words}" if group else words) for group, words in said if words)
        text = "\n\n".join(filter(None, [heading, as_text(frame_grid("", shown, 200)), below]))
        self.emit(lambda: frame, lambda: record | {key: frame.to_dicts()}, lambda: text)
