"""Terms, the two effects and covariates that change, against likelihoods written out in NumPy."""

import io
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrel
from jaxrel import (
    BrownProschan,
    Frailty,
    InputError,
    Lifetimes,
    LogNormal,
    PowerLaw,
    Regression,
    VirtualAge,
    Weibull,
    fit,
    read_events,
    read_lifetimes,
)

pytestmark = pytest.mark.usefixtures("x64")
EFFECTS = pytest.mark.parametrize("effect", ["time", "hazard"])

# ---- published fits


@pytest.mark.parametrize(
    ("name", "law", "term", "slope", "loglik", "use", "b10"),
    [
        ("device_a", LogNormal(), "arrhenius(celsius)", 0.627853, -321.702778, 10, (60535.7, 27854.5, 165721)),
        ("device_a", Weibull(), "arrhenius(celsius)", 0.633798, -323.618710, 10, (64128.2, 26039.8, 221954)),
        ("ic_device", LogNormal(), "arrhenius(celsius)", 0.826497, -88.357802, None, None),
        (
            "insulating_fluid",
            Weibull(),
            "inverse_power(kilovolts)",
            -17.869658,
            -160.820197,
            20,
            (8711.09, 993.923, 70277.5),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far outside")
def test_accelerated_tests(reference, name, law, term, slope, loglik, use, b10):
    found = fit(law, read_lifetimes(reference(name)), covariates=[term])
    assert_allclose([found.loglik, *found.params["coefficient"]], [loglik, slope], atol=2e-6)
    if use:
        assert_allclose(found.b_life(10, covariates={term[term.index("(") + 1 : -1]: use}), b10, rtol=1e-5)


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        ("hazard", [0.570878, 216.3773, 0.034776, -0.857637, -0.091344, 0.311653, -490.952126]),
        ("time", [0.555421, 241.5134, -0.060963, 1.555103, -0.028027, 0.439135, -490.992845]),
    ],
)
def test_the_stanford_heart_transplants(reference, effect, expected):
    parts, terms = read_lifetimes(reference("stanford_heart")), ["age", "surgery", "transplant"]
    found = fit(Weibull(), parts, covariates=terms, effect=effect)
    law = found.model.at(**dict.fromkeys(terms, 0))
    numbers = [law.shape, law.scale, *found.params["coefficient"], found.stderr["coefficient"][2], found.loglik]
    assert_allclose(numbers, expected, rtol=3e-7, atol=2e-6)
    assert "103 parts" in found.summary()
    test = jaxrel.lr_test(fit(Weibull(), parts), found)
    assert_allclose(test.p_value, stats.chi2.sf(test.statistic, 3))


def test_backblaze_snapshots(reference):
    drives = read_lifetimes(reference("backblaze_snapshots"), layout="snapshots")
    terms = ["factor(model, ST31500341AS)", "smart_197_raw>0", "smart_194_raw"]
    found = fit(Weibull(), drives, covariates=terms, effect="hazard")
    law = found.model.at(model="ST31500341AS", smart_197_raw=0, smart_194_raw=25)
    expected = [0.871553, 3218.095, 2.028695, 4.126541, -0.011302, -203.262533]
    assert_allclose([law.shape, law.scale, *found.params["coefficient"], found.loglik], expected, rtol=3e-7, atol=2e-6)
    runaway = fit(Weibull(), drives, covariates=["model", "smart_5_raw>0"], effect="hazard")
    assert runaway.status == "unbounded"
    assert "no finite maximum, because of model=ST31500341AS and smart_5_raw>0" in runaway.notes[0]


# ---- lives in spells

# unit, entry, time, upper, failed, load. B enters late, C has a pause, and D's failure lies in an interval.
SPELLS = [
    ("A", 0, 1, 1, 0, 0.5), ("A", 1, 2.5, 2.5, 1, 2.0), ("B", 1, 2, 2, 0, 1.0), ("B", 2, 3, 3, 0, -1.0),
    ("C", 2, 2.7, 2.7, 1, 0.0), ("C", 0, 1.2, 1.2, 0, 1.5), ("D", 0, 0.5, 0.5, 0, 1.0), ("D", 0.5, 1, 1.8, 1, 0.3),
]  # fmt: skip


def as_lives(rows):
    unit, entry, time, upper, failed, load = zip(*rows, strict=True)
    return Lifetimes(time, failed, entry=entry, upper=upper, unit=unit, columns={"load": load})


def by_hand(peer, effect, slope, origin, factor=1.0):
    """Each part's log-likelihood."""
    for _, rows in itertools.groupby(sorted(SPELLS), lambda row: row[0]):
        age, last, pace, total = 0.0, 0.0, None, 0.0
        for _, entry, time, upper, failed, load in rows:
            own = np.exp(-slope * (load - origin)) if effect == "time" else 1.0
            rate = factor * (np.exp(slope * (load - origin)) if effect == "hazard" else 1.0)
            start = age + (entry - last) * (pace or own)
            age, last, pace = start + (time - entry) * own, time, own
            total += rate * (peer.logsf(age) - peer.logsf(start))
            if failed and upper > time:
                total += np.log(-np.expm1(rate * (peer.logsf(age + (upper - time) * own) - peer.logsf(age))))
            elif failed:
                total += peer.logpdf(age) - peer.logsf(age) + np.log(own * rate)
        yield total


@EFFECTS
@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (Weibull(1.7, 3.0), stats.weibull_min(1.7, scale=3)),
        (LogNormal(1.0, 0.6), stats.lognorm(0.6, scale=np.e)),
        (jaxrel.CompetingModes(Weibull(1.7, [3 * 2 ** (1 / 1.7)] * 2)), stats.weibull_min(1.7, scale=3)),
    ],
    ids=["weibull", "lognormal", "modes"],
)
def test_lives_in_spells(effect, law, peer):
    model, parts = Regression(law, "load", [0.4], effect=effect), as_lives(SPELLS)
    met = model.meet(parts)[0]
    assert_allclose(model.log_likelihood(parts), sum(by_hand(peer, effect, 0.4, met.reference[0])), rtol=1e-7)
    halves = [[(*row[:2], *[row[1] + 0.2] * 2, 0, row[5]), (row[0], row[1] + 0.2, *row[2:])] for row in SPELLS]
    assert_allclose(model.log_likelihood(as_lives(sum(halves, []))), model.log_likelihood(parts), rtol=1e-12)


