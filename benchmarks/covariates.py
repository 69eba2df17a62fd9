"""Covariates that change: speed beside lifelines and SurPyval, memory, and the coverage of bounds and ranges.

All data are simulated here with NumPy.
"""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fleets
import numpy as np
import polars as pl
from harness import figure, in_own_process, run, timed
from scipy import stats

NAMES = [f"x{n}" for n in range(10)]
TESTS, FLEETS, AT_ONCE = 600, 100, 50
PER_VOLT = 11605


def spells(rows: int) -> pl.DataFrame:
    """Parts with a Weibull hazard, whose ten covariates are drawn anew for each of up to 25 spells."""
    generator, shape = np.random.default_rng(0), (rows // 19, 25)
    stop = np.cumsum(generator.uniform(2, 6, shape), axis=1)
    start, x = np.pad(stop[:, :-1], ((0, 0), (1, 0))), generator.normal(size=(*shape, len(NAMES)))
    factor = np.exp(x @ np.linspace(-0.3, 0.3, len(NAMES)))
    life = 150 * ((start / 150) ** 1.5 + generator.exponential(size=shape) / factor) ** (1 / 1.5)
    failed = life < stop
    kept = np.cumsum(failed, axis=1) - failed == 0
    columns = {"unit": np.nonzero(kept)[0], "start": start[kept], "stop": np.minimum(life, stop)[kept]}
    return pl.DataFrame(columns | {"failed": 1 * failed[kept]} | dict(zip(NAMES, x[kept].T, strict=True))).head(rows)


def _with_jaxrel(frame: pl.DataFrame, effect: str) -> tuple[float, float]:
    import jaxrel

    unit, start, stop, failed = (frame[name].to_numpy() for name in ("unit", "start", "stop", "failed"))
    columns = {name: frame[name].to_numpy() for name in NAMES}
    parts = jaxrel.Lifetimes(stop, failed, entry=start, unit=unit, columns=columns)
    fit = jaxrel.fit(jaxrel.Weibull(), parts, covariates=NAMES, effect=effect)
    return float(fit.loglik), float(fit.stderr["shape"])


def _with_lifelines(frame: pl.DataFrame, effect: str) -> tuple[float, float]:
    """Row by row, a Weibull's accelerated life is a factor on its hazard."""
    import pandas as pd
    from lifelines import WeibullAFTFitter

    table = pd.DataFrame(frame.drop("unit").to_dict(as_series=True))
    return WeibullAFTFitter().fit(table, "stop", "failed", entry_col="start").log_likelihood_, 0.0


def _with_surpyval(frame: pl.DataFrame, effect: str) -> tuple[float, float]:
    from surpyval import WeibullAFT, WeibullPH

    unit, start, stop, failed = (frame[name].to_numpy() for name in ("unit", "start", "stop", "failed"))
    x = frame.select(NAMES).to_numpy()
    if effect == "hazard":
        return -WeibullPH.fit(stop, x, c=1 - failed, tl=start).neg_ll(), 0.0
    return -WeibullAFT.fit_tvc(unit, start, stop, 1 - failed, x).neg_ll(), 0.0


def of_library(name: str, effect: str, rows: int) -> dict:
    """From a frame in memory to estimates, with any compiling, in a new process. Imports are left out."""
    library = __import__(name)
    getattr(library, "fit", None)
    frame = spells(rows)
    with warnings.catch_warnings(action="ignore"):
        seconds, (loglik, _) = timed(lambda: globals()[f"_with_{name}"](frame, effect))
    return {"seconds": seconds, "loglik": float(loglik)}


def speed() -> None:
    """A million rows with ten changing covariates"""
    # lifelines has no cumulative exposure; and on the hazard, SurPyval takes minutes for all the rows.
    works = ("hazard", "lifelines", 10**6), ("time", "surpyval", 10**6), ("hazard", "surpyval", 40_000)
    for effect, peer, rows in works:
        own, other = (
            min((in_own_process(of_library, name, effect, rows) for _ in range(2)), key=lambda each: each["seconds"])
            for name in ("jaxrel", peer)
        )
        figure(f"on the {effect}, {rows:,} rows: jaxrel", own["seconds"], "s")
        figure(f"  {peer} over that", other["seconds"] / own["seconds"], at_least=10)
        figure("  its log-likelihood less jaxrel's", other["loglik"] - own["loglik"], at_least=-0.1, at_most=1e-4)


def write_snapshots(path: str, rows: int) -> dict:
    """A hundred days of drives, in Backblaze's layout. The temperature moves on most days."""
    generator, drives = np.random.default_rng(0), rows // 97
    names = pl.Series([f"Z{n:07X}" for n in generator.permutation(drives)])
    model, hours = generator.integers(3, size=drives), generator.integers(30_000, size=drives)
    errors, alive, written = np.zeros(drives, int), np.ones(drives, bool), 0
    with open(path, "wb") as file:
        for day in range(100):
            errors += generator.poisson(3, drives) * (generator.random(drives) < 0.001)
            celsius = generator.integers(22, 30, drives) + 2 * model
            fails = generator.random(drives) < 1e-4 * np.exp(0.5 * model + 3 * (errors > 0) + 0.03 * (celsius - 28))
            columns = {"serial_number": names, "model": pl.Series(["ST4000", "HGST40", "WD30"]).gather(model)}
            columns |= {"capacity_bytes": np.full(drives, 4_000_787_030_016), "failure": 1 * fails}
            columns |= {"smart_5_raw": errors // 2, "smart_9_raw": hours + 24 * day}
            table = pl.DataFrame(columns | {"smart_194_raw": celsius, "smart_197_raw": errors}).filter(alive)
            table = table.select(pl.lit(str(np.datetime64("2024-01-01") + day)).alias("date"), pl.all())
            table.head(rows - written).write_csv(file, include_header=not day)
            alive, written = alive & ~fails, min(written + table.height, rows)
    return {"rows": written}


def of_snapshots(path: str) -> dict:
    import jaxrel

    def work() -> jaxrel.Fit:
        parts, terms = jaxrel.read_lifetimes(path, layout="snapshots"), ["model", "smart_197_raw>0", "smart_194_raw"]
        return jaxrel.fit(jaxrel.Weibull(), parts, covariates=terms, effect="hazard")

    seconds, fit = timed(work)
    return {"seconds": seconds, "score": float((fit.params["coefficient"][2] - 3) / fit.stderr["coefficient"][2])}


def snapshots() -> None:
    """From a CSV file of snapshots to a fit"""
    found = []
    for rows in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            written = in_own_process(write_snapshots, path := str(Path(folder) / "drives.csv"), rows)["rows"]
            found.append(in_own_process(of_snapshots, path))
        figure(f"{written:,} rows", found[-1]["seconds"], "s")
        figure("  peak memory", found[-1]["gb"], "GB", at_most=3)
        figure("  the effect of errors less the truth", found[-1]["score"], "standard errors", at_least=-4, at_most=4)
    figure("the larger over the smaller", found[1]["seconds"] / found[0]["seconds"], at_most=12)


def accelerated() -> None:
    """Accelerated tests with about 20 failures: 60 parts at three temperatures, and B10 at 40 C"""
    import jaxrel

    celsius = np.tile(np.repeat([85.0, 105.0, 125.0], [28, 18, 14]), TESTS)
    laws = {jaxrel.Weibull(): stats.gumbel_l, jaxrel.LogNormal(): stats.norm}
    for law, noise in laws.items():
        location = lambda t: 0.7 * PER_VOLT * (1 / (t + 273.15) - 1 / 398.15)  # noqa: E731
        life = np.exp(location(celsius) + 0.6 * noise.rvs(size=len(celsius), random_state=np.random.default_rng(1)))
        until, columns = np.quantile(life, 1 / 3), {"celsius": celsius, "test": np.arange(len(life)) // 60}
        parts = jaxrel.Lifetimes(np.minimum(life, until), life <= until, columns=columns)
        fits = jaxrel.fit(law, parts, by="test", covariates="arrhenius(celsius)")
        with warnings.catch_warnings(action="ignore"):
            b10 = fits.b_life(10, covariates={"celsius": 40})
        truth, answered = np.exp(location(40) + 0.6 * noise.ppf(0.1)), fits.status == "converged"
        held = ((b10.lower <= truth) & (truth <= b10.upper))[answered]
        unit = f"% ({fits.failures.mean():.1f} failures; {answered.mean():.1%} have an estimate)"
        figure(f"{law.name}: 95% bounds hold", 100 * held.mean(), unit, at_least=92, at_most=98)
        chances = []
        for fit in map(fits.__getitem__, np.flatnonzero(answered)[:300]):
            try:
                chances.append(jaxrel.equal_shape_test(fit).p_value)
            except jaxrel.InputError:
                continue
        figure("  equal_shape_test at 5% rejects", 100 * np.mean(np.array(chances) < 0.05), "%", at_most=12)


def of_seasons(first: int) -> dict:
    import jaxrel

    jaxrel.use_compilation_cache()
    rows = []
    for fleet in (fleets.simulate("season", seed) for seed in range(first, first + AT_ONCE)):
        log = jaxrel.read_events(**fleet.reading())
        fits = (
            jaxrel.fit(jaxrel.PowerLaw(), log, **each) for each in ({"covariates": "season()", "effect": "hazard"}, {})
        )
        ranges = [(float(each.lower), float(each.upper)) for each in (fit.forecast(fleet.horizon) for fit in fits)]
        rows.append([(low <= fleet.count() <= high, high - low) for low, high in ranges])
    return {"rows": rows}


def season() -> None:
    """The season fleet of fleets.py, forecast by a power law with and without season()"""
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda first: in_own_process(of_seasons, first)["rows"], range(0, FLEETS, AT_ONCE))
    (held, width), (held_without, width_without) = np.mean([row for rows in found for row in rows], axis=0)
    figure("90% range holds", 100 * held, f"% (without, {held_without:.1%})", at_least=85)
    figure("its width over that without", width / width_without, at_most=1)


def unlike_units() -> None:
    """`effects` of a site that has none, where units differ by a lognormal factor of which the model knows nothing"""
    import jaxrel

    generator = np.random.default_rng(2)
    for units, spread in ((12, 0.7), (40, 0.7), (40, 0.25), (40, 0.0)):
        held = []
        for _ in range(300):
            # Logs of one shape share their compiled programs.
            counts = np.minimum(generator.poisson(6 * np.exp(spread * generator.normal(size=units))), 63)
            failing = np.arange(64) < counts[:, None]
            gaps = np.diff(np.sort(np.where(failing, generator.random((units, 64)), 1.0)), prepend=0)
            events, site = np.where(failing, jaxrel.FAILURE, jaxrel.END), np.arange(units) % 2
            log = jaxrel.Events.from_gaps(gaps, counts + 1, events=events, columns={"site": site})
            row = jaxrel.fit(jaxrel.PowerLaw(), log, covariates="site", effect="hazard").effects().row(0, named=True)
            held.append(row["lower"] <= 1 <= row["upper"])
        figure(f"{units} units, spread {spread}: 95% bounds hold", 100 * np.mean(held), "%", at_least=91)


if __name__ == "__main__":
    run(speed, snapshots, accelerated, season, unlike_units)
