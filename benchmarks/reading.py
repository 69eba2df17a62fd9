"""Reading simulated exports, against Polars' own read and join."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from harness import figure, in_own_process, run, timed
from start_up import BARE

import jaxrel

START, END = np.datetime64("2021-01-01"), np.datetime64("2023-12-31")


def _write_export(folder: Path, orders: int, assets: int, form: str, by_date: bool) -> None:
    generator = np.random.default_rng(0)
    names = pl.Series([f"P-{n:07d}" for n in generator.permutation(assets)])
    installed = START + generator.integers(-2000, 700, assets)
    sites = pl.Series(["north", "south", "east"]).gather(generator.integers(3, size=assets))
    register = pl.DataFrame({"Asset ID": names, "Install date": installed, "Site": sites})
    register.write_csv(folder / "assets.csv", date_format=form.split()[0])
    asset = generator.integers(assets, size=orders)
    days = (END - installed[asset]).astype(int)
    when = END - (generator.random(orders) * np.minimum(days, 1200)).astype(int)
    if "%H" in form:
        when = when.astype("datetime64[ms]") + 1000 * generator.integers(86_400, size=orders)
    kinds = pl.Series(["Corrective", "Preventive", "Inspection"]).gather(generator.choice(3, orders, p=[0.5, 0.3, 0.2]))
    frame = pl.DataFrame({"Asset ID": names.gather(asset), "Date": when, "Work type": kinds})
    frame = (frame.sort("Date") if by_date else frame).with_row_index("Order")
    frame.write_csv(folder / "orders.csv", date_format=form, datetime_format=form)


def _seconds(orders: int, assets: int, form: str = "%Y-%m-%d", by_date: bool = True) -> tuple[float, float]:
    """(Polars, jaxrel)."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_export(folder, orders, assets, form, by_date)

        def peer() -> pl.DataFrame:
            return pl.scan_csv(folder / "orders.csv").join(pl.scan_csv(folder / "assets.csv"), on="Asset ID").collect()

        def ours() -> jaxrel.Events:
            options = {"start": START, "end": END, "codes": {"Inspection": "ignore"}}
            return jaxrel.read_events(folder / "orders.csv", register=folder / "assets.csv", **options)

        repeats = 5 if orders <= 1_000_000 else 2
        (theirs, joined), (seconds, log) = timed(peer, repeats), timed(ours, repeats)
    watched = pl.col("Date").str.to_datetime(form) >= START
    counted = joined.filter(pl.col("Work type") == "Corrective", watched)["Asset ID"].value_counts()
    found = dict(zip(log.units.tolist(), log.failures.tolist(), strict=True))
    assert log.size == assets and {name: n for name, n in found.items() if n} == dict(counted.rows())
    return theirs, seconds


def work_orders() -> None:
    """a million work orders with a register of 100,000 assets, against Polars' read and join, dates as text"""
    cases = {
        "ISO dates, in order of date": {},
        "ISO dates, shuffled": {"by_date": False},
        "day/month/year": {"form": "%d/%m/%Y"},
        "day/month/year with clock times": {"form": "%d/%m/%Y %H:%M:%S"},
    }
    for name, options in cases.items():
        peer, ours = _seconds(1_000_000, 100_000, **options)
        figure(name, ours / peer, f"times Polars ({ours:.2f} s against {peer:.3f} s)", at_most=5)


def growth() -> None:
    """ten times the orders and assets"""
    seconds = [_seconds(size, size // 10) for size in (100_000, 1_000_000, 10_000_000)]
    for name, small, large in zip(
        ("100,000 to a million", "a million to ten million"), seconds, seconds[1:], strict=False
    ):
        # Past the processor's cache a join of any kind grows faster than its rows, so Polars sets the bar there.
        peer = large[0] / small[0]
        figure(name, large[1] / small[1], f"times the time (Polars: {peer:.1f})", at_most=1.25 * max(peer, 10))


def inspect() -> None:
    """the whole command on 5,000 work orders with their register, against a bare JAX process"""
    with tempfile.TemporaryDirectory() as name:
        _write_export(Path(name), 5000, 200, "%d/%m/%Y", True)
        flags = ["--register", "assets.csv", "--end", str(END), "--codes", "Inspection=ignore", "--save", "r.toml"]
        commands = ([sys.executable, "-c", BARE], [sys.executable, "-m", "jaxrel", "inspect", "orders.csv", *flags])
        runs = [functools.partial(subprocess.run, each, cwd=name, check=True, capture_output=True) for each in commands]
        bare, ours = np.median([[timed(each)[0] for each in runs] for _ in range(9)], axis=0)
    figure("inspect over a bare JAX process", ours / bare, f"({ours:.2f} s against {bare:.2f} s)", at_most=1)


def read_remarks(longest: int) -> dict:
    import pandas as pd

    remarks = ["x" * longest, *(f"{n % 500} bolts" for n in range(49_999))]
    frame = pd.DataFrame({"unit": np.arange(50_000) % 500, "time": np.arange(1.0, 50_001), "remark": remarks})
    return {"rows": jaxrel.read_lifetimes(frame).size + jaxrel.read_events(frame).rows}


def remark() -> None:
    """a pandas frame of 50,000 rows, with one remark of 8,000 characters and without"""
    short, long = (in_own_process(read_remarks, length)["gb"] for length in (8, 8000))
    figure("peak memory, with over without", long / short, f"({long:.2f} GB)", at_most=1.05)


if __name__ == "__main__":
    run(work_orders, growth, inspect, remark)
