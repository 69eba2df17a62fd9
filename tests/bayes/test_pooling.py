"""Partial pooling against SciPy's integrals, and the reference values."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import jaxrel
from jaxrel import InputError, Lifetimes, Weibull, fit
from jaxrel.report.fits import fit_page


def table(seed=0, groups=12, parts=15, spread=0.5):
    generator = np.random.default_rng(seed)
    life = (1000 * np.exp(generator.normal(0, spread, (groups, 1))) * generator.weibull(2.0, (groups, parts))).ravel()
    sites = np.repeat([f"s{n}" for n in range(groups)], parts)
    return pl.DataFrame({"time": np.minimum(life, 450), "failed": life < 450, "site": sites})


def lives(frame):
    return Lifetimes(frame["time"].to_numpy(), frame["failed"].to_numpy(), columns={"site": frame["site"].to_numpy()})


LOGS = np.linspace(3, 13, 1001)


def logliks(frame, shape):
    """For each group, at each of the log scales."""
    t, failed = (frame[name].to_numpy().reshape(frame["site"].n_unique(), -1, 1) for name in ("time", "failed"))
    power = shape * (np.log(t) - LOGS)
    return np.sum(failed * (np.log(shape / t) + power) - np.exp(power), axis=1)


def joint(frame, shape, mean, spread):
    return logliks(frame, shape) + stats.norm.logpdf(LOGS, mean, spread) + np.log(LOGS[1] - LOGS[0])


@pytest.fixture(scope="module")
def pooled():
    return fit(Weibull(), lives(table()), by="site", pool="scale")


def test_the_maximum_and_the_shrunken_estimates_agree_with_a_grid(pooled):
    def loss(x):
        return -special.logsumexp(joint(table(), np.exp(x[0]), x[1], np.exp(x[2])), axis=1).sum()

    best = optimize.minimize(loss, [0.5, 7, -1], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    assert pooled.loglik.sum() == pytest.approx(-best.fun, abs=1e-5) and pooled.df.sum() == pytest.approx(3)
    found = np.log([*pooled.fleet()["estimate"], pooled.spread["scale"]])
    np.testing.assert_allclose(found, best.x, atol=1e-3)
    weights = special.softmax(joint(table(), np.exp(best.x[0]), best.x[1], np.exp(best.x[2])), axis=1)
    np.testing.assert_allclose(np.log(pooled.params["scale"]), weights @ LOGS, atol=1e-3)
    assert (pooled.failures == 0).any() and set(pooled.status) == {"converged"}


def test_bounds_agree_with_the_whole_hierarchical_posterior(pooled):
    """On a grid over the fleet's three numbers, with the same weak priors."""
    centre, frame = np.log(pooled.fleet()["estimate"].to_numpy()), table()
    means, spreads = np.linspace(6, 8.5, 41)[:, None], np.linspace(0.03, 2, 50)
    normal = stats.norm.pdf(LOGS, means[..., None], spreads[:, None]).reshape(-1, len(LOGS))
    prior = (stats.norm.pdf(means, centre[1], 5) * stats.norm.pdf(spreads, 0, 2)).reshape(-1)
    own, new = 0.0, 0.0
    for shape in np.geomspace(0.9, 4, 41):
        each = np.exp(logliks(frame, shape) + 25)
        marginal = normal @ each.T
        weight = prior * marginal.prod(axis=1) * stats.norm.pdf(np.log(shape), centre[0], 5)
        own, new = own + each * ((weight[:, None] / marginal).T @ normal), new + weight @ normal
    for draws, density in [*zip(pooled.draws["scale"], own, strict=True), (pooled.new_group().draws["scale"], new)]:
        shares = np.interp(np.log(np.quantile(draws, [0.05, 0.5, 0.95])), LOGS, np.cumsum(density) / density.sum())
        np.testing.assert_allclose(shares, [0.05, 0.5, 0.95], atol=0.045)


@pytest.mark.slow
def test_the_drives_agree_with_the_reference(reference):
    found = fit(Weibull(), jaxrel.read_lifetimes(reference("backblaze_drives")), by="model", pool="scale")
    shape, scale = found.fleet()["estimate"]
    own = [np.log(found[name].params["scale"]) for name in ("ST3000DM001", "HGST HDS5C4040ALE630")]
    expected = [1.281477, 11.332555, 1.058345, -58173.988446, 10.41562, 11.34732]
    np.testing.assert_allclose(
        [shape, np.log(scale), found.spread["scale"], found.loglik.sum(), *own], expected, atol=1e-4
    )


