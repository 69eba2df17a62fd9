"""The report of an analysis. It shows nothing as a figure that its findings doubt."""

from functools import partial
from typing import TYPE_CHECKING

from ..data import Events
from ..models.base.narration import FOR_A_CONSTANT
from ..models.wrappers.stated import in_words, values_seen
from ..models.wrappers.terms import STRESSES
from ..report import answers, fits
from ..report.page import MOST_ROWS, Drawing, KeyFigure, Page
from ..results.summary import Grid, effect_grid, frame_grid, health_grid
from ..wording import shown, unit_of
from .candidates import FAILURES_EACH, PRICE
from .drivers import KEPT
from .trouble import DRIVES, WHERE
from .verdicts import LIKELY, NO, UNCLEAR

if TYPE_CHECKING:
    import polars as pl

    from .analysis import Analysis
    from .planning import Planning

METHOD = (
    "Each candidate was fitted by maximum likelihood. Its score is twice the log-likelihood that it lacks, plus "
    f"{PRICE:g} for each parameter (or the log of the number of failures, if that is more), and 2 if it is the less "
    "usual of two like models, or 6 if it searches for a change point. The lowest is chosen, so the simpler wins "
    "unless the evidence is clear. A constant "
    f"hazard or rate needs {FOR_A_CONSTANT} failures, and a large model {FAILURES_EACH} for each parameter. Ranges in "
    "brackets are confidence intervals, and take the chosen model as given."
)
CHECKS = (
    "Wear, and what maintenance does, must also show within units and within calendar periods, and without any "
    "failures that are logged at PMs. The columns are searched so that about one finding in 20 is false."
)
TOPICS = {"Shape": "wear", "PM": "pm", "repair": "repair"}  # by a word in a key figure's label


def _stresses(found: "Analysis") -> list[str]:
    """No fleet has a test's average stress, so with any of these the average unit gets no figure."""
    kept = found._drivers.those(KEPT) if found.best._description.covariates is not None else []
    return [each.column for each in kept if (each.term or "").startswith(STRESSES)]


def _one_plan(found: "Analysis") -> "Planning | None":
    """The plan, if it is one that some unit could follow."""
    return None if _stresses(found) or found._parts else found._planning


def _key_figures(found: "Analysis") -> list[KeyFigure]:
    best, level, topics = found.best, found._asked.level, found._topics
    if stresses := _stresses(found):
        mildest = {name: float(values_seen(found.data, name).min()) for name in stresses}  # type: ignore[union-attr]
        life = best.b_life(10.0, level, covariates=mildest)
        return [KeyFigure.of(f"At {in_words(mildest)}, a tenth of the parts fail by", life[:3], unit_of(found.data))]
    doubted = [word for word, topic in TOPICS.items() if topic in topics and topics[topic].answer in (UNCLEAR, NO)]
    doubted += [word for word, topic in TOPICS.items() if topic != "wear" and found._grades_foretell]
    doubted += [*TOPICS] * bool(found._merged or found._parts) + ["worst unit"] * (
        best._description.covariates is not None
    )
    return [
        each
        for each in fits.key_figures(best, level, found._verdicts.method)
        if not any(word in each.label for word in doubted)
    ]


def _grid(title: str, frame: "pl.DataFrame") -> Grid:
    grid = frame_grid(title, frame, MOST_ROWS)
    digits = [None if name.startswith(("share", "saving")) else 2 if name == "p_value" else 3 for name in grid.header]

    def cell(value: object, digits: int | None) -> str:
        return f"{value:.0%}" if digits is None and isinstance(value, float) else shown(value, digits or 3)

    return grid._replace(rows=[list(map(cell, row, digits)) for row in grid.rows])


