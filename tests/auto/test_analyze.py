"""`analyze`, the forecast command, and the pages."""

import base64
import hashlib
import json
import re
import shlex
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel import Events, Lifetimes, Weibull
from jaxrel.auto.checks import data_checks
from jaxrel.report.fits import fit_page
from jaxrel.wording import rounded

PUMPS = [jaxrel.datasets.path("simulated_orders"), "--register", jaxrel.datasets.path("simulated_assets")]
PUMPS += ["--start", "2021-01-01", "--end", "2025-12-31"]


def answers(found):
    return {each.question.split(",")[0].rstrip("?"): each.answer for each in found.findings}


@pytest.mark.parametrize(
    ("numbers", "texts"),
    [
        ((10234.5, 8712.3, 12345.6), ["10,200", "8,700", "12,300"]),
        ((92.99275, 82.955, 94.0), ["93.0", "83.0", "94.0"]),
        ((0.0012345, 0.0, np.inf), ["0.0012", "0", "infinity"]),
        ((3903.13, 2094.28, 22144.4), ["3,900", "2,100", "22,100"]),
        ((2.5, np.nan, np.nan), ["2.5", "-", "-"]),
    ],
)
def test_numbers_are_rounded_to_what_their_bounds_support(numbers, texts):
    assert rounded(numbers) == texts


def test_a_hole_in_the_record_and_repeats_are_named_and_chance_is_not():
    gaps = np.random.default_rng(0).exponential(size=(100, 200))
    assert sum(bool(list(data_checks(Events.from_gaps(each)))) for each in gaps) <= 2
    gaps[0, [50, 120]] = 0, 60
    repeat, hole = data_checks(Events.from_gaps(gaps[0]))
    assert (
        "unit 0, event 50" in repeat and f"from {gaps[0, 120:].sum():.4g} to {gaps[0, 121:].sum():.4g} before" in hole
    )


def test_a_page_by_group_gives_the_spread_and_says_whose_notes_it_has():
    gaps = np.random.default_rng(0).exponential(size=(70, 4))
    page = fit_page(jaxrel.fit(jaxrel.Exponential(), Lifetimes(gaps), by="group"), method="wald")
    assert f"({gaps.sum(axis=1).argmax()}) to " in page.findings[0].text
    assert any(note.startswith("The notes above are of the first 60 groups") for note in page.cautions)


def test_help_groups_its_flags(cli):
    text = cli("analyze", "--help").out
    places = [text.index(each) for each in ("Data:", "--register", "Output:", "--report ", "Running:", "--workers")]
    assert places == sorted(places) and "Model:" in cli("fit", "--help").out


def test_a_headers_unit_goes_into_sentences_and_users_text_stays_text(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Age (hours),lot\n" + "".join(f"{10_000 + 90 * n},<b>{n % 2}\n" for n in range(200))
    )
    parts = jaxrel.read_lifetimes(tmp_path / "a.csv")
    assert re.search(r"by age 1\d,\d00 hours \(", jaxrel.fit(Weibull(), parts).summary())
    shown = jaxrel.fit(Weibull(), parts, by="lot")._repr_html_()
    assert "<table" in shown and "&lt;b&gt;1" in shown and "<b>1" not in shown


@pytest.mark.slow
def test_the_pumps_are_explained_and_each_command_reproduces_its_finding(optimised, cli, tmp_path):
    costs, page = ["--planned-cost", 500, "--failure-cost", 2300], tmp_path / "page.html"
    record = json.loads(cli("analyze", *PUMPS, "--horizon", 365, *costs, "--report", page, "--json").out)
    wear, pm, repair, causes, units, ahead, plan, *_ = record["findings"]
    assert [each["answer"] for each in (wear, pm, repair, causes, units)] == ["Yes.", "Yes.", *["No sign of it."] * 3]
    for name, truth in (("shape", 2.5), ("scale", 330), ("perfect_pm", 0.7)):
        assert abs(record["best"]["params"][name] - truth) < 3 * record["best"]["stderr"][name]
    for finding in (pm, ahead, plan):
        assert finding["text"].split(". ")[0] in cli(*shlex.split(finding["command"])[1:]).out
    text = page.read_text()
    script = re.search("<script>(.*)</script>", text, re.S)[1]
    assert base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() in text and text.count("<img") == 5
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    assert wear["text"] in readme and pm["text"] in readme