@EFFECTS
@pytest.mark.parametrize("inside", [False, True])
def test_spells_with_a_frailty(effect, inside):
    law, parts = Weibull(1.7, 3.0), as_lives(SPELLS)
    if inside:
        model = Regression(Frailty(law, 0.5, "unit"), "load", [0.4], effect=effect)
    else:
        model = Frailty(Regression(law, "load", [0.4], effect=effect), 0.5, "unit")
    origin, peer = model.meet(parts)[0].describe().covariates["load"], stats.weibull_min(1.7, scale=3)

    def given(factor):
        return np.exp(list(by_hand(peer, effect, 0.4, origin, factor))) * stats.gamma.pdf(factor, 2, scale=0.5)

    assert_allclose(model.log_likelihood(parts), np.log(integrate.quad_vec(given, 1e-9, 40)[0]).sum(), rtol=1e-6)


def many_spells(size, seed=0):
    """With late entries, pauses, counts and parts of no age."""
    generator = np.random.default_rng(seed)
    time = np.cumsum(generator.uniform(0.5, 1, (size, 4)), axis=1)
    entry = np.pad(time[:, :-1], ((0, 0), (1, 0))) + 0.3 * (generator.random((size, 4)) < 0.2)
    load, duty = generator.normal(size=(2, size, 4))
    failed = (generator.random((size, 4)) < 0.3 * np.exp(0.3 * load)) & (np.arange(4) == 3)
    time[0, 0] = entry[0, 0] = 0
    unit, count = np.repeat(np.arange(size), 4), np.repeat(generator.integers(1, 3, size), 4)
    columns = {"load": load.ravel(), "duty": duty.ravel()}
    return Lifetimes(time.ravel(), failed.ravel(), count, entry.ravel(), unit=unit, columns=columns)


