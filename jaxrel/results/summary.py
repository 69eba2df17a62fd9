"""A fit in words and plain tables, for `Fit.summary`, the command line and the report."""

import operator
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ..data import Events
from ..data.plain_lifetimes import count_parts
from ..errors import InputError, printable
from ..inference.bounds import Request
from ..inference.held import special_case
from ..inference.information import on_boundary
from ..inference.levels import level_tests
from ..models.base.narration import Findings, Interval
from ..models.wrappers.regression import regression_in
from ..models.wrappers.terms import STRESSES
from ..wording import shown
from .answers import Answers
from .effects import has_effects
from .estimates import Estimates
from .factors import factors
from .health import health
from .notes import BOUNDARY

MOST_ROWS, WORST, MOST_NAMED = 60, 10, 8
Cell = str | float | np.number | np.ndarray | tuple[str, str] | None  # a pair is shown on two lines


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


def as_text(grid: Grid) -> str:
    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

    cells = [[shown(cell) for cell in row] for row in [grid.header, *grid.rows]]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        """The first column is aligned to the left, and the others to the right."""
        spaces = [" " * (most - width(cell)) for cell, most in zip(row, widths, strict=True)]
        return "  ".join([row[0] + spaces[0], *map(operator.add, spaces[1:], row[1:])])

    header, *rows = map(line, cells)
    table = "\n".join([header, "  ".join("-" * most for most in widths), *rows])
    return f"{printable(grid.title)}\n{table}" if grid.title else table


def notes_as_text(notes: Sequence[str]) -> str:
    return "\n".join(f"Note: {printable(note)}" for note in notes)