def test_the_pumps_with_gamma_rates_agree_with_the_reference(reference):
    """At a constant rate the times of the failures do not matter, so they are spaced evenly."""
    _, counts, exposure = pl.read_csv(reference("pump_counts")).to_numpy().T
    log = jaxrel.Events.from_gaps([[t / n] * int(n) for n, t in zip(counts, exposure, strict=True)])
    found = fit(jaxrel.Frailty(jaxrel.PowerLaw(shape=1)), log)
    shape, scale = 1 / found.params["variance"], found.params["scale"]
    loglik = found.loglik + np.sum(counts * np.log(exposure) - special.gammaln(counts + 1))
    rates = found.factors().sort(pl.col("unit").cast(int))["factor"].to_numpy()[[0, 6, 9]] / scale
    np.testing.assert_allclose(
        [shape, shape * scale, loglik, *rates],
        [0.822269, 1.258954, -32.263067, 0.060916, 0.789902, 1.944148],
        atol=1e-4,
    )


def test_a_spread_of_zero_is_a_result():
    frame = pl.concat([table(groups=1, parts=15).with_columns(site=pl.lit(f"s{n}")) for n in range(12)])
    found, lumped = fit(Weibull(), lives(frame), by="site", pool="scale"), fit(Weibull(), lives(frame))
    assert (
        found.spread == {"scale": 0} and set(found.status) == {"converged"} and "estimated at zero" in found.summary()
    )
    np.testing.assert_allclose(found.params["scale"], lumped.params["scale"], rtol=1e-6)
    row, own, whole = found.fleet().row(1, named=True), found.b_life(10), lumped.b_life(10, method="wald")
    assert row["spread_lower"] == 0 < row["spread_upper"] and np.all(own.upper / own.lower > whole.upper / whole.lower)
    assert found.ranking()["chance_first"].max() < 0.13


def test_the_ranking_and_a_new_group(pooled):
    ranking, draws = pooled.ranking(), pooled.draws["b_life(10)"]
    first = np.bincount(draws.argmin(axis=0), minlength=12) / draws.shape[1]
    assert dict(ranking["group", "chance_first"].rows()) == pytest.approx(dict(zip(pooled.groups, first, strict=True)))
    assert ranking["estimate"].is_sorted() and (ranking["rank_lower"] <= ranking["rank"]).all()
    new = pooled.new_group()
    assert new.b_life(10).lower < np.median(pooled.b_life(10).lower) and "new group" in new.summary()
    assert jaxrel.best_interval(new, 1, 10).upper > jaxrel.best_interval(pooled["s1"], 1, 10).interval
    alone = jaxrel.System("part", {"part": new})
    assert alone.b_life(10).lower == pytest.approx(new.b_life(10).lower, rel=0.15) and "10% of" in alone.summary()
    with pytest.raises(InputError, match="no units yet"):
        new.forecast(10)
    with pytest.raises(InputError, match="share one shape"):
        pooled.ranking("shape")


def test_a_new_groups_own_data_update_the_fleets_law(pooled):
    others = fit(Weibull(), lives(table().filter(pl.col("site") != "s1")), by="site", pool="scale")
    found = jaxrel.posterior(Weibull(), lives(table().filter(site="s1")), others.new_group())
    np.testing.assert_allclose(found.b_life(10)[1:], pooled["s1"].b_life(10)[1:], rtol=0.12)


def test_one_bad_group_is_left_out(pooled):
    bad = table().head(15).with_columns(site=pl.lit("bad"), time=0.0, failed=True)
    found = fit(Weibull(), lives(pl.concat([table(), bad])), by="site", pool="scale")
    assert (
        found.status[-1] == "non_finite"
        and np.isnan(found.b_life(10).estimate[-1])
        and "left out" in found.notes[-1][0]
    )
    np.testing.assert_allclose(found.params["scale"][:-1], pooled.params["scale"], rtol=1e-4)


def test_it_is_saved_and_forecasts_every_group(pooled, tmp_path):
    pooled.save(tmp_path / "a.jaxrel")
    assert jaxrel.load(tmp_path / "a.jaxrel").summary() == pooled.summary()
    shape, scale = pooled.draws["shape"], pooled.draws["scale"]
    chance = np.mean(1 - np.exp((450 / scale) ** shape - (650 / scale) ** shape), axis=1)
    np.testing.assert_allclose(pooled.forecast(200).expected, chance * (15 - pooled.failures), rtol=0.01)


def test_bad_requests_are_named():
    data = lives(table())
    for how, said in [
        ({"pool": "scale"}, "needs by="),
        ({"by": "site", "pool": "mu"}, r"estimates \(shape, scale\), not 'mu'"),
        ({"by": "site", "pool": []}, "must name parameters"),
        ({"by": "site", "pool": "scale", "dtype": "float32"}, "dtype does not apply"),
    ]:
        with pytest.raises(InputError, match=said):
            fit(Weibull(), data, **how)
    none = fit(Weibull(), lives(table().with_columns(failed=False)), by="site", pool="scale")
    assert set(none.status) == {"too_little_data"} and "too few failures" in none.summary()


