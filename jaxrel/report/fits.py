"""The page of a fit, and the pieces of it that other pages use."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..bayes.prior import STATED
from ..data import Lifetimes
from ..data.kinds import START
from ..inference.bounds import Request
from ..inference.goodness import MISFIT, misfit_chance
from ..results.pooled import PooledFit
from ..results.posterior import Posterior
from ..results.result import Fit
from ..results.summary import (
    Grid,
    cautions,
    effect_grid,
    factor_grid,
    findings,
    group_grid,
    health_grid,
    mode_grid,
    structural_zeros,
    usual_grid,
)
from ..wording import roughly, rounded, unit_of
from .page import MOST_ROWS, Drawing, Finding, KeyFigure, Page

MOST_BOUNDED = 500  # groups


def drawings(fit: Fit, level: float, method: str, brief: bool = False) -> Iterator[Drawing]:
    """The figures that may apply to a fit. The first shows the model over the data."""
    from .. import plot

    if fit._description.laws:
        yield from (partial(plot.claims, fit), partial(plot.lots, fit.data))
    elif isinstance(fit.data, Lifetimes):
        draws = (plot.probability, plot.survival, plot.hazard)[: 3 - brief]
        yield from (partial(draw, fit, level, method=method) for draw in draws)
    else:
        yield from (partial(plot.mean_cumulative, fit, level, method=method), partial(plot.timeline, fit))
    if len(fit._description.health) > 1:
        yield partial(plot.health, fit)
    if isinstance(fit, Posterior) and fit.by is None and fit.status == "converged":
        stated = [term.name for term in fit._fitted.law.terms if term.source == STATED]
        yield from (
            partial(plot.prior, fit, name) for name in list(dict.fromkeys([fit._headline_quantity, *stated]))[:4]
        )
    if isinstance(fit, PooledFit):
        yield from (partial(plot.shrinkage, fit, label, level) for label in fit._pooled_labels)
    elif fit.by is not None:
        yield from (partial(plot.fleet, fit, label, level, method=method) for label in fit._estimated_labels[:2])
    yield from (
        partial(plot.life_stress, fit, level=level, method=method),
        partial(plot.effects, fit, level, method=method),
    )
    yield partial(plot.factors, fit, level)
    profiled = [] if brief else [name for name in fit._description.profiled if name in fit.labels]
    yield from (partial(plot.profile, fit, name, level) for name in profiled)


def key_figures(fit: Fit, level: float, method: str) -> Iterator[KeyFigure]:
    if fit.by is not None or fit.status != "converged":
        return
    unit, values = unit_of(fit.data), fit._fitted.values[0]
    if isinstance(fit.data, Lifetimes):
        unit = " of mileage" if fit._description.in_mileage else unit
        lives = zip(*fit.b_life([10.0, 50.0], level, method, covariates={}), strict=True)
        average = " with average covariates" * (fit._description.covariates is not None)
        for share, life in zip(("A tenth", "Half"), lives, strict=True):
            yield KeyFigure.of(f"{share} of the parts{average} fail by", life, unit)
        return
    limits = fit._limits(level, method)[0]
    for entry, label in enumerate(fit.labels):
        if label in fit._description.headlines and fit._space.estimated[entry] and np.isfinite(values[entry]):
            yield KeyFigure.of(fit._description.headlines[label], [values[entry], *limits[entry]])
    if fit._fitted.has_frailty:
        name, _, *factor = fit.factors(level).row(0)
        yield KeyFigure.of(f"The worst unit, {name}, over the average", factor, " times")
    if fit.failures:
        watched = np.sum(np.asarray(fit.data.gap) * (fit.data.kind != START))
        yield KeyFigure("Running time per failure so far", roughly(watched / fit.failures) + unit)


def estimate_grids(fit: Fit, level: float, method: str) -> list[Grid]:
    if fit.by is not None:
        return []
    limits, estimated = fit._limits(level, method)[0], fit._space.estimated
    rows = [
        [label, *(rounded([value, *ends]) if free else [value, "given", ""])]
        for label, value, ends, free, hidden in zip(
            fit.labels, fit._fitted.values[0], limits, estimated, structural_zeros(fit), strict=True
        )
        if not hidden
    ]
    how = fit._errors.of_parameters(estimated, Request(level, method)).method[0]
    title = f"Estimates, with {level * 100:g}% {how} intervals"
    title += f"; log-likelihood {fit.loglik:,.2f}" if fit.status == "converged" else f"; the status is {fit.status}"
    return [Grid(title, ["parameter", "estimate", "lower", "upper"], rows)]


def unit_grids(fit: Fit, level: float, method: str) -> list[Grid]:
    if fit.by is not None:
        return [*fit._further_grids(level), _with_intervals(fit, level, method)]
    grids = (
        effect_grid(fit, level, method),
        factor_grid(fit, level, MOST_ROWS),
        health_grid(fit, MOST_ROWS),
        mode_grid(fit, level, method),
    )
    return [*filter(None, grids), *fit._further_grids(level)]


def _with_intervals(fit: Fit, level: float, method: str) -> Grid:
    grid, head = group_grid(fit, MOST_ROWS), fit._some(np.arange(min(len(fit), MOST_BOUNDED)), fit.by)
    entries, methods = [fit.labels.index(label) for label in grid.header[4:]], head.confint(level, method).method
    how = np.unique(np.asarray(methods)[head._fitted.converged | ~head._fitted.converged.any()])
    found = np.concatenate([head._fitted.values[:, entries, None], head._limits(level, method)[:, entries]], axis=-1)
    texts = ([rounded(each) for each in group] for group in found)
    rows = [
        [*row[:4], *(value if lower == "-" else (value, f"{lower} to {upper}") for value, lower, upper in cells)]
        for row, cells in zip(grid.rows, texts, strict=False)
    ]
    some = f" for the first {len(head):,}" * (len(head) < len(fit))
    title = f"{len(fit):,} groups, with {level:.0%} {' or '.join(how)} intervals{some}"
    return Grid(title, grid.header, [*rows, *grid.rows[len(rows) :]])


def check_of_fit(fit: Fit) -> tuple[bool | None, str]:
    """Whether the model describes the data, if that can be told; and a sentence on it."""
    chance = np.nan
    if fit.by is None and fit.status == "converged":
        with contextlib.suppress(NotImplementedError):  # a user's own model need not have residuals
            chance = misfit_chance(fit._fitted)
    if np.isnan(chance):
        return None, "The model could not be checked against its residuals."
    if MISFIT < chance < 5 * MISFIT:
        return True, f"The failures come only roughly when the model expects them (p = {chance:.3f})."
    if chance > MISFIT:
        weak = " With so few failures, only a gross misfit would show." * int(fit.failures < 30)
        return True, f"The failures come about when the model expects them (p = {chance:.2f}).{weak}"
    return False, (
        f"The failures do not come when the model expects them (p {'= 0.01' if chance == MISFIT else '< 0.01'}), so it "
        "misses something. Take its figures as a rough guide, and its ranges as too narrow."
    )


def _across_groups(fit: Fit) -> Iterator[str]:
    """The estimates spread more than the truth does, so this claims no difference between the groups."""
    if fit.by is None or fit._fitted.converged.sum() < 2 or isinstance(fit, PooledFit):
        return
    names, values = np.array(fit.groups)[fit._fitted.converged], fit._fitted.values[fit._fitted.converged]
    for entry in np.flatnonzero(fit._space.estimated & np.isfinite(values).all(axis=0))[:2]:
        order, own = np.argsort(values[:, entry]), values[:, entry]
        low, high = (f"{roughly(own[n])} ({names[n]})" for n in order[[0, -1]])
        yield f"Estimates of {fit.labels[entry]} run from {low} to {high}; the median is {roughly(np.median(own))}."
    yield "Some of that spread is chance: see each group's interval."


def fit_page(fit: Fit, level: float = 0.95, method: str = "auto") -> Page:
    said = " ".join([*findings(fit, level, method), *_across_groups(fit)])
    said = said or "The data give no estimate; the cautions say why."
    fits, check = check_of_fit(fit)
    lines = [
        f"The model is {fit._description.title}, fitted {f'for each {fit.by} ' * bool(fit.by)}{fit._method}. "
        f"Ranges are {level * 100:g}% {fit._intervals} intervals.",
        *[check] * (fits is not False and fit.by is None),
    ]
    alone = "Only this model was tried, and another may tell a different story. jaxrel analyze compares them."
    usual = usual_grid(fit) if fit.by is None else None
    return Page(
        fit._fitted.model.narrator().purpose or fit._description.title,
        fit.data,
        [Finding("What the model finds", "", said)],
        list(key_figures(fit, level, method)),
        list(drawings(fit, level, method)),
        [*[check] * (fits is False), *cautions(fit), alone],
        unit_grids(fit, level, method),
        lines,
        [*estimate_grids(fit, level, method), *filter(None, [usual])],
    )
