"""Posteriors against closed forms and grids that share no code with them."""

import json
import pickle
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, special, stats

import jaxrel
from jaxrel import InputError, Lifetimes, Weibull, between, posterior
from jaxrel.bayes import sampling

SHARES = [0.025, 0.5, 0.975]


def lives(seed=0, count=30, shape=2.0, scale=1000.0, until=500.0, **columns):
    drawn = scale * np.random.default_rng(seed).weibull(shape, count)
    return Lifetimes(np.minimum(drawn, until), drawn < until, columns=columns or None)


def assert_drawn_from(draws, cdf, ess):
    """At three quantiles, within four Monte Carlo errors."""
    for share, point in zip(SHARES, np.quantile(draws, SHARES), strict=True):
        assert abs(cdf(point) - share) < 4 * np.sqrt(share * (1 - share) / ess)


def on_a_grid(data, log_prior):
    """A Weibull posterior. `log_prior` is of log shape and log scale."""
    shape, scale = np.meshgrid(np.geomspace(0.2, 12, 500), np.geomspace(100, 1e6, 1500))
    logs = log_prior(shape, scale)
    for t, failed in zip(data.time, data.failed, strict=True):
        logs = logs + failed * np.log(shape / t * (t / scale) ** shape) - (t / scale) ** shape
    weights = np.exp(logs - logs.max())
    return shape, scale, lambda values: lambda point: weights[values <= point].sum() / weights.sum()


def b_life(shape, scale, percent):
    return scale * (-np.log1p(-percent / 100)) ** (1 / shape)


@pytest.fixture(scope="module")
def known():
    return posterior(Weibull(), lives(), {"shape": between(1.5, 4)})


@pytest.mark.parametrize("method", ["importance", "nuts"])
def test_a_gamma_prior_on_a_rate_is_conjugate(method):
    data = lives()
    found = posterior(jaxrel.Exponential(), data, {"rate": stats.gamma(3, scale=1 / 4000)}, method=method)
    exact = stats.gamma(3 + data.failed.sum(), scale=1 / (4000 + data.time.sum()))
    assert (found.status, found.sampler, found.divergences) == ("converged", method, 0) and found.rhat["rate"] < 1.01
    assert_drawn_from(found.draws["rate"], exact.cdf, found.ess["rate"])
    assert found.mean_life().estimate == pytest.approx(1 / exact.median(), rel=0.04)
    # The parts' next failures are binomial at each rate.
    chance = 1 - (1 + 300 * exact.kwds["scale"]) ** -exact.args[0]
    assert found.forecast(300).expected == pytest.approx(chance * np.sum(~data.failed), rel=0.03)


def test_the_prior_share_is_the_weight_of_a_normal_prior():
    """Log lives with a known spread have the conjugate normal law."""
    logs = np.random.default_rng(1).normal(5, 0.8, 6)
    found = posterior(jaxrel.LogNormal(sigma=0.8), Lifetimes(np.exp(logs)), {"mu": stats.norm(5.2, 0.4)})
    precision = 0.4**-2 + 6 / 0.8**2
    exact = stats.norm((5.2 / 0.4**2 + logs.sum() / 0.8**2) / precision, precision**-0.5)
    assert_drawn_from(found.draws["mu"], exact.cdf, found.ess["mu"])
    assert found.prior_share() == pytest.approx(0.4**-2 / precision, abs=0.03)
    assert not found.priors()["conflict"].any() and not any("conflict" in note for note in found.notes)