@EFFECTS
def test_a_long_table_has_the_same_fit_without_autodiff(effect):
    parts = many_spells(9000)
    quick, general = (
        fit(Weibull(), parts, covariates=["load", "duty"], effect=effect, method=m) for m in ("auto", "newton")
    )
    assert "information" in quick._fitted.arrays and "information" not in general._fitted.arrays
    assert_allclose(quick.loglik, general.loglik, atol=1e-6)
    assert_allclose(quick._fitted.values, general._fitted.values, rtol=1e-5, atol=1e-7)
    assert_allclose(quick.covariance, general.covariance, rtol=1e-3, atol=1e-8)


def test_a_long_table_with_no_maximum_is_not_called_converged():
    generator = np.random.default_rng(1)
    one, other = generator.integers(2, size=(2, 40_000))
    failed = (generator.random(40_000) < 0.01) & (one == other)
    parts = Lifetimes(generator.uniform(1, 2, 40_000), failed, columns={"a": one | other, "b": one})
    assert fit(Weibull(), parts, covariates=["a", "b"], effect="hazard").status == "unbounded"


# ---- logs

# unit, start, stop, the event at the stop, load
LOG = [
    ("A", 0, 0.6, "none", 0.5), ("A", 0.6, 1, "failure", 2.0), ("A", 1, 1.5, "pm", 2.0), ("A", 1.5, 1.9, "none", -1.0),
    ("A", 1.9, 2.2, "none", 0.0), ("A", 2.2, 2.6, "failure", 1.0), ("A", 2.6, 3, "pm", 1.0), ("A", 3, 3.4, "none", 0.2),
    ("B", 0, 0.8, "failure", 0.0), ("B", 0.8, 1.1, "none", 1.0), ("B", 1.1, 2, "replace", 0.4),
    ("B", 2, 2.5, "failure", 0.4),
]  # fmt: skip


def as_log(rows):
    frame = pl.DataFrame(rows, ["unit", "start", "stop", "event", "load"], orient="row", strict=False)
    return read_events(frame, layout="intervals", entry="start", time="stop", codes={"none": "end"})


def of_unit(rows, effect, origin, after, factor=1.0):
    """A Weibull(1.7, 2) hazard at the effective age. `after` gives that age, from itself and the one last given."""
    age, last, total = 0.0, 0.0, 0.0
    for _, start, stop, event, load in rows:
        pace = np.exp(-0.4 * (load - origin)) if effect == "time" else 1.0
        rate = factor * (np.exp(0.4 * (load - origin)) if effect == "hazard" else 1.0)
        end = age + (stop - start) * pace
        total -= rate * ((end / 2) ** 1.7 - (age / 2) ** 1.7)
        total += (event == "failure") * np.log(rate * pace * 1.7 / 2 * (end / 2) ** 0.7)
        age = 0.0 if event == "replace" else end if event == "none" else after(event, end, last)
        last = last if event == "none" else age
    return total


def of_brown_proschan(rows, effect, origin, factor):
    total = 0.0
    for outcomes in itertools.product([0, 1], repeat=sum(row[3] == "pm" for row in rows)):
        works = iter(outcomes)
        term = of_unit(rows, effect, origin, lambda event, age, _: age * (event != "pm" or not next(works)), factor)  # noqa: B023
        total += np.exp(term) * np.prod(np.where(outcomes, 0.6, 0.4))
    return np.log(total)


class Counting(jaxrel.Process):
    """It would take any row for an event."""

    scale: jax.Array = jaxrel.parameter()

    def cumulative_hazard(self, age, memory):
        return (age / self.scale) ** 1.7

    def after(self, memory, age, kind, luck):
        return memory, jnp.where(kind == jaxrel.REPLACE, 0.0, age / 2)


