"""`analyze`'s forecasts on fleets that no model of jaxrel made, simulated and real; and what a back-test costs.

The records are cut here, in the rows of the files, so nothing of jaxrel's own back-test is taken on trust.
"""

import datetime
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import fleets
import numpy as np
import polars as pl
from harness import figure, in_own_process, run, timed
from scipy import stats
from start_up import REFERENCE

import jaxrel

FLEETS, AT_ONCE = 100, 20  # a process that compiles without end runs out of memory maps
# The share of a real log's span that a horizon has, and the first cut in horizons. Cuts follow each other to the end.
RULE = {20: 11, 8: 4}
EXCAVATORS = {"codes": {"PM01": "failure", "*": "ignore"}, "drop_duplicates": True}


def _outcome(data: jaxrel.Events, horizon: float, actual: int, naive: float) -> list[float]:
    ahead = jaxrel.analyze(data, horizon=horizon).forecast
    return [*map(float, (ahead.expected, ahead.lower, ahead.upper)), actual, naive]


def _table(function: object, jobs: list[tuple]) -> pl.DataFrame:
    with ThreadPoolExecutor(2) as pool:
        rows = [row for found in pool.map(lambda job: in_own_process(function, *job), jobs) for row in found["rows"]]
    table = pl.DataFrame(rows, ["expected", "lower", "upper", "actual", "naive"], orient="row").cast(pl.Float64)
    errors = {f"{name}_error": (pl.col(name) - pl.col("actual")).abs() for name in ("expected", "naive")}
    return table.with_columns(held=pl.col("actual").is_between("lower", "upper"), **errors)


def of_simulated(kind: str, first: int) -> dict:
    jaxrel.use_compilation_cache()
    rows = []
    for fleet in (fleets.simulate(kind, seed) for seed in range(first, first + AT_ONCE)):
        naive = fleet.count(fleets.END - fleet.horizon)
        rows.append(_outcome(jaxrel.read_events(**fleet.reading()), fleet.horizon, fleet.count(), naive))
    return {"rows": rows}


def simulated() -> None:
    """100 fleets of each kind in fleets.py"""
    for kind in fleets.KINDS:
        table = _table(of_simulated, [(kind, first) for first in range(0, FLEETS, AT_ONCE)])
        mean, poisson = table.mean().row(0, named=True), np.diff(stats.poisson.interval(0.9, table["expected"]), axis=0)
        figure(f"{kind}: 90% range holds", 100 * mean["held"], "%", at_least=85 if kind == "control" else 80)
        width = (mean["upper"] - mean["lower"]) / poisson.mean()
        figure("  width over a Poisson range's", width, at_most=1.5 if kind == "control" else None)
        bounds = {"at_least": 0.85, "at_most": 1.15} if kind == "culled" else {}
        figure("  forecast over count", mean["expected"] / mean["actual"], f"({mean['actual']:.1f} failures)", **bounds)
        figure("  error over the naive rule's", mean["expected_error"] / mean["naive_error"])


def of_changing(first: int) -> dict:
    jaxrel.use_compilation_cache()
    logs = map(fleets.by_age, range(first, first + AT_ONCE))
    return {"rows": [_outcome(jaxrel.read_events(rows), *rest) for rows, *rest in logs]}


def changing() -> None:
    """100 logs without dates, whose rates change in ways that no model has"""
    table = _table(of_changing, [(first,) for first in range(0, FLEETS, AT_ONCE)]).drop_nans()
    figure(f"90% range holds, of {table.height}", 100 * table["held"].mean(), "%", at_least=80)
    own, naive = ((table[f"{n}_error"] / (table["actual"] + table["naive"] + 2)).mean() for n in ("expected", "naive"))
    figure("error over the naive rule's", own / naive)


def _undated(name: str) -> pl.DataFrame:
    """Rows of unit, time and event."""
    file, _, system = name.partition(" ")
    rows = pl.read_csv(REFERENCE / f"{file}.csv", infer_schema_length=None)
    if system:
        rows = rows.filter(system=int(system))
    elif file == "proschan":
        rows = rows.select(unit="aircraft", time=pl.col("hours").cum_sum().over("aircraft"), event=pl.lit("failure"))
    elif file == "coal_disasters":
        rows = rows.select(unit=0, time=pl.col("time") - pl.first("time"), event=pl.lit("failure"))[1:]
    return rows.select(pl.col("unit").cast(pl.String), pl.col("time").cast(pl.Float64), "event")


def _cuts(span: float) -> Iterator[tuple[float, float]]:
    for parts, first in RULE.items():
        yield from ((span / parts * n, span / parts) for n in range(first, parts))