@pytest.mark.parametrize("on", ["b_life(10)", "reliability(300)", "mean_life", "two lives"])
def test_a_prior_on_what_engineers_know_agrees_with_a_grid(on):
    shape_law, life_law, late_law = (
        stats.gamma(8, scale=0.3),
        stats.lognorm(0.4, scale=400),
        stats.lognorm(0.3, scale=900),
    )
    prior = {"shape": shape_law, on: stats.beta(9, 2) if "reliability" in on else life_law}
    prior = {"b10": life_law, "b_life(50)": late_law} if on == "two lives" else prior

    def log_prior(shape, scale):
        def of_log(law, value):
            return law.logpdf(value) + np.log(value)

        if on == "two lives":  # the Jacobian of two log lives in log shape and log scale is a constant over the shape
            return (
                of_log(life_law, b_life(shape, scale, 10)) + of_log(late_law, b_life(shape, scale, 50)) - np.log(shape)
            )
        if on == "reliability(300)":
            hazard = (300 / scale) ** shape
            return of_log(shape_law, shape) + prior[on].logpdf(np.exp(-hazard)) - hazard + np.log(hazard * shape)
        life = b_life(shape, scale, 10) if on == "b_life(10)" else scale * special.gamma(1 + 1 / shape)
        return of_log(shape_law, shape) + of_log(life_law, life)

    found = posterior(Weibull(), data := lives(), prior)
    shape, scale, cdf_of = on_a_grid(data, log_prior)
    assert_drawn_from(found.draws["shape"], cdf_of(shape), 2000)
    assert_drawn_from(found.draws["b_life(10)"], cdf_of(b_life(shape, scale, 10)), 2000)


