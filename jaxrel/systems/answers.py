"""What is said of a system."""

from typing import NamedTuple

import polars as pl

from ..errors import printable
from ..results.summary import Grid, as_text, frame_grid, notes_as_text


class Answers(NamedTuple):
    sentences: list[str]
    table: pl.DataFrame
    importance: pl.DataFrame
    age: float  # of that
    availability: float | None
    level: float
    notes: list[str]

    def grids(self, most: int) -> list[Grid]:
        # Near 1, it is the chance of failure that has the digits.
        failing = pl.when(pl.col("quantity") == "reliability").then(1 - pl.col("estimate")).alias("unreliability")
        table = self.table.with_columns(failing) if "reliability" in self.table["quantity"] else self.table
        return [
            frame_grid(f"With {self.level * 100:g}% bounds", table, most),
            frame_grid(f"The parts at age {self.age:.4g}, the most critical first", self.importance, most),
        ]

    def as_text(self, diagram: str) -> str:
        title = printable(diagram[:200] + " …" * (len(diagram) > 200))
        said = "\n".join(map(printable, self.sentences))
        return "\n\n".join([title, said, *map(as_text, self.grids(20)), notes_as_text(self.notes)])
