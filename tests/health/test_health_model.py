"""Hidden health against SciPy's matrix exponential, enumeration, and published fits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from scipy import integrate, linalg

import jaxrel
from jaxrel import END, FAILURE, INSPECTION, PM, REPLACE, Events, HiddenHealth, InputError, fit
from jaxrel.kernels import matrix_exponential

RATE, INITIAL = np.array([0.1, 0.5, 2.0]), np.array([0.7, 0.2, 0.1])
JUMPS = np.array([[0, 0.3, 0.05], [0.1, 0, 0.4], [0.02, 0.2, 0]])
READ = np.array([[0.9, 0.1], [0.4, 0.6], [0.2, 0.8]])
REPAIR, SERVICE = (
    np.array([[1, 0, 0], [0.5, 0.5, 0], [0.3, 0.3, 0.4]]),
    np.array([[1, 0, 0], [0.8, 0.2, 0], [0.6, 0, 0.4]]),
)
MODEL = HiddenHealth(3, RATE, JUMPS, INITIAL, READ, REPAIR, SERVICE)
SILENT = JUMPS - np.diag(RATE + JUMPS.sum(axis=1))
GAPS, KINDS, GRADES = (
    [0.7, 0.0, 1.3, 40.0, 0.4, 0.9],
    [INSPECTION, FAILURE, PM, REPLACE, INSPECTION, END],
    [1, -1, -1, -1, 0, -1],
)
LOG = Events.from_gaps(GAPS, events=KINDS, grades=GRADES)


def matrices(factor=1.0):
    own = {FAILURE: factor * RATE[:, None] * REPAIR, PM: SERVICE, REPLACE: np.tile(INITIAL, (3, 1)), END: np.eye(3)}
    silent = SILENT - (factor - 1) * np.diag(RATE)
    return [
        linalg.expm(silent * t) @ own.get(kind, np.diag(READ[:, grade]))
        for t, kind, grade in zip(GAPS, KINDS, GRADES, strict=True)
    ]


def likelihood(steps):
    return np.linalg.multi_dot([INITIAL, *steps, np.ones(3)])


class ByHand(jaxrel.HiddenProcess):
    """Two states, of which the second is worn and is always seen to be."""

    grades = 2
    wear: float = jaxrel.parameter()
    rate: float = jaxrel.parameter()

    def first_state(self):
        return jnp.array([1.0, 0.0])

    def step(self, gap, kind, grade):
        wait = matrix_exponential(jnp.array([[-self.wear, self.wear], [0, -self.rate]]), gap)
        event = jnp.where(kind == INSPECTION, jnp.diag(jnp.arange(2) == grade), jnp.eye(2))
        return wait @ jnp.where(kind == FAILURE, jnp.array([[0, 0], [self.rate, 0]]), event)


def test_the_recursions_agree_with_enumeration():
    steps, paths = matrices(), np.array(list(itertools.product(range(3), repeat=7)))
    chances = INITIAL[paths[:, 0]] * np.prod(
        [each[paths[:, n], paths[:, n + 1]] for n, each in enumerate(steps)], axis=0
    )
    with jax.enable_x64(True):
        assert MODEL.log_likelihood(LOG) == pytest.approx(np.log(chances.sum()), abs=1e-10)
    smoothed = [np.bincount(paths[:, n + 1], chances) / chances.sum() for n in range(6)]
    filtered = np.array(list(itertools.accumulate(steps, np.matmul, initial=INITIAL)))[1:]
    np.testing.assert_allclose(MODEL.smooth(LOG)[0], smoothed, atol=1e-10)
    np.testing.assert_allclose(MODEL.filter(LOG)[0], filtered / filtered.sum(axis=1, keepdims=True), atol=1e-10)
    assert MODEL.most_likely_path(LOG)[0].tolist() == paths[np.argmax(chances), 1:].tolist()


def test_a_reading_updates_a_unit_as_the_whole_log_does():
    belief = MODEL.belief(Events.from_gaps(GAPS[:4], events=KINDS[:4], grades=GRADES[:4]))
    belief = MODEL.update(MODEL.update(belief, GAPS[4], INSPECTION, grade=0), GAPS[5], END)
    assert belief.loglik[0] == pytest.approx(np.log(likelihood(matrices())), abs=1e-10)
    with pytest.raises(InputError, match="unit 0: the grade is none of 0, 1"):
        MODEL.update(belief, 1.0, INSPECTION, grade=2)


def test_the_time_in_each_state_is_the_integral_of_its_chance():
    log, t = Events.from_gaps([2.0]), np.linspace(0, 2, 401)
    joint = np.array([INITIAL @ linalg.expm(SILENT * s) * (linalg.expm(SILENT * (2 - s)) @ RATE) for s in t])
    np.testing.assert_allclose(
        MODEL.time_in_states(log)[0], integrate.simpson(joint, x=t, axis=0) / joint[0].sum(), rtol=1e-7
    )


def test_lives_and_predictions_agree_with_scipy():
    life, ages = MODEL.life(), np.array([1e-9, 0.5, 30.0])
    np.testing.assert_allclose(life.sf(ages), [INITIAL @ linalg.expm(SILENT * t).sum(axis=1) for t in ages], rtol=1e-10)
    assert life.cdf(1e-9) == pytest.approx(1e-9 * INITIAL @ RATE, rel=1e-7)
    assert life.mean() == pytest.approx(INITIAL @ np.linalg.solve(-SILENT, np.ones(3)), rel=1e-6)
    assert HiddenHealth(2, [1.0, 0.0], [[0, 1], [0, 0]], [1, 0]).life().mean() == np.inf
    now, moves = MODEL.filter(LOG)[0, -1], SILENT + RATE[:, None] * REPAIR

    def rate(t):
        return (
            now
            @ linalg.expm(moves * min(t, 1))
            @ (np.eye(3) if t < 1 else SERVICE @ linalg.expm(moves * (t - 1)))
            @ RATE
        )

    found = MODEL.forecasting().predict(LOG, 3.0, [1.0])
    assert found["expected_failures"][0] == pytest.approx(integrate.quad(rate, 0, 3, points=[1])[0], rel=1e-8)


def test_gradients_are_finite_at_equal_rates_zero_gaps_and_vast_ones():
    def loglik(rate, generator, gaps):
        return HiddenHealth(2, rate, generator, [0.5, 0.5]).log_likelihood(Events.from_gaps(gaps))

    with jax.enable_x64(True):
        both, gaps = jax.jit(jax.value_and_grad(loglik, (0, 1, 2))), jnp.array([0.0, 1.0, 1e6, 0.0])
        for jump in (0.0, 1.0):
            value, slopes = both(jnp.ones(2), jump * jnp.ones((2, 2)), gaps)
            assert value == pytest.approx(-float(gaps.sum()), rel=1e-12) and all(
                np.isfinite(each).all() for each in slopes
            )
            assert slopes[0].sum() == pytest.approx(4 - float(gaps.sum()), rel=1e-8)
        # Only the slower state can have lasted so long.
        value, _ = both(jnp.array([1.0, 2.0]), jnp.zeros((2, 2)), gaps)
        assert value == pytest.approx(np.log(0.5) - float(gaps.sum()), rel=1e-12)


def test_a_late_start_allows_for_failures_that_were_not_seen():
    log = Events.from_gaps([3.0, 1.0], events=["start", "failure"])
    later = linalg.expm(SILENT) @ RATE
    survivors = INITIAL @ linalg.expm(SILENT * 3)
    once = HiddenHealth(3, RATE, JUMPS, INITIAL, repair="never")
    with jax.enable_x64(True):
        assert np.exp(MODEL.log_likelihood(log)) == pytest.approx(
            INITIAL @ linalg.expm(3 * (SILENT + RATE[:, None] * REPAIR)) @ later
        )
        assert np.exp(once.log_likelihood(log)) == pytest.approx(survivors @ later / survivors.sum())


@pytest.mark.slow
def test_covariates_act_on_the_rates():
    log = Events.from_gaps([GAPS, GAPS], events=[KINDS] * 2, grades=[GRADES] * 2, columns={"load": [-1.0, 1.0]})
    with jax.enable_x64(True):
        found = jaxrel.Regression(MODEL, "load", 0.3, effect="hazard").unit_log_likelihood(log)
        np.testing.assert_allclose(
            found, np.log([likelihood(matrices(np.exp(each))) for each in (-0.3, 0.3)]), atol=1e-9
        )
        slower = HiddenHealth(3, RATE / np.exp(0.3), JUMPS / np.exp(0.3), INITIAL, READ, REPAIR, SERVICE)
        assert jaxrel.Regression(MODEL, "load", 0.3).unit_log_likelihood(log)[1] == pytest.approx(
            slower.log_likelihood(LOG)
        )


@pytest.mark.parametrize(
    ("generator", "misreading", "deviance", "rates"),
    [
        ([[0, None, 0], [None, 0, None], [0, None, 0]], "exact", 3968.7979, [0.042485, 0.040266, 0.306460]),
        pytest.param("progressive", "adjacent", 3951.8292, [0.040684, 0.033941, 0.308454], marks=pytest.mark.slow),
    ],
)
def test_the_heart_transplants_agree_with_msm(reference, generator, misreading, deviance, rates):
    log = jaxrel.read_events(reference("cav"), grade="state", codes={"4": "failure"})
    found = fit(HiddenHealth(3, None, generator, [1, 0, 0], misreading, "never"), log)
    assert -2 * found.loglik == pytest.approx(deviance, abs=1e-3)
    np.testing.assert_allclose(found.params["rate"], rates, atol=2e-5)
    assert found.data.in_service.sum() == 622 - 251


@pytest.mark.slow
def test_the_mines_and_the_computers_agree_with_the_references(reference):
    mines = fit(
        HiddenHealth(initial=[0, 1]), Events.from_gaps(np.diff(pl.read_csv(reference("coal_disasters"))["time"]))
    )
    assert mines.loglik == pytest.approx(-56.779541, abs=1e-5) and mines.params["generator"][0, 1] == 0
    assert "best regular maximum" in " ".join(mines.notes)
    nodes = fit(HiddenHealth(initial="stationary"), jaxrel.read_events(reference("lanl_fleet"), cause=None))
    assert nodes.loglik == pytest.approx(-70908.002632, abs=1e-3)
    np.testing.assert_allclose(1000 * nodes.params["rate"], [0.0983402, 3.635551], rtol=1e-4)


def test_the_closed_form_ends_at_the_maximum_of_the_log_space_likelihood():
    truth = HiddenHealth(2, [1.0, 12.0], [[0, 0.1], [0.6, 0]], [0.6, 0.4])
    drawn = truth.simulate(0, units=6, until=30.0)
    kind = np.where((np.arange(drawn.rows) % 50 == 49) & (drawn.kind == FAILURE), np.int8(REPLACE), drawn.kind)
    log = Events(drawn.gap, kind, drawn.offsets)
    found = fit(HiddenHealth(), log)
    with jax.enable_x64(True):
        value, slopes = jax.value_and_grad(lambda model: model.log_likelihood(log))(found.model)
        steepest = max(
            float(np.abs(getattr(slopes, name) * found.params[name]).max()) for name in ("rate", "generator")
        )
    assert found.status == "converged" and float(value) == pytest.approx(found.loglik, abs=1e-7) and steepest < 1e-2


def test_impossible_histories_and_unknown_grades_are_named():
    onward = HiddenHealth(2, generator="progressive", misreading="exact")
    with pytest.raises(InputError, match=r"unit 1, event 2: .* impossible"):
        fit(onward, Events.from_gaps(np.ones((2, 3)), grades=[[0, 1, 1], [0, 1, 0]]))
    with pytest.raises(InputError, match=r"unit 0, event 1: .*only a replacement"):
        fit(HiddenHealth(repair="never"), Events.from_gaps([1.0, 1.0]))
    with pytest.raises(InputError, match=r"unit 0, event 1: .* knows only 2 grades"):
        fit(onward, Events.from_gaps([1.0, 1.0], grades=[0, 2]))
    with pytest.raises(InputError, match="'progressive'"):
        HiddenHealth(generator="onward")


@pytest.mark.slow
def test_states_that_the_data_cannot_tell_apart_are_reported():
    found = fit(HiddenHealth(rate=[1.0, 1.0]), Events.from_gaps(np.random.default_rng(0).exponential(size=(5, 20))))
    assert "do not determine generator[0,1], generator[1,0]" in " ".join(found.notes)


@pytest.mark.slow
def test_ties_give_no_spike_as_an_estimate():
    gaps = np.random.default_rng(0).exponential(size=60) * (np.arange(60) % 2)
    assert fit(HiddenHealth(), Events.from_gaps(gaps)).status == "unbounded"
    assert fit(HiddenHealth(), Events.from_gaps(np.round(gaps, 2), resolution=0.01)).status == "converged"


def test_other_models_pass_over_inspections():
    graded = Events.from_gaps([[1.0, 2.0, 0.5], [0.5, 1.0, 1.0]], grades=[[0, -1, 1], [-1, 1, -1]])
    plain = Events.from_gaps([[3.0, 0.5], [0.5, 2.0]], events=[["failure", "end"], ["failure", "failure"]])
    assert fit(jaxrel.PowerLaw(), graded).params == fit(jaxrel.PowerLaw(), plain).params


@pytest.mark.slow
def test_a_users_own_step_gets_the_fit_and_the_forecast():
    built_in = HiddenHealth(2, [0, None], "progressive", [1, 0], "exact", "perfect")
    log = ByHand(0.4, 1.5).simulate(0, units=60, until=8.0, inspection_times=np.arange(1.0, 8))
    own, ours = fit(ByHand(), log), fit(built_in, log)
    assert own.loglik == pytest.approx(ours.loglik, abs=1e-6)
    assert own.params["wear"] == pytest.approx(0.4, abs=3 * own.stderr["wear"])
    exact = ours.predict(3.0)["expected_failures"].sum()
    assert own.forecast(3.0, uncertainty="none").expected == pytest.approx(exact, rel=0.02)
    np.testing.assert_allclose(own.health(1.0)["chance_of_failure"], ours.health(1.0)["chance_of_failure"], atol=1e-4)


@pytest.mark.slow
def test_a_step_with_a_memory_is_not_simulated():
    class Ageing(ByHand):
        def step(self, gap, kind, grade):
            return super().step(gap**2, kind, grade)

    with pytest.raises(InputError, match="Markov in continuous time"):
        Ageing(1.0, 1.0).simulate(0, until=1.0)


@pytest.mark.slow
def test_parts_that_fail_once_are_drawn_with_their_law_and_like_their_data():
    once = HiddenHealth(3, RATE, JUMPS, INITIAL, READ, "never")
    log = once.simulate(0, units=4000, until=3.0, inspection_times=[1.0, 2.0])
    for each in (log, once.simulate(1, like=log)):
        assert each.failures.max() == 1 and each.failures.mean() == pytest.approx(once.life().cdf(3.0), abs=0.025)
        assert np.all(each.kind[each.offsets[1:][each.failures > 0] - 1] == FAILURE)
