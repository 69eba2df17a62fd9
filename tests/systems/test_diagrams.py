"""Systems against enumeration of their parts' states, closed forms and finite differences."""

import itertools
import json
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxrel
from jaxrel import Exponential, InputError, Lifetimes, System, Weibull

SHAPES, SCALES = {"a": 0.8, "b": 2.0, "c": 3.5}, {"a": 900.0, "b": 40.0, "c": 25.0}
LAWS = {name: Weibull(SHAPES[name], SCALES[name]) for name in SHAPES}


def random_diagram(generator, size):
    """Its text, and a function from an iterator of its parts' states to its own."""
    if size == 1:
        return generator.choice(list(LAWS)), next
    cuts = np.sort(generator.choice(np.arange(1, size), min(generator.integers(1, 4), size - 1), replace=False))
    texts, members = zip(*(random_diagram(generator, n) for n in np.diff([0, *cuts, size])), strict=True)
    needed = generator.integers(1, len(texts) + 1)
    marks = {1: " | ", len(texts): " & "}
    text = f"({marks[needed].join(texts)})" if needed in marks else f"{needed} of ({', '.join(texts)})"
    return text, lambda states: sum([each(states) for each in members]) >= needed


def unreliability(works, chances):
    """In exact arithmetic."""
    total = Fraction(0)
    for states in itertools.product([False, True], repeat=len(chances)):
        if not works(iter(states)):
            total += math.prod(1 - Fraction(q) if up else Fraction(q) for up, q in zip(states, chances, strict=True))
    return total


@pytest.fixture(scope="module")
def pump():
    lives = 40 * np.random.default_rng(0).weibull(2, 300)
    return jaxrel.fit(Weibull(), Lifetimes(np.minimum(lives, 50), lives < 50))


@pytest.mark.parametrize("seed", range(6))
def test_random_diagrams_agree_with_enumeration(seed):
    text, works = random_diagram(np.random.default_rng(seed), 8)
    system, names, ages = System(text, LAWS), [each for each in text if each in LAWS], [1e-4, 0.02, 3, 30]
    chances = [[-math.expm1(-((t / SCALES[n]) ** SHAPES[n])) for n in names] for t in ages]
    exact = np.array([float(unreliability(works, each)) for each in chances])
    assert exact[0] < 1e-3
    assert_allclose(system.cdf(ages), exact, 1e-11)
    assert_allclose(system.sf(ages), 1 - exact, 1e-11)
    assert System(system.diagram, LAWS).diagram == system.diagram

    def with_part(n, chance):
        return unreliability(works, [*chances[2][:n], chance, *chances[2][n + 1 :]])

    table = system.importance(3).sort("place")
    assert_allclose(table["importance"], [float(with_part(n, 1) - with_part(n, 0)) for n in range(8)], 1e-8, 1e-15)
    assert_allclose(table["criticality"], [1 - float(with_part(n, 0)) / exact[2] for n in range(8)], atol=1e-9)
    down = [2 / (2 + SCALES[n] * special.gamma(1 + 1 / SHAPES[n])) for n in names]
    assert_allclose(1 - system.availability(2), float(unreliability(works, down)), 1e-8, 1e-15)


def test_and_binds_before_or():
    assert System("a & b | c & 'a'", LAWS).diagram == "(a & b) | (c & a)"


def test_spares_add_their_lives():
    ages, system = np.array([0.01, 1, 5, 30]), System("standby(e, e, e)", {"e": Exponential(0.5)})
    assert_allclose(system.cdf(ages), special.gammainc(3, ages / 2), 1e-7)
    assert_allclose(system.sf(30.0), special.gammaincc(3, 15), 1e-5)
    first, spare = stats.weibull_min(2, scale=40 / 2**0.5), stats.weibull_min(0.8, scale=900)
    exact = integrate.quad(lambda s: first.pdf(s) * spare.cdf(5 - s), 0, 5, epsabs=0, epsrel=1e-11)[0]
    system = System("standby(b & b, a)", LAWS)
    stated = float(system.summary(5, percent=1).split("unreliability of about ")[1].split()[0])
    assert abs(system.cdf(5.0) / exact - 1) < stated < 1e-4


def test_a_phase_type_part_states_its_error():
    rough = jaxrel.PhaseType.approximate(LAWS["b"], tolerance=0.01)
    system = System("b & c", LAWS | {"b": rough})
    assert 0 < abs(system.cdf(20.0) - System("b & c", LAWS).cdf(20.0)) <= rough.error
    assert "b is a phase-type law, off by up to" in system.summary(repair_time=1)


