"""The pages of forecasts, comparisons and plans."""

from functools import partial
from typing import cast

import numpy as np
import polars as pl

from ..data import Data
from ..decisions.accounting import PLAIN, Accounting
from ..decisions.advice import Advice
from ..decisions.inspection import InspectionPlan
from ..results.forecasts.backtest import Backtest
from ..results.forecasts.forecast import Forecast
from ..results.result import Fit
from ..results.summary import cautions, findings, frame_grid, table_of_health
from ..selection.comparison import Comparison
from ..wording import roughly, shown, unit_of
from .fits import drawings, estimate_grids, fit_page
from .page import MOST_ROWS, Drawing, Finding, KeyFigure, Page

TRIED = "Would it have been right before?"


def forecast_figures(ahead: Forecast, service: float = 0.95) -> list[KeyFigure]:
    if ahead.fit.by is not None or np.isnan(ahead.expected):
        return []
    period = f"Failures in the coming {shown(float(ahead.horizon))}{unit_of(ahead.fit.data) * ahead._scenario.in_age}"
    past = f"; {ahead.recent:,.0f} in the period just past" * int(np.isfinite(ahead.recent))
    spread = f"{ahead.lower:,.0f} to {ahead.upper:,.0f} ({ahead.level:.0%} range){past}"
    spares = KeyFigure("Spares to hold", f"{ahead.stock(service):,.0f}", f"enough with a chance of {service * 100:g}%")
    if ahead.fit._fitted.model.forecasting().counts_claims:
        period, reserve = period.replace("Failures", "Claims"), ahead.reserve(service)
        spares = spares._replace(label="Reserve", value=f"{reserve:,.0f}") if np.isfinite(reserve) else spares
    return [KeyFigure(period, shown(ahead.expected, 3), spread), spares]


def forecast_grounds(ahead: Forecast) -> list[Finding]:
    """What it assumes, and how it fared on the past."""
    said = {"What does the forecast assume?": " ".join(ahead._assumed()), TRIED: ahead._on_the_past()}
    return [Finding(question, "", text) for question, text in said.items() if text]


def forecast_drawings(ahead: Forecast) -> list[Drawing]:
    from .. import plot

    drawn: list[Drawing] = [partial(plot.forecast, ahead)]
    return drawn if ahead.backtest is None else [*drawn, partial(plot.backtest, ahead.backtest)]


def forecast_page(
    ahead: Forecast, service: float, periods: int | None, extras: list[Finding], past: Backtest | None
) -> Page:
    from .. import plot

    page = fit_page(cast(Fit, ahead.fit))
    answer = Finding("What should we expect?", "", " ".join(ahead._sentences(service)))
    fans = forecast_drawings(ahead)
    if past is not None:
        fans.append(partial(plot.forecast, past))
    return page._replace(
        title="The failures to come",
        data=ahead._data,
        findings=[answer, *forecast_grounds(ahead), *extras, *page.findings],
        figures=forecast_figures(ahead, service),
        drawings=[*fans, page.drawings[0]],
        cautions=list(dict.fromkeys([*ahead._cautions(), *page.cautions])),
        tables=ahead._grids(service, periods, MOST_ROWS),
    )


def comparison_page(found: Comparison, data: Data) -> Page:
    table = found.table.select(c.name for c in found.table if c.null_count() < len(c))
    title = "The candidates, best AIC first. A small fit_p means that a model misses something."
    ranking = frame_grid(title, table, MOST_ROWS)
    ranked = found.table.filter(pl.col("delta_aic") == 0).unique("group", keep="first")
    page = Page("Which model fits best", data, cautions=data.labels.cautions, tables=[ranking])
    page = page._replace(method=["Each candidate was fitted by maximum likelihood, and ranked by Akaike's criterion."])
    if ranked["group"].null_count() == 0:
        wins = ", ".join(f"{name} in {count:,}" for name, count in ranked["model"].value_counts(sort=True).rows())
        said = f"By group: {wins}." if wins else "None has an estimate."
        return page._replace(findings=[Finding("Which fits best?", "", said)])
    best, close = found.best, found.table.filter(pl.col("delta_aic").is_between(0, 2))["model"].to_list()[1:]
    rivals = f"About as good: {', '.join(close)}." if close else "Every other is more than 2 behind in AIC."
    misses = (ranked["fit_p"][0] or 1) < 0.05
    meaning = Finding("What it finds", "", " ".join(findings(best)))
    return page._replace(
        findings=[Finding("Which fits best?", ranked["model"][0], rivals), meaning],
        drawings=list(drawings(best, 0.95, "auto", brief=True)),
        cautions=[*["Even the best misses something in the data: see its fit_p."] * misses, *cautions(best)],
        workings=estimate_grids(best, 0.95, "auto"),
    )


def plan_figures(fit: Fit, advice: Advice) -> list[KeyFigure]:
    if fit.by is not None or not advice.followed[0]:
        return []
    plan = advice.best
    best = KeyFigure.of("The best interval", [plan.interval, plan.lower, plan.upper], unit_of(fit.data))  # type: ignore[list-item]
    open_ended = not plan.upper <= advice.today.longest[0]  # type: ignore[operator]
    return [best._replace(range=f"at least {best.range.split()[0]}") if open_ended and best.range else best]


def plan_page(
    fit: Fit,
    advice: Advice,
    costs: tuple[float, float],
    level: float,
    said: str,
    table: pl.DataFrame,
    covariates: dict | None = None,
    accounting: Accounting = PLAIN,
) -> Page:
    from ..plot.decisions import cost_of_plan

    page = fit_page(fit, level)
    priced = "Planned work costs {}, and a failure {}. The plan costs least in the long run.".format(*map(shown, costs))
    if accounting.downtimes is not None:
        down = "Planned work takes {:g}, and a failure {:g}.".format(*accounting.downtimes)
        priced = f"{priced} {down}" if advice.priced else f"{down} The plan has the best availability."
    costs_drawn = (
        [partial(cost_of_plan, advice.best, fit, costs, level, covariates=covariates, accounting=accounting)]
        if fit.by is None and fit.status == "converged"
        else []
    )
    return page._replace(
        title="How often to act",
        findings=[Finding("What should we do?", "", said), *page.findings],
        figures=[*plan_figures(fit, advice), *page.figures],
        drawings=[*costs_drawn, page.drawings[0]],
        tables=[frame_grid("Plans", table, MOST_ROWS)] * (table.height > 1),
        method=[*page.method, priced],
    )


def inspection_page(fit: Fit, plan: InspectionPlan, level: float) -> Page:
    page, figures = fit_page(fit, level), []
    if np.isfinite(plan.interval):
        figures.append(KeyFigure("Inspect every", roughly(plan.interval) + unit_of(fit.data)))
        figures.append(KeyFigure("Units to pull now", f"{plan.units.filter(action='pull').height:,}"))
    return page._replace(
        title="When to inspect, and whom to pull",
        findings=[Finding("What should we do?", "", plan.summary()), *page.findings],
        figures=figures,
        tables=[table_of_health("The units, with today's work first", plan.units, MOST_ROWS)],
    )
