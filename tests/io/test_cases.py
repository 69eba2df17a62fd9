"""Whole commands on files as their owners saved them."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

FOLDER = Path(__file__).parent / "cases"
CASES = [json.loads(line) for line in (FOLDER / "expected.jsonl").read_text().splitlines()]
LAYOUTS = [json.loads(line) for line in (FOLDER.with_name("layouts") / "expected.jsonl").read_text().splitlines()]
REFUSED = ("far_future_dates", "placeholder_installs", "filter_one_file")
ADVISED = {"unlisted_count": ("--count", "nrep"), "expired_warranty": ("--warranty", 12)}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["case"])
def test_case(case, cli, monkeypatch):
    monkeypatch.chdir(FOLDER)
    arguments = [*shlex.split(case["command"])[1:], "--json"]
    if word := case.get("refuses") or case.get("or_refuses"):
        assert (f"row {word}:" if word.isdigit() else word) in cli(*arguments, code=2).err
        return
    output = cli(*arguments)
    fits = {each["group"]: each for each in json.loads(output.out)["fits"]}
    if "says" in case:
        assert f"Caution: The column '{case['says']}'" in output.err and case["says"] in fits[None]["notes"][-1]
        return
    expected = case.get("groups") or {None: case["params"]}
    assert fits.keys() == expected.keys()
    for group, params in expected.items():
        for name, value in params.items():
            assert_allclose(np.squeeze(fits[group]["params"][name]), value, rtol=case.get("tolerance", 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("case", LAYOUTS, ids=lambda case: case["case"])
def test_layout(case, cli, monkeypatch):
    monkeypatch.chdir(FOLDER.with_name("layouts"))
    arguments = [*shlex.split(case["command"])[1:], "--json"]
    if case["case"] in REFUSED:
        assert case["or_refuses"] in cli(*arguments, code=2).err
        return
    (fit,) = json.loads(cli(*arguments).out)["fits"]
    if words := case.get("cautions") or case.get("or_cautions"):
        assert words in " ".join(fit["notes"])
    if "or_cautions" in case:
        (fit,) = json.loads(cli(*arguments, *ADVISED[case["case"]]).out)["fits"]
    for name, value in case.get("params", {}).items():
        assert_allclose(fit["params"][name], value, rtol=case.get("tolerance", 1e-4))


def test_the_refusal_of_a_reversed_flag_names_the_option_that_gives_the_right_answer(cli):
    (fit,) = json.loads(cli("fit", "weibull", FOLDER / "reversed_flag.csv", "--failed", "censor", "--json").out)["fits"]
    assert_allclose(list(fit["params"].values()), [1.822461, 943.2558], rtol=1e-6)


@pytest.mark.parametrize("layout", ["nevada", "inspections"])
@pytest.mark.parametrize("model", ["weibull", "power-law"])
def test_a_table_of_counts_suggests_its_layout(cli, layout, model):
    assert f"--layout {layout}" in cli("fit", model, FOLDER / f"{layout}.csv", code=2).err


def test_component_lives_from_two_raw_exports(cli, reference):
    files = (f"failure={reference('PdM_failures')}", f"replace={reference('PdM_maint')}")
    options = ("--where", "failure=comp2", "--where", "comp=comp2", "--end", "2016-01-01 06:00", "--json")
    output = cli("fit", "weibull", *files, *options, "--start", "2015-01-01 06:00")
    assert "859 lives run from a known renewal to the first failure: 259 failed" in output.err
    assert_allclose(list(json.loads(output.out)["fits"][0]["params"].values()), [1.620443, 117.97898], rtol=1e-6)


@pytest.mark.slow
def test_each_excavator_from_raw_work_orders(cli, reference):
    options = ("--by", "unit", "--codes", "PM01=failure,PM02=failure,*=ignore", "--resolution", 1, "--json")
    fits = json.loads(cli("fit", "markov-switching", reference("excavators"), *options).out)["fits"]
    assert {each["group"]: each["status"] for each in fits} == dict.fromkeys("ABCDE", "converged")
    notes = " ".join(fits[0]["notes"])
    assert "exact duplicates" in notes and "without clock times" in notes and "no install date" in notes


@pytest.mark.parametrize(
    ("flags", "expected"), [((), [1.393701, 15.35112]), (("--exact-months",), [2.492775, 6.695053])]
)
def test_a_published_warranty_chart_in_both_readings(cli, reference, flags, expected):
    output = cli("fit", "weibull", reference("small_nevada"), "--layout", "nevada", *flags, "--json")
    assert_allclose(list(json.loads(output.out)["fits"][0]["params"].values()), expected, rtol=1e-6)


def test_shock_absorbers_by_mode(cli, reference):
    fits = json.loads(cli("fit", "weibull", reference("shock_absorbers"), "--by", "mode", "--json").out)["fits"]
    assert_allclose([each["params"]["shape"] for each in fits], [3.383946, 2.822211], rtol=1e-6)
    assert_allclose(sum(each["loglik"] for each in fits), -131.134121, atol=1e-6)


@pytest.mark.parametrize(
    ("content", "log"),
    [
        ("unit,time,event\na,5,failure\na,9,failure\na,12,end\nb,7,failure\nb,8,replace\nb,11,failure\n", True),
        ("unit,time,event\na,5,failure\na,9,failure\na,12,end\nb,7,failure\nb,11,end\nc,3,end\n", True),
        ("unit,date,event\na,2020-01-01,install\na,2020-02-01,failure\nb,2020-01-05,install\nb,2020-04-01,CM\n", True),
        ("unit,time,event\na,5,failure\nb,9,failure\nc,12,end\n", False),
        ("unit,time,status\na,5,S\na,9,F\na,2,S\nb,7,F\n", False),
        ("unit,time,failed\na,5,1\na,9,0\nb,7,1\nb,8,0\n", False),
        ("aircraft,hours\na,5\na,9\nb,7\nb,8\n", False),
    ],
)
def test_a_law_takes_first_failures_from_a_log_and_lives_as_they_are(cli, tmp_path, content, log):
    (tmp_path / "t.csv").write_text(content)
    assert ("From this event log" in cli("fit", "weibull", tmp_path / "t.csv").err) == log


@pytest.mark.slow
def test_a_caution_about_a_column_goes_once_it_is_used(cli):
    output = cli("fit", "weibull", FOLDER / "weight_column.csv", "--covariates", "weight")
    assert "Caution" not in output.err and "coefficient[weight]" in output.out
