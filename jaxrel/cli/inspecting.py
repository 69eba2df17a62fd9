"""`jaxrel inspect`. It loads no JAX."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, printable
from ..io.inspection import as_text, inspected
from ..io.output import strict_json
from ..io.readings import as_toml, options_of
from ..io.tables.log import parse_log
from ..io.tables.parts import parse_lives
from ..runtime.files import write_atomically
from .options import Files, Output, gathered
from .reading import Reading
from .terminal import say


@gathered
def inspect(
    exports: Files,
    reading: Reading,
    save: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="Keep this reading, for --reading.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print strict JSON in place of text.")] = False,
) -> None:
    """Show how files are read: the layout, each column's role and why, the rows left out, and some histories."""
    if save is not None and save.suffix.lower() != ".toml":
        raise InputError(f"a reading is saved as TOML, so its name must end in .toml, not {save.name!r}")
    Output().check(save)
    source, log, given = reading.sources(exports, False, leaning=True)
    options = options_of("events" if log else "lifetimes", given)
    read = parse_log(source, options) if log else parse_lives(source, options)
    found = inspected(read)
    print(strict_json(found) if json else "\n".join(map(printable, as_text(found))))
    if save is not None:
        write_atomically(save, as_toml(read, save.parent).encode())
        say(f"Saved the reading. To use it, give --reading {save}")
