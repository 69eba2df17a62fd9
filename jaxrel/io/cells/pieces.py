"""A large text file a piece at a time, because its cells take several times its size in memory."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

from .header import Recognizer
from .intake import Dialect, Source, read_table
from .table import Table

PIECE = 1 << 25  # bytes
_NOT_BY_LINES = (b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _can_be_cut(source: Source) -> bool:
    if not isinstance(source, str | os.PathLike) or not (path := Path(source).expanduser()).is_file():
        return False
    with path.open("rb") as file:
        head = file.read(4096)
    return path.stat().st_size > 2 * PIECE and b"\n" in head and 0 not in head and not head.startswith(_NOT_BY_LINES)


def read_pieces(source: Source, recognize: Recognizer, dialect: Dialect) -> Iterator[Table]:
    """As `read_table`, in tables of consecutive rows."""
    if not _can_be_cut(source):
        yield read_table(source, recognize, dialect)
        return
    path, heading, passed = Path(source).expanduser(), b"", 0  # type: ignore[arg-type]
    with path.open("rb") as file:
        while raw := file.read(PIECE) + file.readline():
            while raw.count(b'"') % 2 and len(raw) < 2 * PIECE and (more := file.read(1 << 16) + file.readline()):
                raw += more  # a quoted cell may run over several lines
            if not raw.strip():
                continue
            table = read_table(io.BytesIO(heading + raw), recognize, dialect)
            if not passed:
                heading = b"".join(raw[: 1 << 20].splitlines(keepends=True)[: table.lines[0] - 1])
                dialect, above = dialect._replace(delimiter=table.delimiter), table.lines[0] - 1
            table.name, table.lines = path.name, table.lines + passed
            passed = int(table.lines[-1] - above)
            yield table