LAW, SHARES = Weibull(1.7, 2.0), {"failure": 0.3, "pm": 0.7}
PROCESSES = {
    "power-law": (PowerLaw(1.7, 2.0), lambda event, age, last: age),
    "all": (VirtualAge(LAW, 0.3, 0.7), lambda event, age, last: age * (1 - SHARES[event])),
    "last": (VirtualAge(LAW, 0.3, 0.7, "last"), lambda event, age, last: age - SHARES[event] * (age - last)),
    "renewal": (jaxrel.MarkovSwitching(1, LAW, [[1.0]], [1.0]), lambda event, age, last: age * (event == "pm")),
    "own": (Counting(2.0), lambda event, age, last: age / 2),
    "brown-proschan": (BrownProschan(LAW, 0.6), None),
}


@EFFECTS
@pytest.mark.parametrize("frail", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROCESSES)
def test_logs_in_spells(name, effect, frail):
    (base, after), log = PROCESSES[name], as_log(LOG)
    model = Regression(Frailty(base, 0.5) if frail else base, "load", [0.4], effect=effect)
    origin, units = model.meet(log)[0].reference[0], [[row for row in LOG if row[0] == each] for each in "AB"]

    def given(factor):
        if after is None:
            return np.exp([of_brown_proschan(rows, effect, origin, factor) for rows in units])
        return np.exp([of_unit(rows, effect, origin, after, factor) for rows in units])

    each = integrate.quad_vec(lambda z: given(z) * stats.gamma.pdf(z, 2, scale=0.5), 1e-9, 40)[0] if frail else given(1)
    assert_allclose(model.unit_log_likelihood(log), np.log(each), rtol=1e-6)
    assert_allclose(model.belief(log).loglik, np.log(each), rtol=1e-4 if frail else 1e-9)
    halves = [[(*row[:2], row[1] + 0.1, "none", row[4]), (row[0], row[1] + 0.1, *row[2:])] for row in LOG]
    assert_allclose(model.unit_log_likelihood(as_log(sum(halves, []))), np.log(each), rtol=1e-6)


def test_paths_have_a_place_for_each_recorded_event():
    log, plain = as_log(LOG), BrownProschan(LAW, 0.6)
    assert np.array_equal(Regression(plain, "load", [0.0]).most_likely_path(log), plain.most_likely_path(log))


def fleet_under_load(units=300):
    generator = np.random.default_rng(3)
    rows = [
        (f"U{n}", step / 2, step / 2 + 0.5, "pm" if step % 3 == 2 else "none", generator.normal())
        for n in range(units)
        for step in range(10)
    ]
    return as_log(rows)


@pytest.mark.slow
@EFFECTS
@pytest.mark.parametrize(
    "base",
    [VirtualAge(Weibull(2.0, 1.0), 0.3, 0.7, "last"), BrownProschan(Weibull(2.0, 1.0), 0.6)],
    ids=lambda m: m.name,
)
def test_simulated_logs_follow_their_covariates(effect, base):
    truth = Regression(base, "load", [0.5], effect=effect)
    free = base.holding(**{name: None for name, value in base.values().items() if value})
    found = fit(free, truth.simulate(0, like=fleet_under_load()), covariates="load", effect=effect)
    for name, value in truth.values().items():
        assert np.all(np.abs(found.params[name] - value) <= 3.5 * found.stderr[name]), name
    assert found.stderr["coefficient"] < 0.03


# ---- terms


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    columns = {"site": generator.choice(["east", "north", "west"], 240), "duty": generator.uniform(1, 3, 240)}
    columns |= {"celsius": generator.choice([60.0, 90.0, 120.0], 240), "Load (kN)": generator.uniform(1, 5, 240)}
    return generator.weibull(2, 240) * np.exp(-0.3 * columns["duty"] * (columns["site"] == "east")), columns


