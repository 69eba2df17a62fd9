"""The warranty's likelihood, against sums written out with SciPy, and against the models that it contains."""

import claims
import fleets
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxrel
from jaxrel import CompetingModes, Exponential, InputError, LogNormal, Regression, UnderReporting, Warranty, Weibull

TODAY = 60
LIFE, LAG, DELAY = stats.weibull_min(1.4, scale=50), stats.lognorm(0.6, scale=8), stats.expon(scale=4)
LAGS = {"sales_lag": LogNormal(np.log(8), 0.6), "reporting_delay": Exponential(0.25)}
N = None
# Days of production, sale, failure and report: every way in which some can be blank.
ROWS = [(0, 5, 20, 23), (3, 9, 30, N), (1, 4, N, 19), (2, N, 25, 31), (7, N, 40, N), (4, N, N, 44), (0, 6, 6, 6)]
ROWS += [(5, N, N, N), (20, N, N, N), (N, 12, 33, 34), (N, 15, N, N)]


def records(rows, **more):
    names = ("produced", "sold", "failed_on", "reported")
    dates = [[None if each is None else claims.day(each) for each in row] for row in rows]
    return pl.DataFrame(dates, dict.fromkeys(names, pl.String), orient="row").with_columns(**more)


def read(frame, **options):
    return jaxrel.read_lifetimes(frame, end=claims.day(TODAY), **options)


def whole_days(cdf):
    return np.diff(cdf(np.arange(TODAY + 1) + 0.5), prepend=0)


def enumerated(row, life, registered=0.0):
    """The sum over every lag, life and delay that agrees with a row."""
    made, sold, failed, reported = row
    lag, age, delay = np.indices((TODAY + 1,) * 3)
    lags = np.eye(TODAY + 1)[0] if made is None else whole_days(LAG.cdf)
    chances, start = lags[lag] * life[age] * whole_days(DELAY.cdf)[delay], sold if made is None else made
    agrees = start + lag + age + delay <= TODAY
    for known, day in zip(row[1:], start + np.cumsum([lag, age, delay], axis=0), strict=True):
        agrees &= known is None or day == known
    if failed is not None or reported is not None:
        return chances[agrees].sum()
    if sold is not None:
        return (lags[sold - start] - chances[agrees].sum()) * (1 if made is None or not registered else registered)
    return (1 - registered) * (1 - chances[agrees].sum()) + registered * LAG.sf(TODAY - made + 0.5)


def test_every_pattern_of_blanks_with_cover_retirement_and_dead_units(x64):
    days = np.arange(TODAY + 1)
    life = 0.97 * whole_days(LIFE.cdf) * (days <= 30) * np.exp(-np.maximum(days, 0.25) / 90) + 0.03 * (days == 0)
    model = Warranty(Weibull(1.4, 50), **LAGS, retirement=Exponential(1 / 90), dead_on_arrival=0.03)
    found = model.unit_log_likelihood(read(records(ROWS), warranty=30))
    assert_allclose(np.exp(found), [enumerated(row, life) for row in ROWS], rtol=1e-9)


def test_a_blank_sale_of_a_young_unit_may_be_still_to_come(x64):
    rows = [*ROWS, (10, 22, N, N), (55, N, N, N)]
    model, data = Warranty(Weibull(1.4, 50), **LAGS).meet(read(records(rows)))
    found = model.holding(registered=0.4).unit_log_likelihood(data)
    assert_allclose(np.exp(found), [enumerated(row, whole_days(LIFE.cdf), 0.4) for row in rows], rtol=1e-9)


def test_modes_covariates_and_under_reporting(x64):
    causes, load = ["a", "b", "a", None, "b", "a", "b", *[None] * 2, "a", None], np.arange(len(ROWS)) % 2 * 1.0
    data = read(records(ROWS, cause=pl.Series(causes), load=load))
    modes, edges = (stats.weibull_min(1.4, scale=50), stats.expon(scale=80)), np.append(0, np.arange(TODAY + 1) + 0.5)

    def life(cause, stretch):
        def density(t):
            hazards = [law.pdf(t) / law.sf(t) for law, name in zip(modes, "ab", strict=True) if cause in (name, None)]
            return sum(hazards) * modes[0].sf(t) * modes[1].sf(t)

        return np.array([integrate.quad(density, *edges[n : n + 2] / stretch)[0] for n in range(TODAY + 1)])

    model = Warranty(Regression(CompetingModes(Weibull([1.4, 1], [50, 80])), "load", [0.5]), **LAGS)
    lives = {key: life(key[0], np.exp(0.5 * (key[1] - load.mean()))) for key in set(zip(causes, load, strict=True))}
    expected = [enumerated(row, lives[cause, own]) for row, cause, own in zip(ROWS, causes, load, strict=True)]
    assert_allclose(np.exp(model.unit_log_likelihood(data)), expected, rtol=1e-5)

    found = Warranty(UnderReporting(Weibull(1.4, 50), 0.6, causes=1), **LAGS).unit_log_likelihood(data)
    assert_allclose(np.exp(found), [enumerated(row, 0.6 * whole_days(LIFE.cdf)) for row in ROWS], rtol=1e-9)
    on_hazard = Warranty(Regression(Weibull(1.4, 50), "load", [-0.7], effect="hazard"), **LAGS)
    on_time = Warranty(Regression(Weibull(1.4, 50), "load", [0.5]), **LAGS)
    assert on_hazard.log_likelihood(data) == pytest.approx(float(on_time.log_likelihood(data)), rel=1e-10)