@pytest.mark.parametrize("method", ["importance", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_bearing_cages_agree_with_the_reference(reference, method):
    prior = {"b_life(1)": stats.loguniform(100, 5000), "shape": between(2, 5, level=0.99)}
    found = posterior(Weibull(), jaxrel.read_lifetimes(reference("bearing_cage")), prior, method=method)
    for name, points in (("shape", [2.0388, 2.7416, 3.646]), ("b_life(10)", [2031, 2832, 4763])):
        below = np.mean(found.draws[name][:, None] < points, axis=0)
        assert np.all(np.abs(below - SHARES) < 4 * np.sqrt(np.multiply(SHARES, SHARES[::-1]) / found.ess["shape"]))


def test_it_agrees_with_the_repair_decisions_quadrature():
    prior, pump = jaxrel.PowerLawPrior.from_moments(0.1, 1.62, 0.14), jaxrel.datasets.feedwater_pump(time_unit="years")
    exact, found = prior.update(pump), posterior(jaxrel.PowerLaw(), pump, prior)
    counts = found.draws["cumulative_hazard(20)"] - found.draws["cumulative_hazard(12.3)"]
    for draws, mean in ((found.draws["shape"], exact.shape_mean), (counts, exact.expected_failures(12.3, 20))):
        assert abs(draws.mean() - mean) < 4 * draws.std() / found.ess["shape"] ** 0.5
    assert found.stderr["shape"] == pytest.approx(exact.shape_sd, rel=0.05)


def test_the_default_prior_is_printed_and_owes_nothing_to_the_unit_of_time(known):
    data = lives()
    seconds = posterior(Weibull(), Lifetimes(data.time * 3600, data.failed), {"shape": between(1.5, 4)})
    np.testing.assert_allclose(seconds.b_life([1, 50]), np.multiply(known.b_life([1, 50]), 3600), rtol=2e-3)
    assert "gamma(0.5, scale=10) (default)" in known.summary() and "between 1.5 and 4" in known.summary()
    row = known.priors().row(0, named=True)
    assert (row["prior_lower"], row["prior_upper"]) == pytest.approx((1.5, 4), rel=1e-3)


def test_without_failures_the_default_gives_jeffreys_bound_and_says_so():
    found = posterior(Weibull(shape=2), Lifetimes(np.full(50, 100.0), np.zeros(50, bool)))
    assert_drawn_from(found.draws["cumulative_hazard(100)"], stats.gamma(0.5, scale=1 / 50.1).cdf, found.ess["scale"])
    assert any("Nothing has failed" in note for note in found.notes)


def test_last_years_posterior_is_this_years_prior(known, tmp_path):
    known.save(tmp_path / "last.jaxrel")
    old, new = lives(), lives(1)
    both = Lifetimes(np.append(old.time, new.time), np.append(old.failed, new.failed))
    stepwise, at_once = (
        posterior(Weibull(), new, jaxrel.load(tmp_path / "last.jaxrel")),
        posterior(Weibull(), both, {"shape": between(1.5, 4)}),
    )
    for name in ("shape", "b_life(10)"):
        assert_drawn_from(stepwise.draws[name], stats.ecdf(at_once.draws[name]).cdf.evaluate, 1000)
    with pytest.warns(UserWarning, match="count twice"):
        posterior(Weibull(), both, known)
    with pytest.raises(InputError, match="cannot be one for"):
        posterior(jaxrel.Gamma(), new, known)


def test_a_conflict_between_prior_and_data_is_said():
    found = posterior(Weibull(), lives(count=60, shape=0.7), {"shape": between(3, 5)})
    assert found.priors()["conflict"].to_list() == [True, False]
    assert "The data conflict with the prior on shape, which was 3.0 to 5.0" in found.summary()


def test_a_plan_has_the_least_cost_averaged_over_the_draws(known):
    shape, scale = known.draws["shape"][:, None], known.draws["scale"][:, None]

    def rates(age):
        ages = np.linspace(0, age, 201)
        survival = np.exp(-((ages / scale) ** shape))
        return (survival[:, -1] + 10 * (1 - survival[:, -1])) / integrate.simpson(survival, x=ages)

    best, plan = (
        optimize.minimize_scalar(lambda age: rates(age).mean(), bounds=(50, 2000)),
        jaxrel.best_interval(known, 1, 10, 0.8),
    )
    assert (plan.interval, plan.cost_rate) == pytest.approx((best.x, best.fun), rel=0.02)
    assert jaxrel.cost_rate(known, best.x, 1, 10) == pytest.approx(best.fun, rel=0.02)
    ages = np.geomspace(100, 2000, 150)
    each = ages[np.argmin([rates(age) for age in ages], axis=0)]
    assert (plan.lower, plan.upper) == pytest.approx(np.quantile(each, [0.1, 0.9]), rel=0.08)


def test_it_is_saved_pickled_and_opened_in_arviz(known, tmp_path):
    import arviz

    known.save(tmp_path / "a.jaxrel")
    for copy in (jaxrel.load(tmp_path / "a.jaxrel"), pickle.loads(pickle.dumps(known))):
        assert isinstance(copy, jaxrel.Posterior) and copy.summary() == known.summary()
    opened = known.to_arviz()
    assert opened.posterior["shape"].shape == (4, 1000)
    assert float(arviz.rhat(opened)["scale"]) == pytest.approx(known.rhat["scale"], abs=1e-4)


def test_groups_are_independent_and_a_bad_one_spoils_nothing():
    data = lives(count=90, site=np.repeat(["a", "b", "c"], 30))
    data = Lifetimes(
        np.append(data.time, 0.0),
        np.append(data.failed, True),
        columns={"site": [*"a" * 30, *"b" * 30, *"c" * 30, "d"]},
    )
    told = []
    found = posterior(Weibull(), data, {"shape": between(1.5, 4)}, by="site", progress=lambda *said: told.append(said))
    assert found.status.tolist() == ["converged"] * 3 + ["non_finite"] and told[-1] == (16000, 16000)
    assert np.isnan(found.b_life(10).lower).tolist() == [False] * 3 + [True]
    assert abs(np.corrcoef(found.draws["shape"][:2])[0, 1]) < 0.07
    alone = posterior(Weibull(), data.take(np.arange(30, 60)), {"shape": between(1.5, 4)})
    assert_drawn_from(found["b"].draws["scale"], stats.ecdf(alone.draws["scale"]).cdf.evaluate, 2000)
    assert sorted(found.ranking()["group"]) == ["a", "b", "c"] and found.to_arviz().posterior["shape"].shape == (
        4,
        1000,
        4,
    )


def test_draws_that_have_not_mixed_give_no_answers(monkeypatch):
    monkeypatch.setattr(sampling, "MOST_RHAT", 1.0 - 1e-3)  # which no run reaches
    with pytest.warns(UserWarning, match="have not mixed"):
        found = posterior(jaxrel.Exponential(), lives(), {"rate": stats.gamma(3, scale=1 / 4000)}, method="nuts")
    assert (
        found.status == "not_mixed"
        and np.isnan([*found.b_life(), found.params["rate"], found.forecast(10).expected]).all()
    )
    assert "R-hat" in found.notes[0] and np.isfinite(found.draws["rate"]).all()


def test_both_modes_of_a_prior_get_their_true_share():
    class Apart:
        def log_prob(self, rate):
            return np.logaddexp(*(stats.lognorm.logpdf(rate, 0.002, scale=each) for each in (3e-4, 9e-4)))

    found, data = posterior(jaxrel.Exponential(), lives(), {"rate": Apart()}), lives()
    odds = 3.0 ** data.failed.sum() * np.exp(-6e-4 * data.time.sum())
    assert np.mean(found.draws["rate"] > 6e-4) == pytest.approx(odds / (1 + odds), abs=0.03)


class Flat:
    def log_prob(self, value):
        return 0 * value


class FlatInTheLog:
    def log_prob(self, value):
        return -jnp.log(value)


def test_an_improper_prior_is_refused_only_where_the_data_cannot_make_up_for_it():
    data = lives()
    found = posterior(jaxrel.Exponential(), data, {"rate": Flat()})
    assert_drawn_from(
        found.draws["rate"], stats.gamma(1 + data.failed.sum(), scale=1 / data.time.sum()).cdf, found.ess["rate"]
    )
    with pytest.raises(InputError, match="prior on rate, FlatInTheLog, is improper"):
        posterior(jaxrel.Exponential(), Lifetimes(data.time, np.zeros(30, bool)), {"rate": FlatInTheLog()})


@pytest.mark.parametrize(
    ("prior", "said"),
    [
        ({"shap": between(1, 2)}, "'shap', which weibull does not have. Is it shape"),
        ({"shape": between(-1, 2)}, "goes outside its range, which is 0 to inf"),
        ({"shape": stats.norm(0, 1)}, "50% of its mass outside"),
        ({"reliability(100)": between(0.5, 1.5)}, "outside its range, which is 0 to 1"),
        ({"shape": 2.0}, "To fix a parameter, give it to the model"),
        ({"shape": (1, 2)}, "write between"),
        ({"shape": stats.poisson(2)}, "continuous SciPy law"),
        ({"shape": stats.gamma}, "with its parameters"),
        ({"b_life(100)": between(1, 2)}, "percentage between 0 and 100"),
        ({"shape": between(1, 2), "scale": between(1, 2), "b10": between(1, 2)}, "one too many"),
        ({"b10": between(500, 600), "b_life(10)": between(500, 600)}, "two priors on"),
        ({"b10": between(500, 600), "b50": between(100, 200)}, "cannot both hold"),
        (between(1, 2), "laws by name"),
    ],
)
def test_a_bad_prior_is_named(prior, said):
    with pytest.raises(InputError, match=said):
        posterior(Weibull(), lives(), prior)


def test_what_does_not_apply_is_refused(known):
    for call, said in [
        (lambda: posterior(Weibull(shape=2), lives(), {"shape": between(1, 2)}), "does not estimate it"),
        (lambda: posterior(Weibull(2, 10), lives()), "nothing to estimate"),
        (lambda: posterior(Weibull(), lives(), draws=10), "at least 800"),
        (lambda: between(3, 2), "lower one must come first"),
        (lambda: known.b_life(method="profile"), "come from draws"),
        (lambda: known.profile("shape"), "plain fit"),
        (lambda: jaxrel.lr_test(known, known), "plain fits"),
    ]:
        with pytest.raises(InputError, match=said):
            call()


def test_the_command_line(cli, tmp_path, known):
    pl.DataFrame({"time": lives().time, "failed": lives().failed}).write_csv(file := tmp_path / "a.csv")
    saved, page = tmp_path / "a.jaxrel", tmp_path / "a.html"
    record = json.loads(
        cli("posterior", "weibull", file, "--prior", "shape=1.5..4", "--json", "--save", saved, "--report", page).out
    )
    assert record["fits"][0]["params"]["shape"] == pytest.approx(known.params["shape"])
    assert record["sampling"][0]["rhat"] < 1.01 and record["priors"][0]["source"] == "stated"
    assert "Prior and posterior" in page.read_text() and "credible" in page.read_text()
    assert "posterior" in cli("predict", saved, "--b-life", "10").out
    assert "averaged over the posterior" in cli("forecast", saved, "--horizon", 100).out
    assert "gamma(8, scale=0.3)" in cli("posterior", "weibull", file, "--prior", "shape=gamma(8, scale=0.3)").out
    for law, said in (("gamma()", "gamma"), ("eval(1)", "no continuous law"), ("2", "takes a range")):
        assert said in cli("posterior", "weibull", file, "--prior", f"shape={law}", code=2).err


class Power(jaxrel.Law):
    """A Weibull law whose first parameter has no unit of its own."""

    name: ClassVar[str] = "a-power"
    factor: float = None
    power: float = None

    def cumulative_hazard(self, t):
        return self.factor * t**self.power


@pytest.mark.slow
def test_a_users_own_law_gets_the_same_posterior(known):
    found = posterior(Power(), lives(), {"power": between(1.5, 4)})
    assert_drawn_from(found.draws["b_life(10)"], stats.ecdf(known.draws["b_life(10)"]).cdf.evaluate, 2000)


@pytest.mark.slow
def test_a_numpyro_law_keeps_to_its_support():
    from numpyro import distributions

    found = posterior(Weibull(), lives(), {"shape": distributions.Uniform(2.5, 3.0)})
    assert 2.5 <= found.draws["shape"].min() < 2.51 and 2.99 < found.draws["shape"].max() <= 3.0


@pytest.mark.slow
def test_hidden_states_are_in_order_and_both_samplers_agree():
    truth = jaxrel.MarkovSwitching(2, jaxrel.Exponential([1.0, 0.1]), [[0.9, 0.1], [0.2, 0.8]], "stationary")
    log, model = truth.simulate(0, units=1, failures=150), jaxrel.MarkovSwitching(initial="stationary")
    prior = {"transition": [stats.dirichlet([4, 1]), stats.dirichlet([1, 4])], "b_life(50)": between(0.3, 5)}
    weighed, walked = (posterior(model, log, prior, method=each) for each in ("importance", "nuts"))
    assert np.all(walked.draws["rate"][:, 0] > walked.draws["rate"][:, 1])
    for name in ("rate[0]", "rate[1]", "transition[0,1]"):
        assert_drawn_from(walked.draws[name], stats.ecdf(weighed.draws[name]).cdf.evaluate, 700)
    other = posterior(model, log, {"rate": [between(0.05, 0.3), between(0.5, 3)]})
    assert other.params["rate"][0] < other.params["rate"][1] and "keep its order" in other.summary()


def claims():
    files = jaxrel.datasets.path
    return jaxrel.read_lifetimes(
        files("simulated_claims"), lots=files("simulated_production"), end="2023-12-31", warranty=730
    )


def histories(model):
    return model.simulate(0, units=40, pm_times=[100, 200, 300], until=400)


EVERY_KIND = {
    "gamma": lambda: (jaxrel.Gamma(), lives(count=300)),
    "threshold": lambda: (jaxrel.Threshold(), Lifetimes(300 + lives(count=200, until=1e9).time)),
    "pieces": lambda: (jaxrel.PiecewiseWeibull(2), lives(count=200, until=1e9)),
    "modes": lambda: (jaxrel.CompetingModes(), Lifetimes(lives(count=200, until=1e9).time, cause=["a", "b"] * 100)),
    "unreported": lambda: (jaxrel.UnderReporting(), jaxrel.datasets.nelson_group6()),
    "covariates": lambda: (jaxrel.Regression(Weibull(), "load"), lives(count=300, load=np.arange(300.0))),
    "frailty": lambda: (
        jaxrel.Frailty(jaxrel.PowerLaw()),
        jaxrel.Frailty(jaxrel.PowerLaw(2, 100), 0.5).simulate(0, units=60, until=300),
    ),
    "brown-proschan": lambda: (jaxrel.BrownProschan(), histories(jaxrel.BrownProschan(Weibull(2.5, 90), 0.6))),
    "virtual age": lambda: (jaxrel.VirtualAge(), histories(jaxrel.VirtualAge(Weibull(2.5, 90), 0.3, 0.7))),
    "warranty": lambda: (jaxrel.Warranty(Weibull(), jaxrel.LogNormal(), jaxrel.LogNormal()), claims()),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_KIND)
def test_with_ample_data_every_model_agrees_with_its_fit(kind):
    model, data = EVERY_KIND[kind]()
    found, fit = posterior(model, data), jaxrel.fit(model, data)
    assert found.status == "converged" and "Note: The data conflict" not in found.summary()
    (_, lower, upper), own = found.b_life(10), fit.b_life(10, method="wald")
    assert lower < own.estimate < upper and np.log(upper / lower) == pytest.approx(
        np.log(own.upper / own.lower), rel=0.3
    )
    if data.in_service.any():
        ahead = fit.forecast(100, uncertainty="normal")
        assert ahead.lower <= found.forecast(100).expected <= ahead.upper


@pytest.mark.slow
def test_a_level_without_failures_gets_a_finite_effect():
    data = lives(count=60)
    kinds = np.append(np.full(60, "old"), np.full(5, "new"))
    data = Lifetimes(
        np.append(data.time, np.full(5, 200.0)), np.append(data.failed, np.zeros(5, bool)), columns={"kind": kinds}
    )
    found = posterior(Weibull(), data, covariates="kind")
    old, new = (found.b_life(10, covariates={"kind": each}) for each in ("old", "new"))
    assert new.lower < 2 * old.estimate  # five young survivors show next to nothing


@pytest.mark.slow
def test_a_back_test_uses_the_same_prior():
    log = jaxrel.PowerLaw(1.5, 100).simulate(0, units=5, until=500)
    tried = posterior(jaxrel.PowerLaw(), log, {"shape": between(1.49, 1.51)}).backtest(100, cuts=3)
    assert tried.table.height == 3 and tried.forecast.fit.params["shape"] == pytest.approx(1.5, abs=0.01)


def test_inspections_that_come_again_are_noticed():
    old = Lifetimes([0.0, 1, 2, 3], [True, True, True, False], count=[4, 7, 9, 80], upper=[1, 2, 3, 3])
    with pytest.warns(UserWarning, match="count twice"):
        posterior(Weibull(), old, posterior(Weibull(), old))


def test_without_failures_the_shape_is_said_to_be_the_priors():
    found = posterior(Weibull(), Lifetimes(np.full(30, 100.0), np.zeros(30, bool)), {"shape": between(1.5, 4)})
    assert "What is said of shape is mostly the prior's" in " ".join(found.summary().split())
    assert np.isnan(found.prior_share())


def test_a_saved_posterior_is_decided_on(cli, known, tmp_path):
    known.save(file := tmp_path / "a.jaxrel")
    said = cli("decide", file, "--policy", "replacement", "--planned-cost", 1, "--failure-cost", 20, "--json").out
    assert json.loads(said)["decisions"][0]["interval"] == pytest.approx(jaxrel.best_interval(known, 1, 20).interval)