def test_terms_are_the_columns_that_one_would_write(table):
    time, c = table
    east, north, west = (1.0 * (c["site"] == each) for each in ("east", "north", "west"))
    cases = {
        ("site:duty",): {
            "site=east:duty": east * c["duty"],
            "site=north:duty": north * c["duty"],
            "site=west:duty": west * c["duty"],
        },
        ("site*duty",): {
            "site=north": north,
            "site=west": west,
            "duty": c["duty"],
            "site=north:duty": north * c["duty"],
            "site=west:duty": west * c["duty"],
        },
        ("factor(site, reference=west)", "Load (kN)"): {
            "site=east": east,
            "site=north": north,
            "Load (kN)": c["Load (kN)"],
        },
        ("factor(celsius, 90)",): {"celsius=60": c["celsius"] == 60, "celsius=120": c["celsius"] == 120},
        ("log(Load (kN))", "duty >= 2"): {"log(Load (kN))": np.log(c["Load (kN)"]), "duty>=2": c["duty"] >= 2},
        ("arrhenius(celsius, fahrenheit)",): {
            "arrhenius(celsius, fahrenheit)": 11605 / ((c["celsius"] - 32) / 1.8 + 273.15)
        },
    }
    for terms, expected in cases.items():
        model, met = Regression(Weibull(), terms).meet(Lifetimes(time, columns=c))
        assert model.term_names == list(expected)
        assert_allclose(met.covariates + model.reference, np.column_stack(list(expected.values())), atol=1e-12)


def test_eyrings_law_and_stated_conditions(table):
    time, c = table
    found, kelvins = (
        fit(LogNormal(), Lifetimes(time, columns=c), covariates=["eyring(celsius)", "site:duty"]),
        c["celsius"] + 273.15,
    )
    x = np.column_stack(
        [np.ones(240), 11605 / kelvins, *(c["duty"] * (c["site"] == s) for s in ("east", "north", "west"))]
    )
    slopes = np.linalg.lstsq(x, np.log(time * kelvins))[0]
    assert_allclose(found.params["coefficient"], slopes[1:], atol=1e-6)
    expected = slopes @ [1, 11605 / 353.15, 0, 2, 0] - np.log(353.15)
    assert_allclose(found.model.at(celsius=80, site="north", duty=2).mu, expected, atol=1e-5)
    assert_allclose(
        np.log(found.b_life(50, method="wald", covariates={"celsius": 80, "site": "north", "duty": "2"}).estimate),
        expected,
        atol=1e-5,
    )
    warmer = found.effects(method="wald").row(0, named=True)
    assert warmer["change"] == "celsius from 90 to 100"
    assert_allclose(warmer["ratio"], np.exp(found.model.at(celsius=100).mu - found.model.at(celsius=90).mu))


@EFFECTS
@pytest.mark.slow
def test_a_life_on_a_path(table, effect):
    model = Regression(LogNormal(0.0, 0.5), "duty", [0.6], effect=effect).meet(Lifetimes(table[0], columns=table[1]))[0]
    law, peer = model.at(duty={0: 1, 0.7: 3, 1.5: 2}), stats.lognorm(0.5)
    factors = np.exp(0.6 * (np.array([1, 3, 2]) - model.reference[0]))

    def survival(t):
        edges = np.minimum([0, 0.7, 1.5, np.inf], t)
        return (
            peer.sf(np.diff(edges) @ (1 / factors))
            if effect == "time"
            else np.exp(np.diff(peer.logsf(edges)) @ factors)
        )

    ages = np.array([0.3, 1.0, 2.5])
    assert_allclose(law.sf(ages), list(map(survival, ages)))
    assert_allclose(law.quantile(law.cdf(ages)), ages)
    assert_allclose(law.pdf(1.0), (survival(1 - 1e-6) - survival(1 + 1e-6)) / 2e-6, rtol=1e-6)
    assert_allclose(law.mean(), integrate.quad(survival, 0, 60, points=[0.7, 1.5])[0], rtol=1e-6)

    def cost(t):
        return (1 + 9 * (1 - survival(t))) / integrate.quad(survival, 0, t, points=[0.7])[0]

    best = optimize.minimize_scalar(cost, bounds=(0.05, 0.69), options={"xatol": 1e-7})
    plan = jaxrel.best_interval(model, 1, 10, covariates={"duty": {0: 1, 0.7: 3, 1.5: 2}})
    assert plan.cost_rate <= best.fun + 1e-9
    assert_allclose(plan.cost_rate, cost(plan.interval), rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["arrhenius(cold)"], r"row 3: covariate 'cold' is at or below absolute zero"),
        (["log(cold)"], r"row 3: covariate 'cold' is not positive"),
        (["duty>9"], "'duty>9' is constant"),
        (["site", "factor(site)"], "collinear"),
        (["exp(duty)"], "no function 'exp'"),
        (["__import__('os').getcwd()"], "no column"),
        (["factor(site, south)"], "site must be one of east, north, west"),
        (["log(site)"], "'site' must hold finite numbers"),
        (["season()"], "need a calendar"),
        (["name"], "at most 100 can be fitted"),
        (["factor(spared, 1)"], "nothing has failed with spared=1"),
    ],
)
def test_bad_terms(table, terms, message):
    time, columns = table
    cold, spared = np.where(np.arange(240) == 3, -300, columns["celsius"]), np.arange(240) < 5
    columns = columns | {"cold": cold, "name": [f"n{n}" for n in range(240)], "spared": 1 * spared}
    with pytest.raises(InputError, match=message):
        fit(Weibull(), Lifetimes(time, ~spared, columns=columns), covariates=terms)


