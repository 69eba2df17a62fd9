"""`fit_file`: fits by group from a file that memory could not hold, written as they come."""

import contextlib
import io
import os
import re
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..data import Data, Events
from ..errors import InputError, check_choice, check_count
from ..io.checkpoint import Checkpoint
from ..io.options import ROLES, Options
from ..io.readings import options_of, pinned
from ..io.streaming import ParquetFile, Piece, data_of
from ..models.base.model import Model
from ..models.wrappers.regression import Regression
from ..runtime.files import write_atomically
from ..runtime.jobs import Arrays, Job, Progress, Resources, run_jobs
from .fit import check_host_call, fit
from .saving.identity import code_stamp, fingerprint

PIECE_ROWS = 1 << 20
READING = "reading.txt"
SETTINGS = ("covariates", "effect", "starts", "start", "tol", "max_steps", "seed", "method", "dtype", "chunk")


@dataclass(frozen=True)
class _Work:
    """All that a worker needs, beside the piece."""

    file: ParquetFile
    options: Options
    model: Model
    settings: dict
    structure: tuple  # of the first piece
    reading: str  # likewise

    @classmethod
    def of(cls, file: ParquetFile, first: Piece, options: Options, model: Model, settings: dict) -> "_Work":
        data = data_of(read := file.read(first, options))
        if not isinstance(data, Events) and data.labels.today is not None and options.end is None:
            raise InputError(
                "streamed lives with dates need end= (--end), or each piece would end on its own last date"
            )
        return cls(file, pinned(read), model, settings, _structure(model, data, settings), data.labels.reading)

    def __call__(self, piece: Piece) -> Arrays:
        data = data_of(self.file.read(piece, self.options))
        if _structure(self.model, data, self.settings) != self.structure:
            raise InputError(
                f"{self.file.path.name}, rows {piece[0]} to {piece[1] - 1}: the recorded causes, or the levels of a "
                "factor, differ from the first piece's, so the fits would not be alike. Give cause=None "
                "(--cause none), or covariates that are numbers."
            )
        fit(self.model, data, workers=1, **self.settings).to_frame().write_parquet(table := io.BytesIO())
        return {"table": np.frombuffer(table.getvalue(), np.uint8), "cautions": np.array(data.labels.cautions, str)}


def _structure(model: Model, data: Data, settings: dict) -> tuple:
    """What the parameters stand for, as far as the data decide it."""
    if covariates := settings.get("covariates"):
        model = Regression(model, covariates, effect=settings.get("effect", "time"))
    model, met = model.meet(data)
    return tuple(model.describe().covariates or ()), (
        *(() if met.cause is None else met.labels.causes),
        *model.describe().grades,
    )


class _Results:
    """A `Store` that keeps each piece's fits as a Parquet file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, key: str) -> Arrays | None:
        """None if the piece is absent, or was cut short."""
        with contextlib.suppress(OSError, pl.exceptions.PolarsError), open(self.folder / key, "rb") as piece:
            pl.read_parquet_schema(piece)
            return {}
        return None

    def put(self, key: str, arrays: Arrays) -> None:
        write_atomically(self.folder / key, arrays["table"].tobytes())


def _options(model: Model, reading: Mapping[str, Any]) -> Options:
    reads = "events" if model.reads is Events else "lifetimes"
    for name in reading:
        check_choice("each keyword in read", name, ("reading", *ROLES[reads], *Options.keywords(reads)))
    options = options_of(reads, dict(reading))
    if options.register is not None or options.conditions is not None or options.layout not in (None, "intervals"):
        raise InputError(
            "a streamed file must stand alone: it takes no register or conditions, and no layout but intervals"
        )
    return options


def fit_file(
    model: Model,
    source: str | os.PathLike,
    out: str | os.PathLike,
    *,
    by: str = "unit",
    read: Mapping[str, Any] | None = None,
    rows: int = PIECE_ROWS,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> pl.LazyFrame:
    """Fit each group of a Parquet file, a piece at a time, in memory that hardly grows with the file.

    Args:
        model: As for `fit`.
        source: The file. The rows of each group must stand together.
        out: A folder, which gets a Parquet file as each piece is finished. The same call resumes from those.
        by: "unit", or a column.
        read: The keywords of `read_events`, or of `read_lifetimes` for a model of parts.
        rows: About how many are in a piece.
        workers: The pieces to work on at once; by default one for each core.
        executor: In their place, anything with `submit`, such as a Dask client. Its workers read `source` themselves.
        progress: Called with the rows done, and their total.
        **settings: For `fit`.

    Returns:
        The rows of `Fit.to_frame` for every group, to be read when they are collected.
    """
    check_host_call("fit_file", model)
    check_count("rows", rows)
    for name in settings:
        check_choice("each further keyword (the reader's go in read=)", name, SETTINGS)
    file, folder, settings = ParquetFile(Path(source).expanduser().resolve()), Path(out), settings | {"by": by}
    options = _options(model, read or {})
    pieces = file.pieces(file.group_column(by, options, rows), rows)
    work = _Work.of(file, pieces[0], options, model, settings)
    if any(folder.glob("*.parquet")) and not (folder / "run.jaxrel").exists():
        raise InputError(f"{folder} already holds Parquet files; name another folder for the fits")
    status = file.path.stat()
    inputs = fingerprint(model, settings, repr(work.options), rows, str(file.path), status.st_size, status.st_mtime_ns)
    Checkpoint(folder, inputs, code_stamp(model))  # refuses a folder of another run
    write_atomically(folder / READING, f"Of the first piece: {work.reading}\n".encode())
    jobs = [
        Job(f"fits-{number:06d}.parquet", piece[1] - piece[0], work, lambda piece=piece: (piece,))  # type: ignore[misc]
        for number, piece in enumerate(pieces)
    ]
    said = set()
    for number, found in run_jobs(jobs, Resources(workers, executor, progress=progress, store=_Results(folder))):
        for caution in found.get("cautions", ()):
            if (kind := re.sub(r"[\d,.]+|'.*?'", "", caution)) not in said:
                said.add(kind)
                warnings.warn(
                    f"In the piece from row {pieces[number][0]:,}, and perhaps in others: {caution}", stacklevel=2
                )
    return pl.scan_parquet(Path(escape(str(folder))) / "fits-*.parquet")
