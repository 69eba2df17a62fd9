"""Each quicker path gives what the general one gives, and small data share their programs."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import BrownProschan, Events, Exponential, Lifetimes, MarkovSwitching, PowerLaw, Weibull
from jaxrel.fitting import fleet
from jaxrel.inference.held import special_case

CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.1, 0.9], [0.9, 0.1]], [0.5, 0.5])


def assert_same(direct, general):
    assert direct.status.tolist() == general.status.tolist()
    assert_allclose(direct.to_frame()[:, 2:].to_numpy(), general.to_frame()[:, 2:].to_numpy(), rtol=2e-6)
    assert_allclose(direct.loglik, general.loglik, atol=1e-8)
    assert_allclose(direct.covariance, general.covariance, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_direct_weibull_solution(seed):
    generator = np.random.default_rng(seed)
    group = np.sort(generator.integers(60, size=900)) if seed else np.repeat(np.arange(60), 15)
    time = (10 ** generator.uniform(-6, 9, 60))[group] * generator.weibull(
        10 ** generator.uniform(-0.6, 1.3, 60)[group]
    )
    failed = generator.random(900) < generator.random(60)[group]
    time[group == 0], time[np.argmax(group == 1)], failed[group < 2], time[-1], failed[-1] = 5.0, 0.0, True, 0.0, False
    entry = time * generator.random(900) * (generator.random(900) < 0.3) if seed > 1 else None
    count = generator.integers(4, size=900) if seed % 2 else None
    parts = Lifetimes(time, failed, count, entry, columns={"lot": group})
    direct, general = (jaxrel.fit(Weibull(), parts, by="lot", method=method) for method in ("auto", "newton"))
    assert direct.status[0] == "unbounded" and np.median(direct.steps) <= 4 < np.median(general.steps)
    assert_same(direct, general)


def test_the_direct_power_law_solution():
    generator = np.random.default_rng(0)
    events = generator.choice(["failure", "failure", "pm", "replace"], (40, 12))
    events[::3, 0], events[5] = "start", "pm"
    log = Events.from_gaps(generator.exponential(size=(40, 12)), generator.integers(8, 13, 40), events=events)
    assert_same(*(jaxrel.fit(PowerLaw(), log, by="unit", method=method) for method in ("auto", "newton")))


@pytest.mark.slow
def test_starts_stop_when_they_agree_unless_their_number_is_given(monkeypatch):
    lanes, solve = [], fleet.Batch.solve
    monkeypatch.setattr(fleet.Batch, "solve", lambda *args: lanes.append(len(args[2])) or solve(*args))
    log = CHAIN.simulate(0, units=40, failures=100)
    full = jaxrel.fit(MarkovSwitching(), log, by="unit", starts=24)
    assert lanes == [40 * 24]
    assert_allclose(jaxrel.fit(MarkovSwitching(), log, by="unit").loglik, full.loglik, atol=1e-3)
    assert lanes[1] == 40 * 3 and sum(lanes[1:]) < 40 * 10


@pytest.mark.parametrize("units", [2, 200])
def test_a_large_pool_screens_its_starts_on_a_sample(monkeypatch, units):
    monkeypatch.setattr(fleet, "SAMPLE_ROWS", 400)
    log = CHAIN.simulate(0, units=units, failures=4000 // units)
    assert 300 < fleet._sample_of(log).rows <= 800
    assert_allclose(*(jaxrel.fit(MarkovSwitching(), log, starts=starts).loglik for starts in (None, 8)), atol=1e-5)


def test_special_cases_in_the_fits_own_program():
    fit = jaxrel.fit(BrownProschan(), BrownProschan(Weibull(2.0, 1.0), 0.5).simulate(0, 8, pms=7, failures_per_pm=3))
    for case in BrownProschan().special_cases().values():
        held, alone = special_case(fit._fitted, case.model), jaxrel.fit(case.model, fit.data)
        assert_allclose([*held.values[0], *held.arrays["loglik"]], [*alone.params.values(), alone.loglik], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Weibull(), jaxrel.UnderReporting(), BrownProschan()], ids=lambda model: model.name)
def test_a_fleets_shared_notes_are_each_groups_own(model):
    generator = np.random.default_rng(0)
    times, failed = generator.weibull(generator.uniform(0.2, 3, (120, 1)), (120, 20)), generator.random((120, 20))
    failed = failed < generator.random((120, 1))
    data = (
        Lifetimes(times, failed)
        if model.reads is Lifetimes
        else Events.from_gaps(times, events=np.where(failed, "failure", "pm"))
    )
    fits = jaxrel.fit(model, data, by="unit", starts=1)
    assert len(fits._notes.distinct) < 120 and fits.notes == [each.notes for each in fits]


def test_a_large_fleets_json_says_that_its_bounds_are_walds(cli, tmp_path):
    lives = np.random.default_rng(0).weibull(2, 4004)
    (path := tmp_path / "lives.csv").write_text("lot,time\n" + "".join(f"é{n // 4},{t}\n" for n, t in enumerate(lives)))
    output = cli("fit", "weibull", path, "--by", "lot", "--json")
    last, fit = json.loads(output.out)["fits"][-1], jaxrel.fit(Weibull(), Lifetimes(lives[-4:]))
    assert output.out.isascii() and "for 1,001 of these groups they may be too narrow" in output.err
    assert (last["group"], last["interval"], last["notes"]) == ("é1000", "wald", fit.notes)
    assert_allclose(last["confint"]["shape"], fit.confint(method="wald")["shape"])