def first_names(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + " and others" * (len(names) > MOST_NAMED)


def frame_grid(title: str, frame: pl.DataFrame, most: int = MOST_ROWS) -> Grid:
    more = [[f"({frame.height - most:,} more)"] + [""] * (frame.width - 1)] if frame.height > most else []
    return Grid(title, frame.columns, [*frame.head(most).rows(), *more])


def headline(fit: Estimates) -> str:
    name, data = fit._description.title, fit.data
    if isinstance(data, Events):
        size = f"{data.size:,} unit{'s' * (data.size > 1)}"
    else:
        size = f"{count_parts(data) / min(data.labels.copies, len(fit)):,.0f} parts"
    scope = f" by {fit.by}" if fit.by is not None else "" if fit.group is None else f" to {fit.group}"
    unit = f"; times in {data.labels.age_unit}" if data.labels.age_unit else ""
    return f"{name} {fit._noun}{scope}: {size}, {np.sum(fit.failures):,.0f} failures{unit}"


def structural_zeros(fit: Estimates) -> np.ndarray:
    """The entries of a matrix that were given as 0, which a table of estimates leaves out."""
    return (
        fit._space.each_entry(lambda slot: len(slot.shape) == 2) & ~fit._space.estimated & (fit._fitted.values[0] == 0)
    )


def estimate_grid(fit: Estimates, level: float, method: str) -> Grid:
    space, values = fit._space, fit._fitted.values[0]
    limits, methods, failed = fit._errors.of_parameters(space.estimated, Request(level, method))
    method = str(methods[0])
    errors = (fit._errors.robust_stderr if method == "robust" else fit._errors.stderr)[0]
    if fit._errors.from_draws:  # a few far draws then make it, and it would change with the seed
        errors = np.where(errors > 3 * np.ptp(limits[0], axis=1), np.nan, errors)
    remarks = np.select([~space.estimated, on_boundary(space, values)], ["given", "boundary"], "")
    rows = [
        [label, values[n], *([None] * 3 if remarks[n] == "given" else [errors[n], *limits[0, n]]), remarks[n]]
        for n, label in enumerate(fit.labels)
        if not structural_zeros(fit)[n]
    ]
    lost = "" if failed is None or not failed[0] else f" ({failed[0]} replications had no fit)"
    if fit._errors.from_draws:
        title = f"; {level * 100:g}% {method} intervals"
    elif np.isfinite(fit.loglik):
        title = f"; log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}; {level * 100:g}% {method} intervals{lost}"
    else:
        title = f"; {level * 100:g}% one-sided bound" * (method == "weibayes")
    return Grid(f"{fit.status}{title}", ["parameter", "estimate", "std. error", "lower", "upper", ""], rows)


def group_grid(fit: Estimates, most: int = MOST_ROWS) -> Grid:
    heading = "group" if fit.by in (*fit.labels, "status", "failures", "loglik") else str(fit.by)
    frame = fit.to_frame(stderr=False).drop("aic", "bic").rename({"group": heading})
    given = set(fit.labels) - set(fit._estimated_labels)
    grid = frame_grid("", frame.drop({*given, *fit._description.implied}), most)
    return grid._replace(rows=[[*row[:3], _fixed(row[3]), *(shown(cell, 4) for cell in row[4:])] for row in grid.rows])


def _fixed(value: Cell) -> Cell:
    """A log-likelihood to four decimals."""
    return f"{value:.4f}" if isinstance(value, float) and np.isfinite(value) else value


def usual_grid(fit: Estimates) -> Grid | None:
    """The fit beside the assumptions that are usually made."""
    cases = [case for case in fit._fitted.model.special_cases().values() if case.usual]
    cases = [case for case in cases if case.about is None or fit.data.holds(case.about)]
    if not (cases and fit.status == "converged") or fit._errors.from_draws:
        return None
    fits = {"this fit": fit} | {case.title: Estimates(special_case(fit._fitted, case.model), None) for case in cases}
    labels = fit.labels if all(each.labels == fit.labels for each in fits.values()) else []
    rows = [
        [name, _fixed(each.loglik), f"{each.aic:.2f}", *each._fitted.values[0, : len(labels)]]
        for name, each in fits.items()
    ]
    return Grid("Beside the usual assumptions", ["", "loglik", "AIC", *labels], rows)


def factor_grid(fit: Estimates, level: float, most: int = WORST) -> Grid | None:
    if not fit._fitted.has_frailty or fit.status != "converged":
        return None
    title = f"The worst first: each one's rate of failures over the average one's, with {level * 100:g}% intervals"
    grid = frame_grid(title, factors(fit, level), most)
    return grid._replace(rows=[[*row[:2], *(shown(cell, 3) for cell in row[2:])] for row in grid.rows])


def health_grid(fit: Estimates, most: int = WORST) -> Grid | None:
    if len(fit._description.health) < 2 or fit.status != "converged":
        return None
    title = "Each unit's health today, and its median time to the next failure with a 90% range; the most at risk first"
    title += "" if fit._errors.from_draws else ". The estimates are taken as known"
    return table_of_health(title, health(fit, None, 0.9), most)


def table_of_health(title: str, table: pl.DataFrame, most: int) -> Grid:
    chances = pl.selectors.matches(r"^(state\[|worn|chance)")
    grid = frame_grid(title, table.with_columns(chances.round(3)), most)
    return grid._replace(rows=[[shown(cell, 3) for cell in row] for row in grid.rows])


def mode_grid(fit: Answers, level: float, method: str) -> Grid | None:
    if not fit._description.reads_causes or not fit._fitted.model.failure_modes().names() or fit.status != "converged":
        return None
    oldest = float(fit.data.unit_ends().max())
    table = fit.mode_shares(oldest, level, method).select("mode", "estimate", "lower", "upper")
    title = f"The share of parts that each mode ends by age {shown(oldest, 4)}, with {level * 100:g}% intervals"
    rows = [[mode, *(f"{cell:.1%}" for cell in cells)] for mode, *cells in table.rows() if cells[0] > 0]
    return Grid(title, table.columns, rows)


def effect_grid(fit: Answers, level: float, method: str) -> Grid | None:
    if not has_effects(fit) or fit.status != "converged":
        return None
    table = fit.effects(level, method)
    what = "life" if table["of"][0] == "life" else "the hazard"
    title = f"What each change multiplies {what} by, with {level * 100:g}% {table['method'][0]} intervals"
    joint = ["term_p_value"] * table["term"].is_duplicated().any()
    grid = frame_grid(title, table.select("term", "change", "ratio", "lower", "upper", "p_value", *joint))
    return grid._replace(
        rows=[[*row[:2], *(shown(c, 4) for c in row[2:5]), *map(_chance, row[5:])] for row in grid.rows]
    )


def _chance(value: Cell) -> Cell:
    return value if not isinstance(value, float) or np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _of_levels(fit: Answers) -> Iterator[str]:
    """The two things that an accelerated test's answer rests on, where its data can check them."""
    model = regression_in(fit._fitted.model)
    if (
        model is None
        or fit._errors.from_draws
        or not any(each.function in STRESSES for each in model._design.variables)
    ):
        return
    try:
        shape, relation = (float(each.p_value[0]) for each in level_tests(fit._fitted))
    except InputError:
        return
    if shape < 0.05:
        yield (
            f"The shape differs between the levels (p = {shown(shape, 2)}), so parts may fail in another way at some. "
            "Do not extrapolate before you have looked at the probability plot."
        )
    elif shape >= 0.05:
        yield f"No difference in shape between the levels is clear (p = {shown(shape, 2)})."
    if relation < 0.05:
        yield (
            f"The levels do not lie on the fitted relation (p = {shown(relation, 2)}), so lives beyond them are in "
            "doubt."
        )
    elif relation >= 0.05:
        yield f"The levels lie on the fitted relation, as far as they can show (p = {shown(relation, 2)})."
    else:
        yield "Too few levels have failures to check the relation between life and stress."


def findings(fit: Answers, level: float = 0.95, method: str = "auto") -> Iterator[str]:
    """What the estimates mean, in sentences."""
    if fit.by is not None:
        counts = ", ".join(f"{count:,} {status}" for status, count in Counter(map(str, fit.status)).most_common())
        yield f"Of {len(fit):,} groups: {counts}."
    elif fit.status == "converged":
        limits, params = fit.confint(level, method), fit.params
        intervals = {name: Interval(params[name], *np.moveaxis(ends, -1, 0)) for name, ends in limits.items()}
        b_lives = partial(fit.b_life, level=level, method=method, covariates={})
        bounded = partial(fit.interval, level=level, link="log", method=method)
        found = Findings("converged", fit.data, fit._space, fit.stderr, intervals, b_lives, bounded)
        yield from fit.model.narrator().sentences(found)
        yield from _of_levels(fit)
    elif fit.failures == 0 and (b10 := fit.b_life(10, level, method)).method == "weibayes":
        yield (
            f"Nothing has failed, so life has only a lower bound (Weibayes). With {level * 100:g}% confidence, nine "
            f"parts in ten last beyond age {shown(float(b10.lower), 4)}. That rests on the law's shape being known."
        )
    yield from fit._further_findings(level)


def cautions(fit: Estimates) -> list[str]:
    """The notes; for a fit by group, those of the first `MOST_ROWS` groups, with like ones gathered."""
    if fit.by is None:
        return list(fit._notes.distinct[0])
    head = fit if len(fit) <= MOST_ROWS else fit._some(np.arange(MOST_ROWS), fit.by)
    gathered: dict[str, list[str]] = {}
    for name, notes in zip(head.groups or [], head._notes.by_group(), strict=True):
        for note in notes[: len(notes) - len(fit.data.labels.cautions)]:
            gathered.setdefault(f"{BOUNDARY}: some estimates." if note.startswith(BOUNDARY) else note, []).append(name)
    own = [f"{first_names(names)}: {note}" for note, names in gathered.items()]
    rest = f"The notes above are of the first {MOST_ROWS:,} groups. Every group's are in `notes`, and in --json."
    return [*own, *[rest] * (bool(own) and len(head) < len(fit)), *fit.data.labels.cautions]


def grids(fit: Answers, level: float, method: str) -> list[Grid]:
    if fit.by is not None:
        return [group_grid(fit), *fit._further_grids(level)]
    estimates = estimate_grid(fit, level, method)
    return [
        estimates,
        *filter(
            None,
            [
                effect_grid(fit, level, method),
                usual_grid(fit),
                factor_grid(fit, level),
                health_grid(fit),
                mode_grid(fit, level, method),
            ],
        ),
        *fit._further_grids(level),
    ]


def summarize(fit: Answers, level: float = 0.95, method: str = "auto", notes: bool = True) -> str:
    parts = [printable(headline(fit)), *map(as_text, grids(fit, level, method))]
    parts.append("\n".join(map(printable, findings(fit, level, method))))
    if notes:
        parts.append(notes_as_text(cautions(fit)))
    return "\n\n".join(filter(None, parts))
