import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import (
    BrownProschan,
    Exponential,
    InputError,
    Lifetimes,
    LogNormal,
    MarkovSwitching,
    UnderReporting,
    Weibull,
)
from jaxrel.selection.tests import check_nested
from jaxrel.studies.study import _grid


@pytest.fixture(scope="module")
def weibull():
    return jaxrel.fit(Weibull(), Weibull(2.0, 5.0).simulate(0, parts=32))


def test_profile_limits_match_root_finding(weibull):
    t, shape = weibull.data.time, weibull.params["shape"]

    def fall(k):
        return weibull.loglik - stats.weibull_min.logpdf(t, k, scale=np.mean(t**k) ** (1 / k)).sum()

    expected = [optimize.brentq(lambda k: fall(k) - stats.chi2.ppf(0.9, 1) / 2, shape, end) for end in (0.1, 20)]
    assert_allclose(weibull.confint(0.9, "profile")["shape"], expected, rtol=1e-5)
    values, loglik = weibull.profile("shape")
    assert_allclose(weibull.loglik - loglik, [fall(k) for k in values], atol=1e-6)


@pytest.mark.slow
def test_profile_and_bootstrap_intervals_at_a_boundary():
    drawn = Weibull(2.0, 5.0).simulate(0, parts=256, until=7.0)
    fits = jaxrel.fit(UnderReporting(), Lifetimes(drawn.time.reshape(8, 32), drawn.failed.reshape(8, 32)), by="group")
    fit = fits[int(np.argmax(fits.boundary["reporting"]))]
    assert fit.params["reporting"] == 1 and np.isnan(fit.confint(method="wald")["reporting"]).all()
    lower, upper = fit.confint(method="profile")["reporting"]
    assert upper == 1
    assert_allclose(fit.loglik - jaxrel.fit(UnderReporting(reporting=lower), fit.data).loglik, 1.920729, atol=1e-3)
    drawn = fit.confint(method="bootstrap", replications=199)
    assert drawn["reporting"][1] == 1 and drawn["reporting"][0] < 1 and drawn.failed < 10
    assert np.isnan(fit.wald_test(lambda model: model.reporting - 0.9).p_value)


def test_bootstrap_matches_the_exact_law_and_counts_failures():
    fit = jaxrel.fit(Exponential(), Lifetimes(np.arange(1.0, 11)))
    exact = fit.params["rate"] * 10 / stats.gamma.ppf([0.9, 0.1], 10)
    assert_allclose(fit.confint(0.8, "bootstrap", replications=4000)["rate"], exact, rtol=0.04)
    rare = jaxrel.fit(Exponential(), Lifetimes([0.5] + [1.0] * 9, [1] + [0] * 9)).confint(
        method="bootstrap", replications=1000
    )
    assert abs(rare.failed - 1000 * np.exp(-10 / 9.5)) < 60  # the replications without a failure


def test_simulating_like_data_keeps_censoring_entry_and_inspections():
    data = Lifetimes.from_intervals([0, 1, 2, 3], [1, 2, 3, np.inf], count=[100, 200, 300, 400])
    again = Weibull(1.5, 3.0).simulate(0, like=data)
    assert set(again.time[~again.failed]) == {3} and set(again.upper[again.failed] - again.time[again.failed]) == {1}
    assert (
        stats.chisquare(
            np.bincount(again.time.astype(int)), -1000 * np.diff([*Weibull(1.5, 3.0).sf([0, 1, 2, 3]), 0])
        ).pvalue
        > 1e-3
    )


def test_wald_test_and_delta_method(weibull):
    z = (weibull.params["shape"] - 1) / weibull.stderr["shape"]
    single = weibull.wald_test(lambda model: jnp.array([1, 2]) * (model.shape - 1))
    assert single.df == 1
    assert_allclose([single.statistic, single.p_value], [z**2, 2 * stats.norm.sf(z)])
    assert_allclose(
        weibull.interval(lambda model: model.scale, link="log", method="wald")[1:],
        weibull.confint(method="wald")["scale"],
    )