@pytest.mark.slow
def test_it_is_differentiable_in_its_parts(x64):
    def answers(values):
        parts = {"b": Weibull(values[0], values[1]), "e": Exponential(values[2])}
        system = System("e & 2 of (b, b, standby(b, e))", parts)
        return jax.numpy.stack([system.cdf(10.0), system.life().quantile(0.1), system.availability(2.0)])

    at, compiled = np.array([2.0, 40, 0.003]), jax.jit(answers)
    steps = [(compiled(at + step) - compiled(at - step)) / (2 * step.sum()) for step in np.diag(1e-5 * at)]
    assert_allclose(jax.jit(jax.jacrev(answers))(at), np.transpose(steps), 1e-5, 1e-10)


def test_parts_that_share_a_fit_share_its_errors(pump):
    """Four in series reach B10 where one reaches 1 - 0.9^(1/4), and two in parallel where one reaches √0.1."""
    for text, share in (("p & p & p & q", 1 - 0.9**0.25), ("p | p", 0.1**0.5)):
        found, own = System(text, {"p": pump, "q": pump}).b_life(10), pump.b_life(100 * share)
        assert_allclose(found.estimate, own.estimate, 1e-9)
        assert_allclose(found.upper - found.lower, own.upper - own.lower, 0.1)
    assert_allclose(System("p", {"p": pump}).reliability(20), pump.reliability(20), atol=0.005)


def test_a_part_may_be_a_fit_whose_scale_is_far_beyond_its_data(reference):
    fit = jaxrel.fit(Weibull(), jaxrel.read_lifetimes(reference("lfp_ic")))
    shape, scale = float(fit.model.shape), float(fit.model.scale)
    system = System("chip & chip & (b | b)", {"chip": fit, "b": Weibull(2, 9000)})

    def failing(t):
        return 1 - np.exp(-2 * (t / scale) ** shape) * (1 - np.expm1(-((t / 9000) ** 2)) ** 2)

    assert_allclose(system.cdf(100.0), failing(100), 1e-10)
    lives = system.b_life([1, 10])
    assert_allclose(lives.estimate, [optimize.brentq(lambda t, p=p: failing(t) - p, 1, 1e5) for p in (0.01, 0.1)], 1e-8)
    assert np.all((lives.lower < lives.estimate) & (lives.estimate < lives.upper))
    assert "extrapolate" in system.summary()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a & (b | c", "position 11: expected &, | or a closing bracket, but it ends"),
        ("a && b", "position 4: expected a part or a bracket, but found '&'"),
        ("a b", "position 3: expected & or |"),
        ("a & 3 of (b, c)", "position 5: 3 of 2 members"),
        ("0 of (b, c)", "position 1: 0 of 2 members"),
        ("a | bb", "position 5: there is no part 'bb'; did you mean 'b'?"),
        ("", "position 1: expected a part"),
        ("(" * 5000, "nested"),
    ],
    ids=range(8),
)
def test_an_error_in_a_diagram_is_shown_by_its_position(text, said):
    with pytest.raises(InputError) as error:
        System(text, LAWS)
    assert said in str(error.value)


def test_bad_parts_are_named():
    fits = {u[0]: jaxrel.fit(Weibull(), Lifetimes([1, 2, 4, 5], time_unit=u)) for u in ("days", "hours")}
    for parts, said in [
        (fits, "different units of time: d in days and h in hours"),
        (fits | {"h": Weibull()}, "part 'h'"),
        (fits | {"h": Weibull([1.0, 2], 3)}, "part 'h': it must be one law"),
        (fits | {"h": System("a", LAWS)}, "part 'h': write its diagram"),
        (fits | {"h": jaxrel.fit(Weibull(), Lifetimes([1, 2], False))}, "part 'h': its fit is too_little_data"),
    ]:
        with pytest.raises(InputError, match=said):
            System("d & h", parts)


def test_the_command_takes_saved_fits_and_laws(cli, pump, tmp_path):
    pump.save(saved := tmp_path / "pump.jaxrel")
    words = "board & (pump | pump) & b", f"pump={saved}", "board=5000", "b=weibull:shape=2:scale=400", "--at", 10
    flags = "--repair-time", 1, "--json", "--report", tmp_path / "page.html"
    found = json.loads(cli("system", *words, *flags).out)
    own = np.exp(-10 / 5000 - (10 / 400) ** 2) * (1 - (1 - pump.reliability(10).estimate) ** 2)
    assert_allclose(found["predictions"][-1]["estimate"], own)
    assert found["importance"][0]["part"] == "pump"
    assert "<img" in (tmp_path / "page.html").read_text()
    assert "position 9" in cli("system", "board & & b", *words[1:], code=2).err