@pytest.mark.slow
def test_the_engines_repairs_renew_too(optimised, reference):
    found = jaxrel.analyze(jaxrel.read_events(reference("offroad_engines")))
    assert found.best.loglik == pytest.approx(-2103.45420, abs=1e-4)
    assert answers(found)["Do repairs do more than restart a unit"] == "Yes." and "<table" in found._repr_html_()


class Makeham(jaxrel.Law):
    rate: float | None = None
    scale: float | None = None

    def cumulative_hazard(self, t):
        return self.rate * t + jnp.expm1(t / self.scale) / 100


@pytest.mark.slow
def test_each_group_gets_its_own_kind_and_a_users_model_joins(optimised, tmp_path):
    truths = {"a": jaxrel.Exponential(0.02), "b": Weibull(3, 50), "c": Makeham(0.01, 10.0)}
    time = np.concatenate([*(law.simulate(0, parts=400).time for law in truths.values()), [5.0]])
    parts = Lifetimes(time, time != 5, columns={"lot": [*np.repeat(list(truths), 400), "d"]})
    found = jaxrel.analyze(parts, by="lot", extra=[Makeham])
    assert [found[name].best.model.name for name in truths] == ["exponential", "weibull", "Makeham"]
    assert [answers(found[name])["Is it wearing out"] for name in "ab"] == ["No sign of it.", "Yes."]
    assert answers(found["d"])["Which model describes the data"] == "None."
    assert "says little alone" in found["d"].findings[0].text and "--where lot=b" in found["b"].findings[0].command
    with pytest.raises(jaxrel.InputError, match="choose a group"):
        found.best  # noqa: B018


@pytest.mark.slow
def test_recorded_causes_are_not_denied_and_a_bathtub_is_found(optimised, reference):
    masked, devices = (jaxrel.analyze(jaxrel.read_lifetimes(reference(name))) for name in ("masked_series", "aarset"))
    assert masked.best.model.name == "weibull" and "3 recorded causes" in masked.findings[1].text
    assert masked.findings[1].answer == "On record, yes."
    assert devices.best.loglik == pytest.approx(-206.388, abs=1e-3) and devices.best.params["change_points"] == [79]
    assert [each.answer for each in devices.findings[:2]] == ["Yes.", "Perhaps."]


@pytest.mark.slow
def test_when_nothing_fits_it_says_so(optimised):
    generator = np.random.default_rng(0)
    found = jaxrel.analyze(Lifetimes(generator.choice([10, 30, 50, 200], 400) * generator.uniform(0.9, 1.1, 400)))
    assert answers(found)["Which model describes the data"] == "None fits well." and "misses" in found.cautions[0]
    assert answers(found)["Would another model change the answer"] == "It could."


@pytest.mark.slow
def test_the_pages_and_files_of_the_other_commands(cli, tmp_path):
    parts, saved, page = tmp_path / "parts.csv", tmp_path / "fit.jaxrel", tmp_path / "page.html"
    Weibull(2, 100).simulate(0, parts=300, until=70).to_frame().write_csv(parts)
    cli("fit", "weibull", parts, "--save", saved)
    flags = ["--horizon", 10, "--refits", 99, "--shipments", "0:50,5:20", "--failure-cost", 3, "--versus", "usage=2"]
    out = cli(
        "forecast", saved, *flags, "--backtest", "--periods", 2, "--json", "--report", page, "--out", tmp_path / "p.csv"
    ).out
    record, ahead = json.loads(out), jaxrel.load(saved).forecast(10, refits=99, shipments={0: 50, 5: 20})
    assert (record["forecasts"][0]["stock"], len(record["periods"])) == (ahead.stock(), 2) and record["versus"][
        "lower"
    ] > 0
    assert page.read_text().count("<img") == 3 and "There were" in page.read_text() and "<table" in ahead._repr_html_()
    assert "saved fit" in cli("forecast", saved, "--horizon", 1, "--by", "x", code=2).err
    prior = ["--time-unit", "years", "--prior", "2,3,1", "--replacement", 20, "--replacement-cost", 9, "--exponent", 2]
    for words, command in (
        ("Which fits best?", ["compare", parts, "weibull", "exponential", "--replications", 0]),
        ("Replace at age", ["decide", parts, "--policy", "replacement", "--planned-cost", 1, "--failure-cost", 9]),
        ("After the data", ["decide", jaxrel.datasets.path("feedwater_pump"), *prior, "--failure-cost", 1]),
    ):
        cli(*command, "--report", page)
        assert all(each in page.read_text() for each in (words, "<img", f"jaxrel {command[0]} "))
