"""One simulated fleet, written in every layout, reads back as one table. The expected table is built row by row."""

import csv
import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

from jaxrel import read_events, read_lifetimes

SEEDS = range(6)
START, END = dt.date(2021, 1, 1), dt.date(2023, 6, 30)
WORDS = {"failure": "Breakdown", "pm": "Preventive", "replace": "Swap"}
CODES = {"Swap": "replace", "*": "ignore"}


def as_text(rows, delimiter=",", form="%Y-%m-%d", encoding="utf-8", title=False):
    buffer = io.StringIO()
    cells = [[cell.strftime(form) if isinstance(cell, dt.date) else cell for cell in row] for row in rows]
    csv.writer(buffer, delimiter=delimiter).writerows([["Export of the plant"], []] * title + cells)
    return io.BytesIO(buffer.getvalue().encode(encoding))


def as_workbook(rows):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "d mmm yy"}) as book:
        sheet = book.add_worksheet()
        for n, row in enumerate([["Export of the plant"], [], *rows]):
            sheet.write_row(n, 1, row)
    return io.BytesIO(buffer.getvalue())


def as_frame(rows):
    return pl.DataFrame(rows[1:], [str(name) for name in rows[0]], orient="row", infer_schema_length=None, strict=False)


WRITERS = {
    "iso": as_text,
    "european": lambda rows: as_text(rows, ";", "%d.%m.%Y", "cp1252", title=True),
    "american": lambda rows: as_text(rows, "\t", "%m/%d/%Y", "utf-16"),
    "named months": lambda rows: as_text(rows, "|", "%d-%b-%y", "utf-8-sig", title=True),
    "compact": lambda rows: as_text(rows, form="%Y%m%d"),
    "workbook": as_workbook,
    "polars": as_frame,
    "pandas": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]),
}


def fleet(seed):
    """{asset: (installed, retired, site)}, and orders as (asset, day, kind), at most one a day for an asset."""
    generator, assets, orders = np.random.default_rng(seed), {}, []
    for n in range(30):
        installed = START + dt.timedelta(int(generator.integers(-900, 1000)))
        days = int(generator.integers(200, 1500))
        assets[f"P-{n}"] = (installed, installed + dt.timedelta(days) if n % 3 == 0 else None, ["north", "süd"][n % 2])
        for day in generator.choice(np.arange(1, days), generator.integers(6) * (n % 7 > 0), replace=False):
            kind = generator.choice(["failure", "failure", "pm", "replace", "other"])
            orders.append((f"P-{n}", installed + dt.timedelta(int(day)), str(kind)))
    return assets, [orders[n] for n in generator.permutation(len(orders))]


def expected_log(assets, orders):
    table = []
    for name, (installed, retired, _) in assets.items():
        last, own = min(retired or END, END), sorted(row[1:] for row in orders if row[0] == name and row[2] != "other")
        born = max([installed] + [day for day, kind in own if kind == "replace" and day < START])
        rows = [(START, "start")] * (born < START) + [row for row in own if START <= row[0] <= last] + [(last, "end")]
        if max(born, START) < last:
            table += [(name, float((day - born).days), kind) for day, kind in rows]
    return table


def expected_lives(assets, orders):
    lives = []
    for name, (installed, retired, _) in assets.items():
        own, last = [row[1:] for row in orders if row[0] == name], min(retired or END, END)
        renewals = sorted([installed] + [day for day, kind in own if kind == "replace"])
        for born, renewed in zip(renewals, [*renewals[1:], last], strict=True):
            failure = min((day for day, kind in own if kind == "failure" and born < day), default=dt.date.max)
            leaves = min(failure, renewed, last)
            if leaves > max(born, START) or leaves == failure == START:
                lives.append((name, (leaves - born).days, leaves == failure, max((START - born).days, 0)))
    return lives


