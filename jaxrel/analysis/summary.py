"""A fit in words and plain tables, for `Fit.summary`, the command line and the report."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import Events, Lifetimes
from ..data.kinds import PM
from ..errors import printable
from ..inference.information import on_boundary
from ..laws.law import Law
from ..models.brown_proschan import BrownProschan
from ..models.markov_switching import MarkovSwitching
from ..models.power_law import PowerLaw
from ..models.under_reporting import UnderReporting
from .estimates import Estimates
from .notes import BOUNDARY

MOST_ROWS = 60


class Grid(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def shown(value: Any, digits: int = 5) -> str:
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return "-"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 10**digits <= abs(float(value)) < 1e9 else f"{value:.{digits}g}"
    return printable(str(value))


def as_text(grid: Grid) -> str:
    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

    cells = [[shown(cell) for cell in row] for row in [grid.header, *grid.rows]]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(
            c + " " * (w - width(c)) if n == 0 else " " * (w - width(c)) + c
            for n, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    ]
    return "\n".join(
        [*([printable(grid.title)] if grid.title else []), lines[0], "  ".join("-" * w for w in widths), *lines[1:]]
    )


def frame_grid(title: str, frame: Any, most: int = MOST_ROWS) -> Grid:
    more = [[f"({frame.height - most:,} more)"] + [""] * (frame.width - 1)] if frame.height > most else []
    return Grid(title, frame.columns, [*frame.head(most).rows(), *more])


def headline(fit: Estimates) -> str:
    model, data = fit._fitted.model, fit.data
    base = getattr(model, "base", model)
    name = base.name + (f" ({base.lifetime.name} lives)" if hasattr(base, "lifetime") else "")
    size = (
        f"{data.size:,} unit{'s' * (data.size > 1)}"
        if isinstance(data, Events)
        else f"{data.counts.sum() / min(data.labels.copies, len(fit)):,.0f} parts"
    )
    scope = f" by {fit.by}" if fit.by is not None else "" if fit.group is None else f" to {fit.group}"
    unit = f"; times in {data.labels.time_unit}" if data.labels.time_unit else ""
    return f"{name} fit{scope}: {size}, {np.sum(fit.failures):,.0f} failures{unit}"


def estimate_grid(fit: Estimates, level: float, method: str) -> Grid:
    space, values = fit._space, fit._fitted.values[0]
    limits, failed = fit._limits(level, method, space.estimated, 999, 0)
    errors = (fit._robust_stderr if method == "robust" else fit._stderr)[0]
    remarks = np.select([~space.estimated, on_boundary(space, values)], ["given", "boundary"], "")
    rows = [
        [label, values[n], *([None] * 3 if remarks[n] == "given" else [errors[n], *limits[0, n]]), remarks[n]]
        for n, label in enumerate(fit.labels)
    ]
    lost = "" if failed is None else f" ({failed[0]} of 999 replications failed)"
    title = (
        f"{fit.status}; log-likelihood {fit.loglik:.4f}, AIC {fit.aic:.2f}; {level * 100:g}% {method} intervals{lost}"
    )
    return Grid(
        title if np.isfinite(fit.loglik) else fit.status,
        ["parameter", "estimate", "std. error", "lower", "upper", ""],
        rows,
    )


def group_grid(fit: Estimates, most: int = MOST_ROWS) -> Grid:
    """Of a two-state chain, the first column of each row tells all."""
    frame = (
        fit.to_frame(stderr=False)
        .drop("aic", "bic")
        .rename({"group": str(fit.by) if fit.by not in fit.labels + ["status", "failures", "loglik"] else "group"})
    )
    given = [label for label, estimated in zip(fit.labels, fit._space.estimated, strict=True) if not estimated]
    implied = ["transition[0,1]", "transition[1,0]", "initial[1]"] if getattr(fit.model, "states", 0) == 2 else []
    grid = frame_grid("", frame.drop({*given, *implied}), most)
    return grid._replace(rows=[[*row[:3], _fixed(row[3]), *(shown(cell, 4) for cell in row[4:])] for row in grid.rows])


def _fixed(value: Any) -> Any:
    return f"{value:.4f}" if isinstance(value, float) and np.isfinite(value) else value


def pm_grid(fit: Estimates) -> Grid | None:
    """A Brown-Proschan fit beside the two usual assumptions."""
    model = fit._fitted.model
    maintained = isinstance(fit.data, Events) and np.any(fit.data.kind == PM)
    if not (isinstance(getattr(model, "base", model), BrownProschan) and maintained and fit.status == "converged"):
        return None
    fits = {"this fit": fit}
    for name, chance in (("PM always renews", 1.0), ("PM does nothing", 0.0)):
        fits[name] = Estimates(fit._fitted.refitted(model.holding(perfect_pm=chance)), None)
    rows = [[name, _fixed(each.loglik), f"{each.aic:.2f}", *each._fitted.values[0]] for name, each in fits.items()]
    return Grid("Beside the usual assumptions", ["", "loglik", "AIC", *fit.labels], rows)


def _range(found: Any, form: str = "{:.4g}") -> str:
    estimate, lower, upper = (form.format(float(each)) for each in found)
    return estimate if np.isnan(found[1]) or lower == upper else f"{estimate} ({lower} to {upper})"


def findings(fit: Estimates, level: float = 0.95, method: str = "wald") -> Iterator[str]:
    """What the estimates mean, in sentences."""
    if fit.by is not None:
        counts = Counter(fit.status.tolist())
        yield (
            f"Of {len(fit):,} groups: "
            + ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
            + "."
        )
        return
    if fit.status != "converged":
        return
    model, limits = getattr(fit.model, "base", fit.model), fit.confint(level, method)

    def estimate(name: str, form: str = "{:.4g}") -> str:
        return _range((fit.params[name], *limits[name]), form)

    if isinstance(model, MarkovSwitching):
        means, names = (
            model.lifetime.mean(),
            [*fit.data.labels.causes, *range(len(fit.data.labels.causes), model.states)],
        )
        for state, weight in enumerate(model.stationary_weights()):
            yield (
                f"Cause {names[state]} has a mean life of {shown(means[state], 4)}, brings {weight:.0%} of "
                f"failures in the long run, and follows itself {model.transition[state, state]:.0%} of the time."
            )
        return
    if isinstance(model, BrownProschan):
        for name, event in (("perfect_pm", "A PM"), ("perfect_repair", "A repair")):
            if fit._space[name].size and np.isfinite(fit.params[name]):
                yield f"{event} makes the unit as good as new with probability {estimate(name, '{:.2f}')}."
    if isinstance(model, UnderReporting) and isinstance(fit.data, Lifetimes):
        if not model.several:
            yield f"A failure is reported with probability {estimate('reporting', '{:.3g}')}."
        yield f"About {np.sum(model.silent_failures(fit.data)):,.0f} failures have gone unreported so far."
    law = model.life()
    if law.__class__.__name__ in ("Weibull", "Gamma") and np.all(np.isfinite(limits["shape"])):
        lower, upper = limits["shape"]
        trend = "rises with age" if lower > 1 else "falls with age" if upper < 1 else "shows no clear change with age"
        what = "rate of failures" if isinstance(model, PowerLaw) else "hazard"
        yield f"The {what} {trend}: the shape is {estimate('shape', '{:.3g}')}."
    if getattr(law, "pieces", 0) > 1:
        trends = ["rises" if shape > 1 else "falls" for shape in law.shape[np.isfinite(law.shape)]]
        yield (
            f"The hazard {trends[0]}"
            + "".join(f", then from age {t:.4g} {w}" for t, w in zip(law.change_points, trends[1:], strict=False))
            + "."
        )
    if isinstance(model, Law | UnderReporting):
        lives = fit.b_life([10.0, 50.0], level)
        b10, median = (_range([each[n] for each in lives]) for n in range(2))
        yield f"A tenth of parts fail by age {b10}, and half by {median}."


def cautions(fit: Estimates, most: int = MOST_ROWS) -> list[str]:
    """The notes; for a fit by group, those of the first `most` groups, with like ones gathered."""
    if fit.by is None:
        return list(fit.notes)
    head = fit if len(fit) <= most else fit._some(np.arange(most), fit.by)
    gathered: dict[str, list[str]] = {}
    for name, notes in zip(head.groups or [], head.notes, strict=True):
        for note in notes[: len(notes) - len(fit.data.labels.cautions)]:
            gathered.setdefault(f"{BOUNDARY}: some estimates." if note.startswith(BOUNDARY) else note, []).append(name)
    own = [f"{', '.join(names[:8])}{' and others' * (len(names) > 8)}: {note}" for note, names in gathered.items()]
    return [*own, *fit.data.labels.cautions]


def grids(fit: Estimates, level: float, method: str) -> list[Grid]:
    if fit.by is not None:
        return [group_grid(fit)]
    return [grid for grid in (estimate_grid(fit, level, method), pm_grid(fit)) if grid is not None]


def summarize(fit: Estimates, level: float = 0.95, method: str = "wald", notes: bool = True) -> str:
    parts = [
        printable(headline(fit)),
        *map(as_text, grids(fit, level, method)),
        "\n".join(map(printable, findings(fit, level, method))),
    ]
    parts += ["\n".join(f"Note: {printable(note)}" for note in cautions(fit))] if notes else []
    return "\n\n".join(part for part in parts if part)