def _tables(found: "Analysis") -> list[Grid]:
    best, level = found.best, found._asked.level
    by_factor = best._fitted.has_frailty and best._description.covariates is None
    tables = fits.unit_grids(best, level, found._verdicts.method)
    if best._fitted.has_frailty and not by_factor:  # its factors are of what the columns leave, and name other units
        tables = list(filter(None, [effect_grid(best, level, found._verdicts.method)]))
    if found.pareto.height > 1 and "cause" in found.pareto.columns:
        tables.append(_grid("The causes", found.pareto))
    if (
        isinstance(found.data, Events)
        and found.data.size > 1
        and (not by_factor or "cost" in found.worst_units.columns)
    ):
        chance = "; no difference is clear, so their order may be chance" * (
            found._topics["units"].answer not in LIKELY
        )
        tables.append(_grid(f"The units, beside the failures expected at the fleet's rate{chance}", found.worst_units))
    if found._grades_foretell and found.health is not None:
        tables[:0] = filter(None, [health_grid(found.health, MOST_ROWS)])
    if found.plans.height > 1:
        tables.append(_grid("The plan for the whole fleet, and for each group; inf means none", found.plans))
    return tables + ([] if found.forecast is None else found.forecast._grids(most=MOST_ROWS))


def _drawings(found: "Analysis") -> list[Drawing]:
    from .. import plot
    from ..plot.decisions import cost_of_plan

    best, level, doubts = found.best, found._asked.level, found._verdicts._doubts() or found._merged
    nothing_hidden = found._verdicts.best.df < 2
    unwanted = [plot.timeline] * bool(doubts or nothing_hidden) + [plot.factors, plot.survival] * (
        best._description.covariates is not None
    )
    usual = fits.drawings(best, level, found._verdicts.method, brief=True)
    drawings = [each for each in usual if each.func not in unwanted]  # type: ignore[attr-defined]
    drawings[1:1] = [] if found.forecast is None else answers.forecast_drawings(found.forecast)
    drawings[:0] = (
        [] if found.health is None else [partial(each, found.health) for each in (plot.health, plot.timeline)]
    )
    drawings += [partial(plot.pareto, found.data)] * (found.pareto.height > 1)
    drawings += [partial(plot.lots, found.data)] * bool(found.lots.height and not best._description.laws)
    if (planning := _one_plan(found)) and planning.advice is not None:
        drawings.append(partial(cost_of_plan, planning.advice.best, planning.fit, planning.costs, level))
    return drawings


def page_of(found: "Analysis") -> Page:
    level, candidates = found._asked.level, found._candidates(MOST_ROWS)
    title = "What the maintenance log says" if isinstance(found.data, Events) else "What the parts' lives say"
    title = "What the warranty claims say" if found._asked.warranty is not None else title
    page = Page(
        title, found.data, found.findings, cautions=found.cautions, method=[METHOD, CHECKS], workings=[candidates]
    )
    if found._several:
        findings, said = list(found.findings), list(found.cautions)
        for name, group in found._detailed.items():
            findings += [each._replace(question=f"{name}: {each.question}") for each in group.findings]
            said += [f"{name}: {each}" for each in group.cautions if each not in found.cautions]
        chosen = frame_grid("Each group's best model", found._chosen.drop("flags"), MOST_ROWS)
        if (pooled := found.pooled) is None:
            return page._replace(findings=findings, cautions=said, tables=[chosen])
        from ..plot import shrinkage

        tables = list(filter(None, [pooled._ranking_grid(level, MOST_ROWS), chosen]))
        return page._replace(findings=findings, cautions=said, tables=tables, drawings=[partial(shrinkage, pooled)])
    if not found._verdicts.entries:
        return page
    best, figures = found.best, _key_figures(found)
    if found.forecast is not None:
        figures = figures[:3] + answers.forecast_figures(found.forecast)[: 1 + bool(best._description.laws)]
    if (planning := _one_plan(found)) and planning.advice is not None:
        average = ", for the average unit" * (planning.fit._description.covariates is not None)
        figures += [e._replace(label=e.label + average) for e in answers.plan_figures(planning.fit, planning.advice)]
    columns = [_grid("The columns", found.drivers)] * bool(found.drivers.height)
    first = [WHERE, *[DRIVES] * bool(found._drivers.terms)]
    return page._replace(
        findings=sorted(found.findings, key=lambda each: each.question not in first),
        figures=figures,
        drawings=_drawings(found),
        tables=_tables(found),
        method=[
            *page.method,
            f"The chosen model is {best._description.title}. The level of intervals is {level * 100:g}%.",
        ],
        workings=[candidates, *columns, *fits.estimate_grids(best, level, found._verdicts.method)],
    )