def export(assets, orders):
    register = [("Tag", "Commissioned", "Decommissioned", "Site"), *((name, *rest) for name, rest in assets.items())]
    rows = [(n, name.lower(), day, WORDS.get(kind, "Lube")) for n, (name, day, kind) in enumerate(orders)]
    return [("WO", "Equipment No", "Date", "Order type"), *rows], register


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seed", SEEDS)
def test_work_orders_with_a_register(seed, writer):
    assets, orders = fleet(seed)
    source, register = map(WRITERS[writer], export(assets, orders))
    log = read_events(source, register=register, start=START, end=END.isoformat(), codes=CODES)
    assert log.to_frame().rows() == expected_log(assets, orders)
    sites = log.labels.column("site")
    assert sites.values[sites.codes].tolist() == [assets[name][2] for name in log.units]
    assert not log.labels.cautions
    lives = log.lifetimes()
    units = lives.labels.column("unit")
    found = zip(units.values[units.codes], lives.time, lives.failed, lives.entry.round(6), strict=True)
    assert list(found) == expected_lives(assets, orders)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_other_layout_of_the_same_log(seed):
    assets, orders = fleet(seed)
    rows = [(name, each[0], "install") for name, each in assets.items()] + [r for r in orders if r[2] != "other"]
    rows += [(name, each[1], "end") for name, each in assets.items() if each[1]]
    header, window = ("unit", "date", "event"), {"start": START, "end": END}
    (source, register), expected = export(assets, orders), expected_log(assets, orders)
    kinds = {
        k: as_text([("Machine", "datetime"), *(r[:2] for r in rows if r[2] == k)]) for k in ("install", *WORDS, "end")
    }
    halves = [as_text([header, *rows[:40]]), as_workbook([("Asset", "Date", "Activity"), *rows[40:]])]
    other_parts = [(*row, None if row[2] in ("install", "end") else "pump") for row in rows]
    other_parts += [(name, day, "failure", "valve") for name, day, _ in orders]
    merged = [(*row, *assets[row[0]][:2]) for row in rows if row[2] != "end"]
    logs = {
        "one file": read_events(as_text([header, *rows]), **window),
        "a file for each kind": read_events(kinds, **window),
        "two files": read_events(halves, **window),
        "where": read_events(as_text([(*header, "part"), *other_parts]), where={"part": "Pump"}, **window),
        "twice over": read_events(
            [as_text(source), as_text(source[:20])],
            register=as_text(register),
            codes=CODES,
            drop_duplicates=True,
            **window,
        ),
        "dates on each row": read_events(
            as_text([(*header, "In", "Out"), *merged]), installed="In", retired="Out", **window
        ),
    }
    for name, log in logs.items():
        assert log.to_frame().rows() == expected, name
    north = read_events(as_text(source), register=as_text(register), codes=CODES, where={"site": "north"}, **window)
    assert north.to_frame().rows() == [row for row in expected if assets[row[0]][2] == "north"]


@pytest.mark.parametrize("seed", SEEDS)
def test_ages_gaps_and_counts_under_a_window_of_ages(seed):
    generator = np.random.default_rng(seed)
    rows = [
        (f"u{u}", int(t), int(generator.integers(4))) for u in range(5) for t in np.cumsum(generator.integers(1, 30, 9))
    ]
    gaps = [(u, t - (rows[n - 1][1] if n % 9 else 0), k) for n, (u, t, k) in enumerate(rows)]
    expected = []
    for unit in sorted({row[0] for row in rows}):
        failures = [(u, t, "failure") for u, t, k in rows if u == unit and 20 <= t <= 100 for _ in range(k)]
        expected += [(unit, 20, "start"), *failures, (unit, 100, "end")]
    single = [(u, t if n == 0 else 0, "failure" if k else "look") for u, t, k in gaps for n in range(max(k, 1))]
    for header, body, options in (
        (("unit", "time", "Number of failures"), rows, {}),
        (("unit", "gap", "Qty"), gaps, {"count": "qty"}),
        (("unit", "gap", "event"), single, {"codes": {"look": "ignore"}}),
    ):
        assert read_events(as_text([header, *body]), start=20, end="100", **options).to_frame().rows() == expected


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seed", SEEDS)
def test_lives_from_dates(seed, writer):
    generator, expected, layouts = np.random.default_rng(seed), [], ([], [], [])
    for n in range(40):
        born = START + dt.timedelta(int(generator.integers(-500, 1000)))
        gone, failed = None if n % 4 == 0 else born + dt.timedelta(int(generator.integers(1, 900))), n % 4 > 1
        layouts[0].append((n, born, gone if failed else None, None if failed else gone))
        layouts[1].append((n, born, gone, "Failed" if failed else "Suspended" if gone else None))
        layouts[2].append((n, born, gone, "Seal" if failed else "none"))
        if (leaves := min(gone or END, END)) >= max(born, START):
            expected.append(((leaves - born).days, int(failed and gone <= END), max((START - born).days, 0)))
    headers = [("Failed on", "Removal date"), ("Date removed", "Status"), ("Removed", "Failure mode")]
    for header, rows in zip(headers, layouts, strict=True):
        lives = read_lifetimes(WRITERS[writer]([("Serial", "Fitted", *header), *rows]), start=START, end=END)
        assert_allclose(lives.to_frame().select("time", "failed", "entry").rows(), expected, atol=1e-9)