def test_a_singular_information_matrix_gives_flagged_missing_values():
    data = BrownProschan(Exponential(3.0), 0.5).simulate(0, pms=5, failures_per_pm=4)
    fit = jaxrel.fit(BrownProschan(Exponential()), data, starts=1)
    assert np.isnan(fit.stderr["perfect_pm"]) and np.isnan(fit.confint(method="wald")["perfect_pm"]).all()
    assert fit.confint()["perfect_pm"].tolist() == [0, 1]
    assert_allclose(fit.stderr["rate"], fit.params["rate"] / np.sqrt(24))
    assert "singular" in fit.notes[-1] and np.isnan(fit.wald_test(lambda model: model.perfect_pm - 0.5).p_value)


def test_lr_test_agrees_with_chi_squared_where_that_holds_and_refuses_the_rest():
    data = Weibull(1.1, 5.0).simulate(3, parts=256)
    null, wider = (jaxrel.fit(model, data) for model in (Exponential(), Weibull()))
    test = jaxrel.lr_test(null, wider, replications=1999)
    assert abs(test.p_value - stats.chi2.sf(test.statistic, 1)) < 0.03 and (
        test.df,
        test.replications,
        test.failed,
    ) == (1, 1999, 0)
    with pytest.raises(InputError, match="not nested"):
        jaxrel.lr_test(wider, null)
    with pytest.raises(InputError, match="different data"):
        jaxrel.lr_test(null, jaxrel.fit(Weibull(), Weibull(1.1, 5.0).simulate(4, parts=256)))


def test_nesting():
    nested = [
        (Weibull(2.0), Weibull()),
        (Weibull(), UnderReporting()),
        (jaxrel.PowerLaw(), BrownProschan()),
        (MarkovSwitching(1), MarkovSwitching(3, Weibull())),
        (MarkovSwitching(transition="independent"), MarkovSwitching()),
        (BrownProschan(), BrownProschan(perfect_repair=None)),
    ]
    for pair in nested:
        check_nested(*pair)
    apart = [
        (Exponential(), LogNormal()),
        (Weibull(2.0, 1.0), Weibull(3.0)),
        (BrownProschan(perfect_pm=1, perfect_repair=0.5), BrownProschan()),
        (MarkovSwitching(1), MarkovSwitching(2, Exponential([1, 2]))),
        (jaxrel.PowerLaw(), MarkovSwitching()),
    ]
    for pair in apart:
        with pytest.raises(InputError, match="not nested"):
            check_nested(*pair)


def test_compare_ranks_checks_and_survives_a_bad_candidate():
    data = Weibull(3.0, 5.0).simulate(0, parts=32)
    found = jaxrel.compare([Exponential(), jaxrel.PowerLaw(), Weibull()], data, replications=99)
    assert (
        found.table["model"].to_list() == ["weibull", "exponential", "power-law"]
        and found.best is found.fits["weibull"]
    )
    assert found.table["fit_p"][0] > 0.05 > found.table["fit_p"][1] and "needs Events" in found.table["note"][2]
    assert_allclose(found.table["bic"][0], 2 * np.log(32) - 2 * found.best.loglik)


def test_compare_survives_a_law_with_a_fault(weibull):
    class Faulty(jaxrel.Law):
        rate: float = None

        def cumulative_hazard(self, t):
            return self.rtae * t

    table = jaxrel.compare([Faulty(), Weibull()], weibull.data, replications=0).table
    assert table["status"].to_list() == ["converged", "refused"] and "rtae" in table["note"][1]
    with pytest.raises(AttributeError, match="rtae"):
        jaxrel.compare(Faulty(), weibull.data)