def test_a_level_without_failures_on_the_hazard(table):
    time, columns = table
    parts = Lifetimes(time, columns["site"] != "west", columns=columns)
    found, rest = (
        fit(Weibull(), each, covariates="site", effect="hazard")
        for each in (parts, parts.take(np.flatnonzero(columns["site"] != "west")))
    )
    assert_allclose(found.loglik, rest.loglik)
    west = found.effects().row(1, named=True)
    assert west["ratio"] == west["lower"] == 0 and 0 < west["upper"] < 0.1 and west["p_value"] < 1e-6
    assert "Nothing has failed with site=west" in found.notes[0]


def test_a_mixed_lot_has_no_one_hazard(table):
    with pytest.raises(InputError, match='use effect="time"'):
        fit(jaxrel.MixedPopulation(), Lifetimes(table[0], columns=table[1]), covariates="duty", effect="hazard")


# ---- a network as the link


@EFFECTS
def test_a_link_is_any_module(table, effect):
    time, columns = table
    parts, network = Lifetimes(time, columns=columns), eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    x = np.column_stack([columns["duty"], np.log(columns["celsius"])])

    def directly(network):
        log_factor = jax.vmap(network)(x) * (-2 if effect == "time" else 1)
        return jnp.sum(jnp.log(2 * time) + log_factor - time**2 * jnp.exp(log_factor))

    def build(network):
        return Regression(Weibull(2.0, 1.0), ["duty", "log(celsius)"], effect=effect, link=network)

    expected = eqx.filter_value_and_grad(directly)(network)
    found = eqx.filter_jit(eqx.filter_value_and_grad(lambda network: build(network).log_likelihood(parts)))(network)
    jax.tree.map(assert_allclose, found, expected)
    assert_allclose(
        jax.grad(lambda m: m.log_likelihood(parts))(build(network)).link.layers[0].weight, expected[1].layers[0].weight
    )
    unit = build(network).meet(parts)[0].at(duty=2.0, celsius=90.0)
    assert_allclose(
        np.log(unit.scale), network(jnp.log(jnp.array([np.e**2, 90.0]))) * (1 if effect == "time" else -0.5)
    )


def test_a_fit_holds_its_link(table, tmp_path):
    time, columns = table
    parts, line = Lifetimes(time, columns=columns), eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(1))
    found, plain = (
        fit(Regression(Weibull(), "duty", **each), parts) for each in ({"link": line}, {"coefficient": line.weight[0]})
    )
    assert_allclose(found.loglik, plain.loglik)
    assert "where the link gives 0" in found.summary()
    with pytest.raises(InputError, match="cannot be saved"):
        found.save(tmp_path / "fit.jaxrel")
    freed = fit(Regression(Weibull(), "duty", link=line).holding(coefficient=None), parts)
    assert_allclose(freed.loglik, fit(Weibull(), parts, covariates="duty").loglik)


