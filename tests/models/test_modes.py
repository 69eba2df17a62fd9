"""Competing modes, mixed populations and thresholds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxrel
from jaxrel import CompetingModes, InputError, Lifetimes, LogNormal, MixedPopulation, Threshold, Weibull
from jaxrel.data.table import evolve

MODES = CompetingModes(Weibull([1.2, 3.5, 0.7], [300, 150, 900]), ["bearing", "seal", "shaft"])
LAWS = [stats.weibull_min(k, scale=s) for k, s in ((1.2, 300), (3.5, 150), (0.7, 900))]
MIXTURE = MixedPopulation(2, Weibull([1.5, 4], [20, 200]), [0.3, 0.7])


def survival(t, modes=range(3)):
    return np.prod([LAWS[n].sf(t) for n in modes], axis=0)


def density(t, modes):
    return sum(LAWS[n].pdf(t) / LAWS[n].sf(t) for n in modes) * survival(t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "shape", "scale", "loglik", "more"),
    [
        ("shock_absorbers", CompetingModes(), [3.383946, 2.822211], [31205.80, 40865.86], -131.134121, {}),
        (
            "masked_series",
            CompetingModes(),
            [1.257606, 1.163470, 1.130773],
            [994.371, 908.946, 840.110],
            -228.685114,
            {},
        ),
        (
            "armature_bars",
            MixedPopulation(),
            [0.823417, 4.805199],
            [69.6603, 330.3405],
            -274.770959,
            {"share": 0.257395},
        ),
        ("alloy", Threshold(), 1.320151, 93.26415, -363.942863, {"threshold": 92.99275}),
    ],
)
def test_reference_values_in_any_time_unit(optimised, reference, name, model, shape, scale, loglik, more):
    parts = jaxrel.read_lifetimes(reference(name))
    for factor in (1e-6, 1, 1e7):
        fit = jaxrel.fit(model, evolve(parts, time=parts.time * factor))
        params = fit.model.stretched(1 / factor).values()
        assert fit.loglik + fit.failures * np.log(factor) == pytest.approx(loglik, abs=2e-6)
        assert_allclose([params["shape"], params["scale"]], [shape, scale], rtol=2e-5)
        assert all(np.ravel(params[key])[0] == pytest.approx(value, rel=1e-5) for key, value in more.items())


def test_every_kind_of_row_has_its_integral():
    rows = [(50, 50, "seal", 0), (80, 80, "Seal | shaft", 20), (90, 90, None, 0), (0, 40, "shaft", 0)]
    rows += [(30, 400, "bearing|seal", 10), (60, 70, None, 0), (120, np.inf, None, 100)]
    lower, upper, cause, entry = zip(*rows, strict=True)
    expected = [density(50, [1]), density(80, [1, 2]), density(90, range(3))]
    expected += [
        integrate.quad(density, a, b, (m,))[0] for a, b, m in ((0, 40, [2]), (30, 400, [0, 1]), (60, 70, range(3)))
    ]
    expected = np.log([*expected, survival(120)] / survival(np.array(entry)))
    parts = Lifetimes.from_intervals(lower, upper, 2, entry, list(cause))
    assert_allclose(MODES.unit_log_likelihood(parts), 2 * expected, rtol=1e-5)


@pytest.mark.slow
def test_shares_probable_causes_and_life_without_a_mode():
    parts = Lifetimes([40, 80, 90], [1, 1, 0], cause=["seal", "bearing|shaft", None])
    fit = jaxrel.fit(MODES, parts)
    shares = [integrate.quad(density, 0, t, ([n],))[0] for n in range(3) for t in (100, 600)]
    assert_allclose(fit.mode_shares([100, np.inf])["estimate"], shares, rtol=1e-6)
    assert fit.mode_shares(100, of_failures=True)["estimate"].sum() == pytest.approx(1)
    assert fit.probable_causes().select("row", "mode").rows() == [(1, "bearing"), (1, "shaft")]
    assert fit.probable_causes()["estimate"][0] == pytest.approx(density(80, [0]) / density(80, [0, 2]))
    assert fit.reliability(100, without="seal").estimate == pytest.approx(survival(100, [0, 2]))
    with pytest.raises(InputError, match="without must be one of bearing, seal, shaft"):
        fit.b_life(without="gear")


@pytest.mark.slow
def test_unmasked_modes_separate_with_their_bounds_and_families_may_differ():
    parts = CompetingModes({"b": LogNormal(5, 0.5), "a": Weibull(2, 200)}).simulate(0, parts=120, until=220)
    fit = jaxrel.fit(CompetingModes({"a": Weibull(), "b": LogNormal()}), parts)
    alone = [jaxrel.fit(law, Lifetimes(parts.time, parts.cause == n)) for n, law in enumerate((Weibull(), LogNormal()))]
    assert fit.loglik == pytest.approx(sum(each.loglik for each in alone)) and fit.labels[2] == "mu[b]"
    assert_allclose(fit.b_life(10, method="profile", without="a"), alone[1].b_life(10, method="profile"), rtol=1e-3)
    assert fit.model.mode("b").mu == pytest.approx(alone[1].params["mu"])


@pytest.mark.slow
def test_a_mode_with_too_few_failures_is_named_and_spoils_no_other(tmp_path):
    parts = CompetingModes(Weibull([1.2, 3.5], [300, 150]), ["bearing", "seal"]).simulate(0, parts=80, until=180)
    names = np.array(["bearing", "seal", ""])[parts.cause]
    odd = np.where(np.arange(80) == np.argmax(parts.failed), "gear", names)
    site = ["odd"] * 80 + ["none"] * 2
    both = Lifetimes([*parts.time, 5, 6], [*parts.failed, 0, 0], cause=[*odd, "", ""], columns={"site": site})
    jaxrel.fit(CompetingModes(), both, by="site").save(tmp_path / "fit")
    fits = jaxrel.load(tmp_path / "fit")
    fit, seal = fits["odd"], jaxrel.fit(Weibull(), Lifetimes(parts.time, odd == "seal"))
    assert list(fits.status) == ["converged", "too_little_data"] and np.isnan(fit.params["shape"][1]) and fit.df == 4
    assert_allclose(
        [fit.params["shape"][2], fit.stderr["shape"][2]], [seal.params["shape"], seal.stderr["shape"]], 1e-5
    )
    assert_allclose(fit.confint(method="profile")["shape"][2], seal.confint(method="profile")["shape"], rtol=1e-3)
    assert "Mode gear has too few failures of its own to estimate (1)" in fit.summary()
    assert np.isfinite(fit.b_life()).all()
    assert_allclose(jaxrel.estimate(CompetingModes(), fit.data).model.lifetime.shape, fit.params["shape"], rtol=2e-3)


def test_simulation_like_the_data_keeps_their_masks():
    cause = ["bearing", "seal", "shaft", "bearing|seal", "bearing|seal", None] * 1000
    model, like = MODES.meet(Lifetimes(np.full(6000, 50.0), cause=cause))
    assert_allclose(model.design_like(like).masks, [2 / 6 / 0.8, 1 / 6], rtol=1e-6)
    drawn = model.simulate(0, like=like).to_frame()["cause"]
    assert (drawn == "").mean() == pytest.approx(1 / 6, abs=0.02)
    assert (drawn == "bearing|seal").sum() / drawn.is_in(["bearing", "seal"]).sum() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_modes_without_any_cause_are_found_from_a_bathtub(optimised):
    truth = CompetingModes(Weibull([0.6, 6], [900, 150]))
    fit = jaxrel.fit(CompetingModes(), truth.simulate(0, parts=400, recorded=0))
    assert np.all(np.abs(fit.params["shape"] - [0.6, 6]) < 4 * fit.stderr["shape"]) and "No failure has" in fit.notes[0]


def test_a_mixtures_chances_and_remaining_life():
    parts, laws = (
        Lifetimes([30, 30], [1, 0], entry=[10, 0]),
        [stats.weibull_min(1.5, scale=20), stats.weibull_min(4, scale=200)],
    )

    def terms(what, t):
        return np.array([share * getattr(law, what)(t) for share, law in zip((0.3, 0.7), laws, strict=True)])

    fit, failed, alive = jaxrel.fit(MIXTURE, parts), terms("pdf", 30), terms("sf", 30)
    assert fit.loglik == pytest.approx(np.log(failed.sum() * alive.sum() / terms("sf", 10).sum()))
    weak = fit.probable_causes().filter(mode="weak")["estimate"]
    assert_allclose(weak, [failed[0] / failed.sum(), alive[0] / alive.sum()])
    remaining = integrate.quad(lambda t: terms("sf", t).sum(), 30, 800)[0] / alive.sum()
    assert fit.mean_life(age=30).estimate == pytest.approx(remaining, rel=1e-6)
    assert fit.b_life(10, without="weak").estimate == pytest.approx(laws[1].ppf(0.1))


@pytest.mark.slow
def test_the_population_test_and_spikes(optimised):
    mixed = jaxrel.fit(MixedPopulation(), MIXTURE.simulate(0, parts=100, until=250))
    assert jaxrel.population_test(mixed, replications=19).p_value == 0.05
    time = np.random.default_rng(0).weibull(2, (100, 40))
    time[:, :2] = [1.0, 1.0001]
    fits = jaxrel.fit(MixedPopulation(), Lifetimes(time), by="group")
    assert np.nanmax(fits.params["shape"]) < 55 and set(fits.status) <= {"converged", "unbounded"}
    plain = jaxrel.fit(MixedPopulation(), Lifetimes(np.random.default_rng(1).weibull(2, (100, 40))), by="group")
    rejected = np.sum(jaxrel.population_test(plain, replications=4, enough=1).p_value <= 0.2)
    assert stats.binomtest(rejected, 100, 0.2).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("law", [Weibull(2.5, 100), LogNormal(4, 0.4)], ids=lambda law: law.name)
def test_a_thresholds_bounds_are_where_its_profile_falls(law):
    parts = Threshold(law, 300).simulate(0, parts=150)
    fit = jaxrel.fit(Threshold(law.freed()), parts)

    def profile(threshold):
        return jaxrel.fit(law.freed(), Lifetimes(parts.time - threshold)).loglik

    best = optimize.minimize_scalar(lambda each: -profile(each), bounds=(200, parts.time.min() - 0.1))
    assert fit.params["threshold"] == pytest.approx(best.x, abs=1e-2) and fit.confint().method == "profile"
    assert_allclose([fit.loglik - profile(end) for end in fit.confint()["threshold"]], 1.9207, atol=5e-3)


@pytest.mark.slow
def test_no_interior_maximum_is_said():
    shares = (np.arange(60) + 0.5) / 60
    steep, early = 10 + stats.weibull_min(0.7).ppf(shares), stats.gumbel_l(10, 1.5).ppf(shares)
    fits = jaxrel.fit(Threshold(), Lifetimes([steep, early]), by="group")
    assert list(fits.status) == ["unbounded", "converged"] and all("no interior maximum" in n[0] for n in fits.notes)
    edge, plain = fits[1], jaxrel.fit(Weibull(), Lifetimes(early))
    assert edge.params["threshold"] == 0 and edge.boundary["threshold"]
    assert_allclose([edge.loglik, edge.stderr["shape"]], [plain.loglik, plain.stderr["shape"]], rtol=1e-5)
    lower, upper = edge.confint()["threshold"]
    assert lower == 0 and edge.loglik - jaxrel.fit(Weibull(), Lifetimes(early - upper)).loglik == pytest.approx(
        1.92, abs=0.01
    )
    with pytest.raises(InputError, match="cannot be another model's lifetime"):
        jaxrel.BrownProschan(Threshold())
