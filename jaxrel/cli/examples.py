"""`jaxrel examples`."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, printable
from ..runtime.files import write_atomically


def examples(folder: Annotated[Path, typer.Argument(help="Where to put them.")] = Path("examples")) -> None:
    """Write the data sets that come with jaxrel into a folder, to try the other commands on."""
    shipped = (resources.files("jaxrel") / "datasets").iterdir()
    files = {folder / each.name: each.read_bytes() for each in shipped if each.name.endswith(".csv")}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        changed = [path for path, content in files.items() if path.exists() and path.read_bytes() != content]
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    if changed:
        raise InputError(f"{changed[0]} is there already, with other contents; name another folder")
    for path in sorted(files):
        write_atomically(path, files[path])
        print(printable(str(path)))
