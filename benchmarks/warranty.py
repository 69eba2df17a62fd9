"""Warranty claims: a fit's speed; and, for `make calibration`, how often its answers hold on NumPy's claims."""

import claims
import fleets
import numpy as np
import polars as pl
from harness import figure, in_own_process, run, timed
from scipy import optimize, signal, special

import jaxrel
from jaxrel import Exponential, LogNormal, Warranty, Weibull

TODAY, HORIZON = 1000, 365
COVER = {"warranty": claims.COVER, "mileage_limit": claims.MILEAGE_LIMIT}


def _in_scipy(frame: pl.DataFrame, tallied: bool) -> tuple[float, np.ndarray]:
    """The maximum of the same likelihood, by vehicle or from tallies by day; and errors from a numerical Hessian."""
    days = frame.select(pl.col("produced", "sold", "failed_on", "reported").cast(pl.Int32).fill_null(-1)).to_numpy().T
    (made, sold, failed, reported), today = days, (claims.FIRST + TODAY).astype(int)
    claimed, known, edges = failed >= 0, sold >= 0, np.arange(TODAY + 1) + 0.5
    places = [(sold - made)[known], (failed - sold)[claimed], (reported - failed)[claimed]]
    places += [(today - sold)[known & ~claimed], (today - made)[~known]]
    tallies = [np.bincount(each, minlength=TODAY + 1) for each in places] if tallied else []

    def loss(x: np.ndarray) -> float:
        lag, delay = (special.ndtr((np.log(edges) - mu) / np.exp(spread)) for mu, spread in x[2:6].reshape(2, 2))
        life = -np.expm1(-((np.minimum(edges, claims.COVER + 0.5) / np.exp(x[1])) ** np.exp(x[0])))
        chances, share = [np.diff(each, prepend=0) for each in (lag, life, delay)], special.expit(x[6])
        from_sale = signal.fftconvolve(life, chances[2])[: TODAY + 1]
        from_production = signal.fftconvolve(from_sale, chances[0])[: TODAY + 1]
        chances += [share * (1 - from_sale), (1 - share) * (1 - from_production) + share * (1 - lag)]
        logs = np.log(np.maximum(chances, 1e-300))
        total = (
            np.sum(logs * tallies) if tallied else sum(each[at].sum() for each, at in zip(logs, places, strict=True))
        )
        return -total / len(made)

    start = np.array(
        [0, 8, *np.ravel([(each.mean(), np.log(each.std())) for each in (np.log(places[n] + 0.5) for n in (0, 2))]), 0]
    )
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-8})
    steps = 1e-4 * np.eye(len(start))
    hessian = [
        [
            loss(best.x + a + b) - loss(best.x + a - b) - loss(best.x - a + b) + loss(best.x - a - b) if n <= m else 0
            for m, b in enumerate(steps)
        ]
        for n, a in enumerate(steps)
    ]
    information = (hessian + np.triu(hessian, 1).T) * len(made) / 4e-8
    return -best.fun * len(made), np.sqrt(np.diag(np.linalg.inv(information)))


def of_vehicles(count: int) -> dict:
    frame = claims.vehicles(0, count, days=TODAY, scrapped=1e9).export(TODAY).drop("km", "paid")
    reading, data = timed(lambda: jaxrel.read_lifetimes(frame, end=claims.day(TODAY), warranty=claims.COVER))
    model = Warranty(Weibull(), LogNormal(), LogNormal())

    def ours(**options: int) -> jaxrel.Fit:
        fit = jaxrel.fit(model, data, **options)
        assert fit.stderr
        return fit

    first, (seconds, fit) = timed(ours)[0], timed(ours, 3)
    found = {"first": first, "seconds": seconds, "reading": reading, "terms": len(fit._fitted.data.terms.table)}
    for tallied in (False, True):
        theirs, (loglik, errors) = timed(lambda: _in_scipy(frame, tallied), 1 + 2 * tallied)  # noqa: B023
        assert abs(errors[0] * fit.params["shape"] / fit.stderr["shape"] - 1) < 0.01
        found[f"scipy {tallied}"] = theirs, fit.loglik - loglik
    return found


def speed() -> None:
    """vehicles with daily dates, from a table in memory to estimates with their errors, once compiled"""
    small, large = (in_own_process(of_vehicles, count) for count in (100_000, 1_000_000))
    figure(
        "a million vehicles",
        large["seconds"],
        f"s ({large['first']:.1f} s with compilation; reading {large['reading']:.1f} s)",
    )
    figure("memory", large["gb"], "GB", at_most=2)
    for tallied, name in ((False, "SciPy, vehicle by vehicle"), (True, "SciPy, from tallies made by hand")):
        seconds, ahead = large[f"scipy {tallied}"]
        figure(name, seconds, f"s, and {ahead:.2g} lower in log-likelihood")
        figure("  ratio", seconds / large["seconds"], at_least=None if tallied else 10)
    figure("terms in a step, over those of 100,000 vehicles", large["terms"] / small["terms"], at_most=2)


def _as_lots(frame: pl.DataFrame) -> dict:
    lots = frame.group_by(month=pl.col("produced").dt.strftime("%Y-%m")).len("built")
    return {"source": frame.drop_nulls("reported"), "lots": lots}


def _share_claimed(model: Warranty) -> float:
    return model.share_claimed()