def _by_age(name: str) -> Iterator[list[float]]:
    """The span is the median record's. A forecast is of the units that were watched to the end of its horizon."""
    rows = _undated(name).with_columns(last=pl.max("time").over("unit"))
    for cut, horizon in _cuts(rows.unique("unit")["last"].median()):
        kept = rows.filter(pl.col("last") >= (cut + horizon) * (1 - 1e-12)).drop("last")
        ends = kept.select(pl.col("unit").unique(maintain_order=True), time=cut, event=pl.lit("end"))
        known = pl.concat([kept.filter(pl.col("time") <= cut, pl.col("event") != "end"), ends])
        ages = kept.filter(event="failure")["time"]
        actual, naive = (int(ages.is_between(first, first + horizon, "right").sum()) for first in (cut, cut - horizon))
        yield _outcome(jaxrel.read_events(known), horizon, actual, naive)


def _by_date() -> Iterator[list[float]]:
    rows = pl.read_csv(REFERENCE / "excavators.csv", try_parse_dates=True).rename({"BscStartDate": "date"})
    start, days = rows["date"].min(), rows.unique().filter(PMType="PM01")["date"]
    for cut, horizon in _cuts((rows["date"].max() - start).days):
        today, length = start + datetime.timedelta(int(cut)), datetime.timedelta(int(horizon))
        data = jaxrel.read_events(rows.filter(pl.col("date") <= today), end=today, **EXCAVATORS)
        actual, naive = (int(days.is_between(day, day + length, "right").sum()) for day in (today, today - length))
        yield _outcome(data, length.days, actual, naive)


def of_real(name: str) -> dict:
    jaxrel.use_compilation_cache()
    return {"rows": list(_by_date() if name == "excavators" else _by_age(name))}


def real() -> None:
    """every public log of real repairs with 40 failures or more, at 13 cuts each"""
    if not REFERENCE.exists():
        return print("skipped: the reference data are absent; set JAXREL_REFERENCE_DATA")
    names = ["excavators", "lanl_fleet 18", "lanl_fleet 19", "offroad_engines", "proschan", "valve_seats", "halfbeak"]
    names, each = [*names, "coal_disasters"], len(list(_cuts(1.0)))
    table = _table(of_real, [(name,) for name in names]).with_columns(log=pl.Series(np.repeat(names, each)))
    logs = table.group_by("log", maintain_order=True).sum()
    for log in logs.rows(named=True):
        errors = f"off by {log['expected_error'] / each:.1f}, the naive rule by {log['naive_error'] / each:.1f}"
        print(f"{log['log']}: held {log['held']} of {each}; of {log['actual'] / each:.1f} failures, {errors}")
    figure(f"90% range holds, of {table.height} cuts", 100 * table["held"].mean(), "%", at_least=82)
    # Each log's error is taken over its own count, or the largest log alone would decide.
    own, naive = ((logs[f"{name}_error"] / logs["actual"]).mean() for name in ("expected", "naive"))
    return figure("error over the naive rule's", own / naive, f"({own:.0%} of the count, for {naive:.0%})", at_most=1)


def _cost_of(name: str, model: jaxrel.Model, data: jaxrel.Events | jaxrel.Lifetimes, horizon: float) -> None:
    def one() -> tuple:
        ahead = jaxrel.fit(model, data).forecast(horizon, plan="as-before")
        return ahead.expected, ahead.lower, ahead.upper

    fit = jaxrel.fit(model, data)
    rounds = [[timed(work)[0] for work in (one, lambda: fit.backtest(horizon, cuts=8).table)] for _ in range(10)]
    single, cuts = np.median(rounds[1:], axis=0)
    figure(name, cuts / single, f"({1e3 * cuts:,.0f} ms for {1e3 * single:,.0f})", at_most=3)


def cost() -> None:
    """eight cuts over one fit with its forecast, both compiled"""
    for kind, model in (
        ("control", jaxrel.PowerLaw()),
        ("culled", jaxrel.Frailty(jaxrel.PowerLaw())),
        ("shock", jaxrel.MarkovSwitching(2)),
        ("maintained", jaxrel.BrownProschan()),
    ):
        fleet = fleets.simulate(kind, 0)
        _cost_of(f"{kind} fleet, {model.describe().name}", model, jaxrel.read_events(**fleet.reading()), fleet.horizon)
    _cost_of(
        "warranty chart, weibull",
        jaxrel.Weibull(),
        jaxrel.read_lifetimes(fleets.warranty_chart(0)[0], layout="nevada", warranty=12),
        2,
    )
    if REFERENCE.exists():
        engines, nodes = (jaxrel.read_events(REFERENCE / f"{name}.csv") for name in ("offroad_engines", "lanl_fleet"))
        _cost_of("truck engines, brown-proschan", jaxrel.BrownProschan(), engines, 2000)
        _cost_of("computer nodes, power-law with frailty", jaxrel.Frailty(jaxrel.PowerLaw()), nodes, 2000)


if __name__ == "__main__":
    run(simulated, changing, real, cost)