def test_dated_lives_keep_their_covariates_when_simulated():
    rows = "installed,removed,season\n2024-01-01,2024-03-01,1\n2024-02-01,2024-09-01,2\n2024-03-01,,4\n"
    parts = read_lifetimes(io.StringIO(rows), end="2024-12-31")
    model = Regression(Weibull(2.0, 200.0), "season", [0.3]).meet(parts)[0]
    drawn = model.simulate(0, like=parts)
    scales = 200 * np.exp(0.3 * (np.array([1, 2, 4]) - 7 / 3))
    peer = stats.weibull_min(2, scale=scales)
    assert_allclose(
        model.log_likelihood(drawn), np.where(drawn.failed, peer.logpdf(drawn.time), peer.logsf(drawn.time)).sum()
    )
    assert Regression(Weibull(), "season()").meet(parts)[0].term_names == ["cos(season)", "sin(season)"]


def test_a_repairable_unit_has_a_plan_for_each_step_of_a_path():
    model = Regression(PowerLaw(2.0, 3.0), "load", [0.4], effect="hazard").meet(as_log(LOG))[0]
    path = {"load": {0: 1.0, 50: 2.0}}
    factor = np.exp(0.4 * (np.array([1, 2]) - model.reference[0]))
    assert_allclose(jaxrel.best_interval(model, 1, 4, covariates=path).interval, 3 / np.sqrt(4 * factor), rtol=1e-6)
    assert_allclose(jaxrel.cost_rate(model, 3.0, 1, 4, covariates=path), (1 + 4 * factor) / 3)


@EFFECTS
def test_hidden_causes_under_changing_covariates(effect):
    """Every sequence of causes, enumerated. Unit A has two failures, with a PM and changes inside its gaps."""
    shapes, scales, moves, first = (1.7, 0.8), (2.0, 1.0), np.array([[0.7, 0.3], [0.4, 0.6]]), (0.25, 0.75)
    base, rows = jaxrel.MarkovSwitching(2, Weibull(shapes, scales), moves, first), LOG[:8]
    model, log = Regression(base, "load", [0.4], effect=effect), as_log(rows)
    origin = model.meet(log)[0].reference[0]

    def of_gap(own, cause):
        law, age, total = stats.weibull_min(shapes[cause], scale=scales[cause]), 0.0, 1.0
        for _, start, stop, event, load in own:
            pace, rate = np.exp(0.4 * (load - origin) * np.array([-1, 0] if effect == "time" else [0, 1]))
            end = age + (stop - start) * pace
            total *= (law.sf(end) / law.sf(age)) ** rate
            total, age = total * (rate * pace * law.pdf(end) / law.sf(end) if event == "failure" else 1), end
        return total

    want = sum(
        first[a] * moves[a, b] * moves[b, c] * of_gap(rows[:2], a) * of_gap(rows[2:6], b) * of_gap(rows[6:], c)
        for a, b, c in itertools.product([0, 1], repeat=3)
    )
    assert_allclose([model.log_likelihood(log), model.belief(log).loglik[0]], np.log(want))


@pytest.mark.parametrize("lifetime", [jaxrel.Exponential((0.5, 2.0)), Weibull((1.7, 0.8), (2.0, 1.0))], ids=["e", "w"])
def test_hidden_causes_on_time_keep_the_clock_s_own_tick(lifetime):
    base = jaxrel.MarkovSwitching(2, lifetime, [[0.7, 0.3], [0.4, 0.6]], [0.25, 0.75])
    gaps, loads = [[0.5, 0.0, 1.5, 0.5], [2.0, 0.5, 0.0]], [0.0, 3.0]
    log = jaxrel.Events.from_gaps(gaps, resolution=0.5, columns={"load": loads})
    model = Regression(base, "load", [0.4]).meet(log)[0]
    want = [
        model.at(load=load).log_likelihood(jaxrel.Events.from_gaps([own], resolution=0.5))
        for own, load in zip(gaps, loads, strict=True)
    ]
    assert_allclose([model.unit_log_likelihood(log), model.belief(log).loglik], [want] * 2)