@pytest.mark.slow
def test_compare_ranks_likelihoods_of_the_same_observations():
    gaps = np.random.default_rng(0).exponential(size=32) * (np.arange(32) != 5)
    models = [MarkovSwitching(1), jaxrel.PowerLaw(shape=1.0)]  # one Poisson process, written two ways
    for unit in (1.0, 3600.0):
        data = jaxrel.Events.from_gaps(gaps * unit, causes=["seal", "motor"] * 16, resolution=1e-6 * unit)
        table = jaxrel.compare(models, data, replications=0).table
        assert_allclose(table["delta_aic"], 0, atol=1e-4)
        assert "causes were ignored" in table.filter(model="markov-switching")["note"].item()


def test_bad_arguments_are_named(weibull):
    truth, design = Weibull(2.0, 5.0), {"parts": 32}
    quickly = {"replications": 16, "interval": None}
    for message, call in {
        "takes the result of jaxrel.fit": lambda: jaxrel.pm_test(weibull.data),
        "at least 39 replications": lambda: weibull.confint(method="bootstrap", replications=38),
        "with jax.numpy": lambda: weibull.interval(lambda model: np.log(model.shape)),
        "a number or an array": lambda: weibull.wald_test(lambda model: model.values()),
        "enough must be": lambda: jaxrel.lr_test(jaxrel.fit(Exponential(), weibull.data), weibull, enough=0),
        "write Weibull": lambda: jaxrel.study(truth, design, {"plain": Weibull}),
        "at least one model": lambda: jaxrel.compare([], weibull.data),
        "designs must be": lambda: jaxrel.study(truth, 32),
        "parts must be": lambda: jaxrel.study(truth, {"parts": np.array([16, 32])}),
        "none of the fitted": lambda: jaxrel.study(truth, design, quantities={"q": lambda p: p["mu"]}, **quickly),
        "one number for each": lambda: jaxrel.study(truth, design, quantities={"q": lambda p: [1, 2]}, **quickly),
    }.items():
        with pytest.raises(InputError, match=message):
            call()


def test_a_list_of_pm_times_is_one_calendar():
    assert _grid({"pm_times": [1, 2], "units": [3, 4]}) == [{"pm_times": [1, 2], "units": n} for n in (3, 4)]
    assert _grid({"pm_times": [[1], [1, 2]]}) == [{"pm_times": [1]}, {"pm_times": [1, 2]}]


@pytest.mark.slow
def test_study_matches_exact_results_whatever_the_batch_size():
    options = {"replications": 2000, "interval": "profile", "quantities": {"mean life": lambda p: 1 / p["rate"]}}
    table = jaxrel.study(Exponential(2.0), {"parts": [10, 30]}, **options)
    rate, life = (table.filter(parameter=name) for name in ("rate", "mean life"))
    n = np.array([10, 30])
    for ours, exact in (
        (rate["bias"], 2 / (n - 1)),
        (life["sd"], 0.5 / np.sqrt(n)),
        (life["mse"], 0.25 / n),
        (rate["coverage"], 0.949),
    ):
        errors = (rate if ours.name in ("bias", "coverage") else life)[f"{ours.name}_mcse"]
        assert np.all(np.abs(ours.to_numpy() - exact) < 3.5 * errors.to_numpy())
    again = jaxrel.study(Exponential(2.0), {"parts": [30]}, chunk=300, workers=1, **options)
    assert_allclose(again.select("mean", "sd", "coverage"), table[2:].select("mean", "sd", "coverage"), rtol=1e-12)


def test_a_study_keeps_its_models_apart_though_their_parameters_share_names():
    models = [Weibull(), jaxrel.LogLogistic(), Exponential()]
    options = {
        "replications": 16,
        "interval": None,
        "from_truth": True,
        "quantities": {"life": lambda p: 1 / p["rate"]},
    }
    table = jaxrel.study(Weibull(2.0, 5.0), {"parts": 32}, models, **options)
    assert table["model"].to_list() == ["weibull"] * 2 + ["loglogistic"] * 2 + ["exponential"] * 2
    assert table["parameter"].to_list() == ["shape", "scale"] * 2 + ["rate", "life"]
    assert_allclose(table["truth"], [2, 5] + [np.nan] * 4)
    assert table["bias"].is_nan().to_list() == [False] * 2 + [True] * 4 and table["mean"].is_finite().all()
