"""Small simulated exports of every layout, built row by row, with the options that each needs."""

import datetime as dt
from typing import NamedTuple

import numpy as np

FIRST, END = dt.date(2019, 1, 1), "2023-12-31"


class Export(NamedTuple):
    log: bool
    header: list
    rows: list
    options: dict = {}
    register: list | None = None
    fixed: int = 0  # so many of the last headers are data, as a chart's months are


def day(days):
    return FIRST + dt.timedelta(int(days))


def histories(generator, units=8):
    """{name: (ages at failure, age at the end)}"""
    ends = generator.integers(500, 1500, units)
    times = [np.sort(generator.choice(np.arange(1, end), generator.integers(2, 9), replace=False)) for end in ends]
    return {f"P-{n + 1}": (each.tolist(), int(end)) for n, (each, end) in enumerate(zip(times, ends, strict=True))}


def logs(generator):
    fleet = histories(generator)
    events = [(u, t, w) for u, (ts, end) in fleet.items() for t, w in [*((t, "Repair") for t in ts), (end, "End")]]
    failures = [row[:2] for row in events if row[2] == "Repair"]
    spells = [
        (u, a, b, int(b < end)) for u, (ts, end) in fleet.items() for a, b in zip([0, *ts], [*ts, end], strict=True)
    ]
    born = {unit: int(generator.integers(300)) for unit in fleet}
    orders = sorted(((unit, day(born[unit] + age)) for unit, age in failures), key=lambda row: row[1])
    assets = [("Asset", "Installed"), *((unit, day(each)) for unit, each in born.items())]
    words = generator.choice(["Corrective", "Preventive"], len(orders)).tolist()
    counts = generator.choice([1, 1, 2, 3], len(failures)).tolist()
    windows = [(u, t + shift, w) for shift in (0, 2000) for u, t, w in events] + [(u, 2000, "Start") for u in fleet]
    dated = {"end": END}
    return {
        "events": Export(True, ["unit", "time", "event"], events),
        "numbered units": Export(True, ["unit", "time", "event"], [(int(u[2:]) + 100, *rest) for u, *rest in events]),
        "events by time": Export(True, ["unit", "time", "event"], sorted(events, key=lambda row: row[1])),
        "failures alone": Export(True, ["unit", "time"], failures),
        "one unit": Export(True, ["time"], [(t,) for t in np.cumsum(generator.integers(1, 90, 20))]),
        "flags": Export(True, ["unit", "time", "status"], [(u, t, int(w == "Repair")) for u, t, w in events]),
        "counted": Export(True, ["unit", "time", "count"], [(*r, n) for r, n in zip(failures, counts, strict=True)]),
        "gaps": Export(True, ["unit", "gap"], [(u, b - a) for u, a, b, failed in spells if failed]),
        "gaps with ends": Export(True, ["unit", "gap", "event"], [(u, b - a, "SF"[f]) for u, a, b, f in spells]),
        "spells": Export(True, ["id", "start", "stop", "status"], spells),
        "spells with an age": Export(
            True, ["id", "start", "stop", "failed", "age"], [(*r, born[r[0]]) for r in spells]
        ),
        "dated spells": Export(
            True,
            ["id", "start", "stop", "status"],
            [(u, day(born[u] + a), day(born[u] + b), f) for u, a, b, f in spells],
        ),
        "windows": Export(True, ["unit", "time", "event"], sorted(windows)),
        "orders": Export(True, ["Asset", "Date"], orders, {"start": "2019-01-01"} | dated),
        "registered orders": Export(True, ["Asset", "Date"], orders, dated, assets),
        "typed orders": Export(
            True, ["Asset", "Date", "Type"], [(*r, w) for r, w in zip(orders, words, strict=True)], dated, assets
        ),
        "retired assets": Export(
            True,
            ["Asset", "Date"],
            orders,
            dated,
            [(*assets[0], "Retired"), *((*r, day(1810) if n < 2 else None) for n, r in enumerate(assets[1:]))],
        ),
        "unix time": Export(
            True,
            ["Asset", "Time"],
            [(u, 86_400 * (d - dt.date(1970, 1, 1)).days + 60) for u, d in orders],
            dated,
            assets,
        ),
    }


def lives(generator):
    ages = np.round(800 * generator.weibull(1.6, 30) + 1, 1)
    failed, born = (generator.random(30) < 0.7).tolist(), generator.integers(400, size=30)
    rows = list(zip(ages.tolist(), failed, born.tolist(), strict=True))
    marks, found, left = np.arange(1, 9) * 6, generator.integers(2, 20, 8), generator.integers(25, 90, 8)
    months = [f"2023-{n:02d}" for n in range(1, 8)]
    chart = [
        (months[n], int(generator.integers(900, 1100)), *[None] * n, *generator.integers(9, size=6 - n).tolist())
        for n in range(6)
    ]

    def counted(layout, header, *columns):
        return Export(False, header, np.transpose(columns).tolist(), {"layout": layout})

    return {
        "ages": Export(False, ["time"], [(t,) for t, _, _ in rows]),
        "ages and words": Export(False, ["time", "state"], [(t, "SF"[f]) for t, f, _ in rows]),
        "ages and flags": Export(False, ["time", "failed"], [(t, int(f)) for t, f, _ in rows]),
        "ages and censoring": Export(False, ["time", "censored"], [(t, "yn"[f]) for t, f, _ in rows]),
        "modes": Export(
            False, ["time", "mode"], [(t, ["Seal", "Fan"][b % 2] if f else "Suspended") for t, f, b in rows]
        ),
        "tallied": Export(False, ["time", "state", "count"], [(t, "SF"[f], max(b % 6 - 2, 1)) for t, f, b in rows]),
        "late entry": Export(
            False, ["time", "state", "entry"], [(t, "SF"[f], round(t * b / 400, 1)) for t, f, b in rows]
        ),
        "bounds": Export(False, ["lower", "upper"], [(t, t + b + 1 if f else None) for t, f, b in rows]),
        "dates": Export(
            False,
            ["Serial", "Fitted", "Failed on"],
            [(f"S{n}", day(b), day(b + t) if f else None) for n, (t, f, b) in enumerate(rows)],
            {"end": END},
        ),
        "parts in spells": Export(
            False,
            ["id", "start", "stop", "failed"],
            [
                (n, *r)
                for n, (t, f, _) in enumerate(rows)
                for r in ((0, round(t / 2, 2), 0), (round(t / 2, 2), t, int(f)))
            ],
        ),
        "chart": Export(False, ["Month", "Shipped", *months[1:]], chart, {"layout": "nevada"}, fixed=6),
        "inspections": counted("inspections", ["age", "failed", "removed"], marks, found, left),
        "samples": counted("inspected-once", ["age", "failed", "inspected"], marks, found, left),
        "samples and survivors": counted("inspected-once", ["age", "failed", "working"], marks, found, left),
        "exposure": counted("exposure", ["from", "to", "failures", "exposure"], marks - 6, marks, found, 40 * left),
    }


def exports(seed):
    generator = np.random.default_rng(seed)
    return logs(generator) | lives(generator)
