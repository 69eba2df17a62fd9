"""Forecasts: their speed and memory; and, for `make calibration`, how often their ranges hold on simulated data."""

import warnings

import numpy as np
from harness import figure, in_own_process, run, timed
from scipy import stats
from start_up import REFERENCE

import jaxrel
from jaxrel import BrownProschan, Exponential, Frailty, MarkovSwitching, PowerLaw, UnderReporting, Weibull

REFITS, COMPARED = 2000, 100
WORKING_PM = BrownProschan(Weibull(2.5, 120), 0.6)


def cages() -> None:
    """the bearing cages' next 300 hours, from 2,000 refits"""
    import surpyval

    if not (REFERENCE / "bearing_cage.csv").exists():
        return print("skipped: the reference data are absent; set JAXREL_REFERENCE_DATA")
    parts = jaxrel.read_lifetimes(REFERENCE / "bearing_cage.csv")
    ages, counts, generator = parts.time[~parts.failed], parts.counts[~parts.failed], np.random.default_rng(0)

    def peer(refits: int) -> float:
        """The same bootstrap, given each part's censoring age, and with survivors counted."""
        first, means = surpyval.Weibull.fit(parts.time, 1 - parts.failed, parts.counts.astype(int)), []
        while len(means) < refits:
            life = first.alpha * generator.weibull(first.beta, len(until))
            rows, count = np.unique([np.minimum(life, until), life > until], axis=1, return_counts=True)
            if np.sum(rows[1] == 0) > 1:
                law = surpyval.Weibull.fit(rows[0], rows[1].astype(int), count, init=first.params)
                means.append(counts @ (1 - law.sf(ages + 300) / law.sf(ages)))
        return np.argmax(stats.poisson.cdf(np.arange(200)[:, None], means).mean(axis=1) >= 0.95)

    def ours() -> float:
        return jaxrel.fit(Weibull(), parts).forecast(300, refits=REFITS).stock(0.95)

    until = np.minimum(Weibull().design_like(parts).until, parts.time.max())
    with warnings.catch_warnings(action="ignore"):
        peer(1)
        theirs, their_stock = timed(lambda: peer(COMPARED))
    first, (seconds, stock) = timed(ours)[0], timed(ours, 3)
    figure(f"SurPyval, from {COMPARED} refits", theirs * REFITS / COMPARED, f"s (a stock of {their_stock})")
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation)")
    figure("ratio", theirs * REFITS / COMPARED / seconds, at_least=50)
    return figure("the 95% stock", stock, at_least=11, at_most=13)


def fleet_forecast(units: int) -> dict:
    def work(fit: jaxrel.Fit) -> tuple:
        ahead = fit.forecast(100, pm_times=[0])
        return ahead.expected, ahead.lower, ahead.upper, ahead.units

    fit = jaxrel.fit(BrownProschan(), WORKING_PM.simulate(0, units=units, pm_times=[100, 200, 300], until=400))
    assert fit.stderr
    seconds, (*counts, _) = timed(lambda: work(fit), 2)
    return {"seconds": seconds, "counts": counts, "peer": _in_numba(fit)}


def _in_numba(fit: jaxrel.Fit) -> tuple[float, ...]:
    """Seconds, mean and range, from as many futures: 128 draws of the parameters, and 32 at the estimates."""
    from compiled_peers import renewal_forecast

    rows, generator = fit.data.to_frame(), np.random.default_rng(0)
    failed, estimates = (rows["event"] == "failure").to_numpy(), np.array([*fit.params.values()][:3])
    log = rows["time"].to_numpy()[failed], np.append(0, failed.cumsum())[fit.data.offsets], np.arange(5) * 100.0
    draws = np.vstack([generator.multivariate_normal(estimates, fit.covariance[:3, :3], 128), [estimates] * 32])
    renewal_forecast(*log, 100.0, draws[:1])
    seconds, means = timed(lambda: renewal_forecast(*log, 100.0, draws), 2)
    return seconds, means[128:].mean(), *np.quantile(generator.poisson(means[:128]), [0.05, 0.95])


def fleet() -> None:
    """a Brown-Proschan forecast with its table of units, once compiled; the memory is that of the fit too"""
    small, large = (in_own_process(fleet_forecast, units) for units in (10_000, 100_000))
    figure("100,000 units", large["gb"], f"GB, {large['seconds']:.0f} s, {np.round(large['counts'])}", at_most=2)
    seconds, *theirs = large["peer"]
    figure("Numba on every core, without the table", seconds, f"s, {np.round(theirs)}")
    figure("ratio", seconds / large["seconds"], at_least=0.9)
    figure("relative difference of the means", abs(theirs[0] / large["counts"][0] - 1), at_most=1e-3)
    figure("time over that of 10,000", large["seconds"] / small["seconds"], at_most=12)


def _hold(name: str, truth: jaxrel.Model, horizon: float, samples: int, method: str = "auto", **design: object) -> None:
    """Each sample is simulated past the horizon, and back-tested."""
    held: dict[str, list] = {method: [], "none": []}
    for seed in range(samples):
        fit = jaxrel.fit(truth.freed(), truth.simulate(seed, **design))
        for way, outcomes in held.items():
            found = fit.backtest(horizon, uncertainty=way, refits=200, seed=seed)
            lower, stock, upper = map(found.forecast.stock, (0.05, 0.9, 0.95))
            if np.isnan(stock):
                break
            outcomes.append((lower <= found.actual <= upper, found.actual <= stock, found.forecast.fit.failures))
    (*ours, failures), known = (np.mean(each, axis=0) * [100, 100, 1] for each in held.values())
    print(f"{name}: {failures:.0f} failures so far; {samples - len(held[method])} of {samples} had too little data")
    for what, share, plain in zip(("90% range holds", "90% stock suffices"), ours, known, strict=False):
        figure(f"  {what}", share, f"% ({plain:.0f}% with the estimates taken as known)", at_least=87, at_most=95)


def parts() -> None:
    """400 Weibull parts with about 5, 15 and 50 failures; the normal law at its threshold"""
    law = Weibull(2, 100)
    for failures in (5, 15, 50):
        now, end = law.quantile(np.array([failures, failures + 40]) / 400)
        _hold("Weibull", law, end - now, 1000, parts=400, until=end)
    now, end = law.quantile([0.05, 0.15])
    _hold("Weibull, normal law", law, end - now, 500, "normal", parts=4000, until=end)


def unreported() -> None:
    """600 parts, half of whose failures are reported"""
    _hold("under-reporting", UnderReporting(Weibull(3, 100), 0.5), 30, 400, parts=600, until=130)


def units() -> None:
    """small fleets of repairable units"""
    two_causes = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])
    calendar = {"pm_times": list(range(100, 1000, 100)), "until": 1000}
    _hold("frailty", Frailty(PowerLaw(1.5, 200), 0.5), 400, 300, units=12, until=1000)
    _hold("Brown-Proschan", WORKING_PM, 450, 300, units=12, **calendar)
    _hold("virtual age", jaxrel.VirtualAge(Weibull(3, 120), 0.3, 0.6), 450, 300, units=30, **calendar)
    _hold("Markov switching", two_causes, 450, 300, units=12, until=1000)


if __name__ == "__main__":
    run(cages, fleet, parts, unreported, units)
