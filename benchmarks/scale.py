"""How cost grows with a simulated fleet, and the costs around the fit: reading, float32."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from harness import figure, in_own_process, peak_gb, run, timed
from markov_peers import true_model

import jaxrel
from jaxrel.data.groups import group_by
from jaxrel.data.packing import buckets, small_stacks


def _gaps(units: int, length: int) -> np.ndarray:
    """Made in slices, so that simulating does not set the peak memory."""
    gaps, step = np.empty((units, length)), max(1, min(units, 1_000_000 // length))
    for start in range(0, units, step):
        gaps[start : start + step] = (
            true_model().simulate(start, units=step, failures=length).gap.reshape(step, -1)[: units - start]
        )
    return gaps


def _fit(data: jaxrel.Events, **options: Any) -> jaxrel.Fit:
    return jaxrel.fit(jaxrel.MarkovSwitching(), data, by="unit", starts=1, **options)


def many_units() -> dict:
    gaps = _gaps(1_000_000, 100)
    tenth, whole = jaxrel.Events.from_gaps(gaps[:100_000]), jaxrel.Events.from_gaps(gaps)
    _fit(jaxrel.Events.from_gaps(gaps[:20_000]))
    seconds = [timed(lambda data=data: _fit(data))[0] for data in (tenth, whole, tenth)]
    return {
        "tenth": (seconds[0] + seconds[2]) / 2,
        "whole": seconds[1],
        "beyond": peak_gb() - (gaps.nbytes + whole.kind.nbytes) / 1e9,
    }


def million() -> None:
    """a million units of 100 gaps, against 100,000"""
    found = in_own_process(many_units)
    figure("a million units", found["whole"], "s")
    figure("ratio to 100,000", found["whole"] / found["tenth"], at_most=11)
    figure("peak memory beyond the data", found["beyond"], "GB", at_most=1.5)


def streamed(file: str, out: str) -> dict:
    seconds, fits = timed(lambda: jaxrel.fit_file(jaxrel.PowerLaw(), file, out))
    share = fits.select((pl.col("status") == "converged").mean(), pl.len()).collect(engine="streaming").row(0)
    return {"seconds": seconds, "converged": share[0], "units": share[1]}


def write_fleet(file: str, units: int) -> dict:
    """Each unit is watched to a random time after its eighth failure."""

    def part(first: int) -> pl.DataFrame:
        ages = np.sqrt(np.random.default_rng(first).exponential(size=(250_000, 9)).cumsum(axis=1))
        rows = pl.DataFrame({"unit": first + np.arange(ages.size) // 9, "age": ages.ravel()})
        return rows.with_columns(event=pl.Series(["failure"] * 8 + ["end"]).gather(np.arange(ages.size) % 9))

    for first in range(0, units, 250_000):
        part(first).write_parquet(f"{file}.{first:09d}")
    pl.scan_parquet(f"{file}.*").sink_parquet(file)
    return {}


def from_disk() -> None:
    """power laws with their errors for ten million units of 8 failures, from a Parquet file, against a million"""
    found = []
    for units in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            in_own_process(write_fleet, f"{folder}/log.parquet", units)
            found.append(own := in_own_process(streamed, f"{folder}/log.parquet", f"{folder}/fits"))
        figure(f"{own['units']:,} units", own["seconds"], "s")
        figure("  converged", own["converged"], at_least=0.999)
        figure("  peak memory", own["gb"], "GB", at_most=2)
    figure("ratio of the times", found[1]["seconds"] / found[0]["seconds"], at_most=11)


def ragged() -> None:
    """lengths spread evenly on a log scale from 5 to 5,000, against equal lengths with as many gaps"""
    lengths = np.round(np.geomspace(5, 5000, 6000)).astype(int)
    spread = jaxrel.Events.from_gaps([unit[:n] for unit, n in zip(_gaps(6000, 5000), lengths, strict=True)])
    costs = {}
    for name, data in {
        "spread": spread,
        **{n: jaxrel.Events.from_gaps(_gaps(lengths.sum() // n, n)) for n in (int(lengths.mean()), 20, 100, 5000)},
    }.items():
        first = timed(lambda data=data: _fit(data))[0]
        costs[name] = timed(lambda data=data: _fit(data))[0] / data.failures.sum()
        figure(f"lengths {name}", 1e9 * costs[name], f"ns a gap ({first:.0f} s in all with compilation)")
    figure("spread over equal", costs["spread"] / costs[int(lengths.mean())], at_most=2)


def float32() -> None:
    """2,000 units or groups in float32, against float64"""
    maintained = jaxrel.BrownProschan(jaxrel.Weibull(2.0, 1.0), 0.5).simulate(0, units=2000, pms=20, failures_per_pm=5)
    lives = jaxrel.UnderReporting(jaxrel.Weibull(3.0, 2.7), 0.5).simulate(0, parts=200_000, until=5.0)
    parts = jaxrel.Lifetimes(lives.time.reshape(2000, -1), lives.failed.reshape(2000, -1))
    cases = [
        (jaxrel.MarkovSwitching(), jaxrel.Events.from_gaps(_gaps(2000, 100))),
        (jaxrel.BrownProschan(), maintained),
    ]
    for model, data in [*cases, (jaxrel.Weibull(), parts), (jaxrel.UnderReporting(), parts)]:
        double, single = (jaxrel.fit(model, data, by="unit", starts=1, dtype=dtype) for dtype in ("float64", "float32"))
        name = next(iter(double.params))
        errors = np.abs(single.params[name] - double.params[name]) / double.stderr[name]
        shown = (
            f"(median {np.nanmedian(errors):.1g}; {np.mean(single.status == double.status):.2%} with the same status)"
        )
        figure(
            f"{model.name}: 99th percentile of the error in {name}, in standard errors",
            np.nanquantile(errors, 0.99),
            shown,
        )


def reading() -> None:
    """a CSV of 10 million rows, read, checked and packed, against polars.read_csv"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fleet.csv"
        ages = np.cumsum(np.random.default_rng(0).exponential(50, (100_000, 100)), axis=1).round(2)
        units = pl.Series([f"U{n:06d}" for n in range(len(ages))]).gather(np.repeat(np.arange(len(ages)), 100))
        events = pl.Series(["failure", "pm"]).gather((np.arange(ages.size) % 5 == 4).astype(int))
        pl.DataFrame({"unit": units, "time": ages.reshape(-1), "event": events}).write_csv(path)

        def ours() -> int:
            data = jaxrel.read_events(path)
            groups = group_by(data, "unit")[0]
            layout = next(buckets(data, groups, None)).layout
            return sum(
                len(small_stacks(data, groups.bounds[n : n + 5001], layout)[0][0].gap)
                for n in range(0, groups.size, 5000)
            )

        peer, (seconds, packed) = timed(lambda: pl.read_csv(path), 3)[0], timed(ours, 3)
    figure("Polars", peer, "s")
    figure(f"jaxrel, {packed:,} units", seconds, "s")
    figure("ratio", seconds / peer, at_most=4)


def long_study() -> dict:
    seconds, table = timed(
        lambda: jaxrel.study(true_model(), {"failures": 50}, replications=1_000_000, from_truth=True, interval=None)
    )
    return {"seconds": seconds, "fits": int(table["fits"][0])}


def study() -> None:
    """a Markov switching study of a million replications of 50 gaps"""
    found = in_own_process(long_study)
    figure("peak memory", found["gb"], f"GB ({found['seconds']:.0f} s; {found['fits']:,} converged)", at_most=2)


if __name__ == "__main__":
    run(million, from_disk, ragged, float32, reading, study)