def _hold(name: str, samples: int, as_lots: bool = False, **truth: float) -> None:
    """All four waits act at once. Only the retirement is given, and the usage where life is in mileage."""
    by_mileage, held = truth.get("by_mileage"), []
    usage, scale = (LogNormal(np.log(45), 0.5), "mileage") if by_mileage else (LogNormal(), "age")
    model = Warranty(Weibull(), LogNormal(), LogNormal(), Weibull(2, 2500), usage, wears_by=scale)
    claimed = np.mean([np.isfinite(claims.vehicles(10_000 + n, 2_000_000, **truth).failed).mean() for n in range(5)])
    for seed in range(samples):
        fleet = claims.vehicles(seed, **truth)
        source = _as_lots(fleet.export(800)) if as_lots else {"source": fleet.export(800)}
        fit = jaxrel.fit(model, jaxrel.read_lifetimes(**source, end=claims.day(800), cost="paid", **COVER))
        ahead, coming = fit.forecast(HORIZON, refits=200, seed=seed), fleet.coming(800, HORIZON)
        pairs = [(fit.reliability(claims.COVER * (45 if by_mileage else 1)), np.exp(-((claims.COVER / 4000) ** 1.5)))]
        pairs += [(fit.interval(_share_claimed, link="log"), claimed), ((0, ahead.lower, ahead.upper), coming.sum())]
        pairs += [(ahead.already_failed, np.sum(coming & (fleet.failed < 801)))]
        pairs += [((0, 0, ahead.reserve(0.9)), fleet.cost[coming].sum())]
        held.append([*(lower <= value <= upper for (_, lower, upper), value in pairs), fit.failures / 100])
    *shares, failures = 100 * np.mean(held, axis=0)
    print(f"{name}: {samples} samples, with {failures:.0f} claims so far")
    for what, share in zip(
        ("95% bounds on the share failed within the cover", "and on the share claimed"), shares, strict=False
    ):
        figure(f"  {what}", share, "%", at_least=92, at_most=98)
    for what, share in zip(
        ("90% forecast", "its part that has already failed", "90% reserve"), shares[2:], strict=True
    ):
        figure(f"  {what}", share, "%", at_least=86, at_most=95)


def coverage() -> None:
    """20,000 vehicles with a sales lag, a reporting delay, retirement, and cover by age and by mileage"""
    _hold("a row for each vehicle; 30% of sales registered", 300)
    _hold("claims, with monthly production", 300, as_lots=True)


def other_records() -> None:
    """the same, with every sale on record; and with a life in mileage"""
    _hold("every sale on record", 300, registered=1.0)
    _hold("a life in mileage", 300, by_mileage=True)


def seasons() -> None:
    """the same, but half as many fail in the mildest season as in the worst; the next quarter"""
    model, held = Warranty(Weibull(), LogNormal(), LogNormal(), Weibull(2, 2500), LogNormal()), []
    for seed in range(200):
        fleet = claims.vehicles(seed, 60_000, swing=0.5)
        fit = jaxrel.fit(model, jaxrel.read_lifetimes(fleet.export(800), end=claims.day(800), **COVER))
        ahead = fit.forecast(90, refits=200, seed=seed)
        held.append(ahead.lower <= fleet.coming(800, 90).sum() <= ahead.upper)
    figure("90% forecast", 100 * np.mean(held), "%")


def lagged() -> None:
    """charts with a constant hazard, analysed without their lags and with them"""
    found, lags = [], {"sales_lag": Exponential(0.5), "reporting_delay": Exponential(1.0)}
    for seed in range(100):
        data, months = jaxrel.read_lifetimes(fleets.lagged_chart(seed), layout="nevada"), fleets.lagged_claims(seed)
        count = np.sum(np.isin(months + np.arange(18)[:, None], np.arange(19, 31)))
        blind, told = jaxrel.analyze(data), jaxrel.analyze(data, horizon=12, **lags)
        wear = [each.findings[0].answer in ("Yes.", "Probably.", "Perhaps.") for each in (blind, told)]
        found.append([*wear, told.forecast.lower <= count <= told.forecast.upper, told.forecast.expected, count])
    blind, told, held, expected, count = np.mean(found, axis=0)
    figure("false wear, without the lags", 100 * blind, "%", at_most=10)
    figure("false wear, with them", 100 * told, "%", at_most=10)
    figure("the forecast over the count", expected / count, f"({expected:,.0f} for {count:,.0f})", 0.97, 1.03)
    figure("its 90% range holds", 100 * held, "%", at_least=86)


def alarms() -> None:
    """27 monthly lots of 2,000 vehicles, of which 6% are claimed; in half the fleets, one lot fails twice as often"""
    false, months = [], []
    chosen = pl.col("produced").dt.strftime("%Y-%m") == "2022-12"
    for seed in range(300):
        good, bad = (claims.vehicles(seed + n, 60_000, scale=4000 / 2 ** (n / 1500)).export(800) for n in (0, 1000))
        frames = good, pl.concat([good.filter(~chosen), bad.filter(chosen)])
        alike, unlike = (jaxrel.early_warning(jaxrel.read_lifetimes(each, end=claims.day(800))) for each in frames)
        false.append(alike["alarm"].any())
        months.append(unlike["months"].fill_null(99)[11])
    figure("fleets with any false alarm", 100 * np.mean(false), "%", at_most=5)
    figure(
        "bad lots found within 14 months", 100 * np.mean(np.less(months, 99)), f"%; the median is {np.median(months):g}"
    )


if __name__ == "__main__":
    run(speed, coverage, other_records, seasons, lagged, alarms)