@pytest.mark.parametrize("wears_by", ["age", "mileage"])
def test_a_cover_in_two_dimensions_against_integration_over_the_owners(x64, wears_by):
    rows, usage = [(N, 0, 20, N), (N, 0, N, N), (N, 35, N, N)], stats.lognorm(0.5, scale=2)
    data = read(records(rows, km=pl.Series([47.0, None, None])), mileage="km", warranty=50, mileage_limit=70)
    pace = (lambda rate: rate) if wears_by == "mileage" else np.ones_like

    def claimed_by(age):
        share = integrate.quad(lambda u: usage.pdf(u) * LIFE.cdf(pace(u) * min(age, 70 / u)), 0, 40, points=[70 / age])
        return share[0]

    def joint(t):
        return usage.pdf(47 / t) / t * LIFE.pdf(pace(47 / t) * t) * pace(47 / t)

    model = Warranty(Weibull(1.4, 50), usage=LogNormal(np.log(2), 0.5), wears_by=wears_by)
    expected = [integrate.quad(joint, 19.5, 20.5)[0], 1 - claimed_by(50.5), 1 - claimed_by(25.5)]
    assert_allclose(np.exp(model.unit_log_likelihood(data)), expected, rtol=5e-4)
    assert model.meet(data)[0].share_claimed() == pytest.approx(claimed_by(50.5), rel=5e-4)


def test_a_charts_grid_against_the_closed_form_of_exponential_waits(x64):
    data, rates = jaxrel.read_lifetimes(fleets.lagged_chart(0), layout="nevada"), np.array([1 / 400, 1 / 2, 1.0])
    weights = [np.prod(np.delete(rates, n) / (np.delete(rates, n) - rates[n])) for n in range(3)]
    lower, upper = (np.exp(-np.outer(each, rates)) @ weights for each in (data.time, data.upper))
    found = Warranty(*map(Exponential, rates)).unit_log_likelihood(data) / data.counts
    assert_allclose(np.exp(found), np.where(data.failed, lower - upper, lower), rtol=1e-3)


class NowOrNever(jaxrel.Law):
    now: float = jaxrel.parameter("probability")

    def cumulative_hazard(self, t):
        return 0 * t - jnp.log1p(-self.now)


def test_it_contains_the_plain_law_and_under_reporting():
    lives = Weibull(2, 10).simulate(0, parts=300, until=12, entry=np.linspace(0, 3, 300))
    plain, without_lags = jaxrel.fit(Weibull(), lives), jaxrel.fit(Warranty(), lives)
    assert without_lags.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert_allclose(without_lags.stderr["shape"], plain.stderr["shape"], rtol=1e-4)
    seen = UnderReporting(Weibull(3, 6), 0.5).simulate(0, parts=500, until=12)
    upper = np.where(seen.failed, np.ceil(seen.time), np.inf)
    counted = jaxrel.Lifetimes.from_intervals(np.where(seen.failed, upper - 1, 12), upper)
    hidden, delayed = jaxrel.fit(UnderReporting(), counted), jaxrel.fit(Warranty(reporting_delay=NowOrNever()), counted)
    assert delayed.loglik == pytest.approx(hidden.loglik, abs=1e-7)
    assert delayed.params["reporting_delay.now"] == pytest.approx(hidden.params["reporting"], rel=1e-4)


def test_the_reference_vehicles(reference):
    data = jaxrel.read_lifetimes(reference("vehicle_warranty"), end="2015-12-31")
    fit = jaxrel.fit(Warranty(Weibull(), LogNormal(), LogNormal()), data)
    expected = {"shape": 2.094058, "scale": 1912.632, "sales_lag.mu": 3.589020, "sales_lag.sigma": 0.723700}
    expected |= {"reporting_delay.mu": 0.918899, "reporting_delay.sigma": 1.190995, "dead_on_arrival": 0}
    assert fit.params == pytest.approx(expected, rel=1e-5) and fit.loglik == pytest.approx(-15573.433910, abs=1e-4)
    assert_allclose([*jaxrel.fit(Weibull(), data).params.values()], [1.832530, 2492.539], rtol=1e-6)