def test_the_command_line(cli, tmp_path, pooled):
    table().write_csv(file := tmp_path / "a.csv")
    record = json.loads(
        cli(
            "fit", "weibull", file, "--by", "site", "--pool", "scale", "--json", "--report", page := tmp_path / "a.html"
        ).out
    )
    assert record["fleet"][1]["spread"] == pytest.approx(pooled.spread["scale"]) and len(record["ranking"]) == 12
    assert "Alone and pooled" in page.read_text()


@pytest.mark.slow
def test_analyze_pools_thin_groups(pooled, tmp_path):
    found = jaxrel.analyze(lives(table()), by="site")
    assert found.findings[0].question == "How do the groups compare?" and "--pool scale" in found.findings[0].command
    np.testing.assert_allclose(found.pooled.params["scale"], pooled.params["scale"], rtol=1e-6)
    spared = found[pooled.groups[int(np.argmin(pooled.failures))]]
    assert "With 0 failures" in spared.summary() and spared.pooled.status == "converged"
    found.report(tmp_path / "a.html")
    assert "Alone and pooled" in (tmp_path / "a.html").read_text()


@pytest.mark.slow
def test_two_pooled_parameters_of_repairable_units_agree_with_a_grid():
    generator, gaps = np.random.default_rng(3), []
    for shape, scale in np.exp(generator.normal([0.5, 4.5], [0.35, 0.4], (25, 2))):
        ages = np.sort(300 * generator.random(generator.poisson((300 / scale) ** shape)) ** (1 / shape))
        gaps.append(np.diff([0, *ages, 300]))
    log = jaxrel.Events.from_gaps(gaps, events=[["failure"] * (len(each) - 1) + ["end"] for each in gaps])
    found = fit(jaxrel.PowerLaw(), log, by="unit", pool=["shape", "scale"])
    a, b = np.meshgrid(np.linspace(-2, 3, 300), np.linspace(1.5, 8, 400))

    def loglik(x):
        prior = stats.norm.logpdf(a, x[0], x[2]) + stats.norm.logpdf(b, x[1], x[3]) + np.log(5 / 299 * 6.5 / 399)
        each = [(len(t), np.log(t).sum()) for t in (np.cumsum(own)[:-1] for own in gaps)]
        mean = np.exp(np.exp(a) * (np.log(300) - b))
        return sum(special.logsumexp(prior + n * a + np.exp(a) * (s - n * b) - s - mean) for n, s in each)

    at = np.array([*np.log(found.fleet()["estimate"]), *found.spread.values()])
    assert found.loglik.sum() == pytest.approx(loglik(at), abs=0.02)
    assert all(loglik(at + step) < loglik(at) for step in 0.03 * np.vstack([np.eye(4), -np.eye(4)]))


@pytest.mark.slow
def test_the_chance_that_pms_work_can_be_pooled():
    truths = special.expit(np.random.default_rng(0).normal(0.5, 1.2, 15))
    logs = [
        jaxrel.BrownProschan(Weibull(3, 110), p).simulate(n, units=4, pm_times=np.arange(1, 6) * 100, until=600)
        for n, p in enumerate(truths)
    ]
    frame = pl.concat(
        log.to_frame().with_columns(pl.format("{}-{}", pl.lit(n), "unit").alias("unit"), crew=pl.lit(f"c{n}"))
        for n, log in enumerate(logs)
    )
    found = fit(jaxrel.BrownProschan(), jaxrel.read_events(frame), by="crew", pool="perfect_pm")
    lower, upper = found.confint()["perfect_pm"].T
    assert np.sum((lower < truths) & (truths < upper)) >= 13 and "By perfect_pm" in found.summary()


@pytest.mark.slow
def test_analyze_gives_a_thin_group_the_pooled_forecast_and_plan(pooled):
    found = jaxrel.analyze(lives(table()), by="site", horizon=100, planned_cost=1, failure_cost=100)
    name = pooled.groups[int(np.argmin(pooled.failures))]
    spared = found[name]
    draws = pooled[name].draws
    rise = (550 / draws["scale"]) ** draws["shape"] - (450 / draws["scale"]) ** draws["shape"]
    assert spared.forecast.expected == pytest.approx(15 * np.mean(-np.expm1(-rise)), rel=0.05)
    assert spared.plan.interval == pytest.approx(jaxrel.best_interval(pooled[name], 1, 100).interval, rel=1e-3)
    assert all(each.command == "" for each in found.findings if each.answer == "no estimate.")


def test_a_whole_pooled_fit_is_the_prior_of_a_new_group(pooled):
    new = Lifetimes([120.0, 300.0, 450.0], [True, True, False])
    with pytest.warns(UserWarning, match="a new group of that fleet"):
        whole = jaxrel.posterior(Weibull(), new, pooled)
    assert whole.params == jaxrel.posterior(Weibull(), new, pooled.new_group()).params


def test_a_group_without_failures_has_a_report(pooled, tmp_path):
    fit_page(pooled[pooled.groups[int(np.argmin(pooled.failures))]]).write(tmp_path / "a.html")
    assert "Reliability" in (tmp_path / "a.html").read_text()