def tally(lives):
    frame = lives.to_frame()
    return sorted(frame.group_by(frame.columns[:2]).agg(pl.col("count").sum()).rows())


@pytest.mark.parametrize(
    "form", ["%Y-%m", "%b", "%B %Y", "%b-%y", "%m/%Y", "%Y%m", "%d/%m/%Y", "%m/%d/%Y", "%Y년 %m월", None, 0]
)
@pytest.mark.parametrize("first", [0, 1, 6, 11])
def test_warranty_charts(first, form):
    generator = np.random.default_rng(first)
    lots = int(generator.integers(3, 11))
    months = [dt.date(2023 + (first + n) // 12, (first + n) % 12 + 1, 1) for n in range(lots + 2)]
    names = [n + 1 if form == 0 else month.strftime(form) if form else month for n, month in enumerate(months)]
    rows, parts = [], []
    for lot in range(lots):
        ages = np.ceil(12 * generator.weibull(1.5, generator.integers(20, 90)))
        returns = [int(np.sum(ages == n - lot)) if n > lot else None for n in range(1, lots + 2)]
        rows.append([names[lot], len(ages), *returns, sum(filter(None, returns))])
        parts += [(age - 1, age) if age <= lots + 1 - lot else (lots + 1 - lot, np.inf) for age in ages]
    expected = sorted((*bounds, parts.count(bounds)) for bounds in set(parts))
    chart = [["Ship month", "Units sold", *names[1:], "Total"], *rows, ["Total", sum(row[1] for row in rows)]]
    turned = [[row[1], row[0], *(cell or 0 for cell in row[2:-1])] for row in [chart[0], *rows[::-1]]]
    writers = [as_workbook] + [as_text, lambda rows: as_text(rows, ";", encoding="utf-16", title=True)] * (
        form is not None
    )
    for write in writers:
        assert tally(read_lifetimes(write(chart), layout="nevada")) == expected
        assert tally(read_lifetimes(write(turned), layout="nevada")) == expected
    if form:
        by_age = [["Month", "Shipped", *range(1, lots + 2)], *([*r[:2], *r[2 + n : -1]] for n, r in enumerate(rows))]
        assert tally(read_lifetimes(as_text(by_age), layout="nevada")) == expected


@pytest.mark.parametrize("seed", SEEDS)
def test_inspections(seed):
    generator = np.random.default_rng(seed)
    ages, (found, removed) = np.cumsum(generator.integers(1, 9, 6)), generator.integers(1, 20, (2, 6))
    at_risk = np.cumsum((found + removed)[::-1])[::-1]
    expected = sorted([*zip([0, *ages[:-1]], ages, found, strict=True), *zip(ages, [np.inf] * 6, removed, strict=True)])
    layouts = {
        ("Age", "Failures", "Suspensions"): (ages, found, removed),
        ("Hours", "Number failed", "Still working"): (ages, found, at_risk - found),
        ("Inspection time", "Cumulative failures", "Withdrawn"): (ages, np.cumsum(found), removed),
        ("Year", "Tubes cracked", "At risk"): (ages, found, at_risk),
    }
    for header, columns in layouts.items():
        rows = np.transpose(columns).tolist()
        for write in WRITERS.values():
            assert tally(read_lifetimes(write([header, *rows[::-1]]), layout="inspections")) == expected
        plants = [(*header, "Plant"), *([*row, plant] for plant in "AB" for row in rows)]
        assert tally(read_lifetimes(as_text(plants), layout="inspections")) == [(*e[:2], 2 * e[2]) for e in expected]