def test_the_terms_do_not_grow_with_the_units(x64):
    model, frame = Warranty(Weibull(1.4, 50), **LAGS), records(ROWS)
    (_, few), (_, many) = model.meet(read(frame)), model.meet(read(pl.concat([frame] * 500)))
    assert few.terms.table.shape == many.terms.table.shape
    assert model.log_likelihood(many) == pytest.approx(500 * model.log_likelihood(few))
    assert model.log_likelihood(few, np.full(len(ROWS), 500)) == pytest.approx(model.log_likelihood(many))


def test_slopes_under_jit(x64):
    data = read(records(ROWS), warranty=30)

    @jax.jit
    def loglik(x):
        return Warranty(Weibull(x[0], 50.0), LogNormal(x[1], 0.6), Exponential(x[2])).log_likelihood(data)

    x, steps = np.array([1.4, 2.0, 0.25]), 1e-6 * np.eye(3)
    assert_allclose(jax.grad(loglik)(x), [(loglik(x + h) - loglik(x - h)) / 2e-6 for h in steps], rtol=1e-5)


def test_simulated_claims_follow_the_chances():
    model = Warranty(Weibull(1.4, 50), **LAGS, retirement=Exponential(1 / 90), dead_on_arrival=0.03)
    drawn = model.simulate(0, parts=40_000, until=45)
    with jax.enable_x64(True):
        silent = np.exp(model.log_likelihood(jaxrel.Lifetimes([45.0], False)))
    assert np.mean(~drawn.failed) == pytest.approx(silent, abs=3.5 * 0.5 / 200)


@pytest.mark.slow
def test_groups_and_the_pure_level_agree_with_single_fits(x64):
    frame = claims.vehicles(0, 8000, scale=2000).export(800).with_columns(plant=pl.int_range(pl.len()) % 2)
    model, options = Warranty(Weibull(), LogNormal(), LogNormal()), {"end": claims.day(800), "warranty": 730}
    fits = jaxrel.fit(model, jaxrel.read_lifetimes(frame, **options), by="plant")
    own = jaxrel.read_lifetimes(frame, where={"plant": 1}, **options)
    assert fits["1"].loglik == pytest.approx(jaxrel.fit(model, own).loglik, abs=1e-6)
    assert jaxrel.estimate(model, own).loglik == pytest.approx(fits["1"].loglik, abs=1e-6)
    assert fits.forecast(100).expected[fits.groups.index("1")] == pytest.approx(fits["1"].forecast(100).expected)
    effects = jaxrel.fit(model, jaxrel.read_lifetimes(frame, **options), covariates="plant").effects()
    assert effects["lower"][0] < 1 < effects["upper"][0]


def test_bad_models():
    with pytest.raises(InputError, match="sales_lag must be a law"):
        Warranty(sales_lag=2.0)
    with pytest.raises(InputError, match="needs the law of the owners' usage"):
        Warranty(wears_by="mileage")
    with pytest.raises(InputError, match="row 4: the claim lies past the cover"):
        Warranty(reporting_delay=Exponential(1.0)).meet(read(records(ROWS), warranty=30))
    with pytest.raises(InputError, match="different records"):
        jaxrel.compare([Weibull(), Warranty(**LAGS)], read(records(ROWS)))


def test_a_chart_with_the_months_of_shipping_counts_from_their_middles():
    generator, months = np.random.default_rng(0), np.arange(24)
    waits = (
        generator.random((24, 100_000))
        + generator.gamma(2, 1.5, (24, 100_000))
        + generator.exponential(300, (24, 100_000))
    )
    counts = np.array([np.bincount(n + each.astype(int), minlength=24)[:24] for n, each in enumerate(waits)], float)
    names = (np.datetime64("2022-01") + months).astype(str)
    cells = dict(zip(names.tolist(), np.where(months >= months[:, None], counts, np.nan).T, strict=True))
    data = jaxrel.read_lifetimes(
        pl.DataFrame({"lot": names, "shipped": 100_000} | cells).fill_nan(None), layout="nevada"
    )
    fit = jaxrel.fit(Warranty(Weibull(), jaxrel.Gamma(2, 1.5)), data)
    assert abs(fit.params["shape"] - 1) < 3 * fit.stderr["shape"] < 0.03
    coming = np.sum((waits + months[:, None] >= 24) & (waits + months[:, None] < 27))
    assert fit.forecast(3).expected == pytest.approx(coming, rel=0.025)


@pytest.mark.parametrize("law", [stats.lognorm(0.8, scale=9), stats.gamma(2, scale=6), stats.weibull_min(3, scale=12)])
def test_auto_takes_the_family_of_the_delays(law):
    generator = np.random.default_rng(0)
    failed = generator.integers(0, TODAY, 3000)
    reported = failed + np.round(law.rvs(3000, random_state=generator)).astype(int)
    data = read(records([(N, 0, int(one), int(other)) for one, other in zip(failed, reported, strict=True)]))
    assert Warranty(reporting_delay="auto").meet(data)[0].reporting_delay.name[:5] == law.dist.name[:5]
