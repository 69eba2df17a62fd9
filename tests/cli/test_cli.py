import json
import re
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxrel

CHAIN = (
    "markov-switching",
    "--fix",
    "rate=0.1,0.01",
    "--fix",
    "transition=0.1,0.9;0.9,0.1",
    "--fix",
    "initial=stationary",
)
HOSTILE = "=<script>document.title='ran'</script>$\\x$\x1b[31m펌프"
CALVIN, PUMP = (jaxrel.datasets.path(name) for name in ("calvin", "feedwater_pump"))
PRIOR = ("--count-mean", 0.1, "--shape-mean", 1.62, "--shape-sd", 0.14, "--round-m")
REPAIR = ("--now", 12.3, "--replacement", 20, "--failure-cost", 10_000, "--replacement-cost", 75_000, "--exponent", 2)


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.fixture
def fleet(cli, tmp_path):
    cli("simulate", *CHAIN, "--units", 3, "--failures", 32, "--out", tmp_path / "fleet.csv")
    frame = pl.read_csv(tmp_path / "fleet.csv", schema_overrides={"unit": pl.String})
    frame.with_columns(pl.col("unit").replace({"0": HOSTILE, "1": "007"})).head(66).write_csv(tmp_path / "fleet.csv")
    return tmp_path / "fleet.csv"


def test_help_and_import_are_light():
    script = "import sys, jaxrel.cli\ntry: jaxrel.cli.main(['fit', '--help'])\nfinally: assert 'jax' not in sys.modules"
    assert "--report" in subprocess.check_output([sys.executable, "-c", script], text=True)


@pytest.mark.slow
def test_proschan_as_a_user_runs_it_and_again_from_the_cache(reference, shell, tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxrel",
        "fit",
        "markov-switching",
        reference("proschan"),
        "--unit",
        "aircraft",
        "--gap",
        "hours",
    ]
    first, second = (subprocess.check_output([*command, "--by", "unit", "--json"], env=shell) for _ in range(2))
    fits = {each["group"]: each for each in strict(first)["fits"]}
    assert_allclose([fits[name]["loglik"] for name in ("7908", "7912")], [-125.2965, -150.1775], atol=6e-5)
    assert first == second and any((tmp_path / "cache" / "compiled").iterdir())


@pytest.mark.slow
def test_the_cache_still_works_after_an_upgrade(shell):
    script = """
import jax, jaxrel
from jaxrel.runtime import compiling, executable_cache

jaxrel.use_compilation_cache()
for executable_cache.package_stamp in (lambda: "old", lambda: "new", lambda: "new"):
    jax.clear_caches()
    compiling.PROGRAMS.kept.clear()
    print(round(1 / jaxrel.fit(jaxrel.Exponential(), jaxrel.Lifetimes([3.0, 5.0])).params["rate"], 6))
    print(jaxrel.Exponential(2.0).cumulative_hazard(2.0))
"""
    assert subprocess.check_output([sys.executable, "-c", script], env=shell, text=True).split() == ["4.0"] * 6


@pytest.mark.slow
def test_json_tables_saving_and_predicting(cli, fleet, tmp_path):
    saved, table = tmp_path / "fit.jaxrel", tmp_path / "fits.csv"
    found = strict(cli("fit", "markov-switching", fleet, "--by", "unit", "--json", "--save", saved).out)
    assert found["model"] == "markov-switching" and [each["group"] for each in found["fits"]] == [HOSTILE, "007", "2"]
    assert (found["fits"][2]["status"], found["fits"][2]["loglik"]) == ("too_little_data", None)
    output = cli("fit", "markov-switching", fleet, "--by", "unit", "--out", table)
    assert "\x1b" not in output.out + output.err and "007" in output.out and "Read fleet.csv" in output.err
    assert pl.read_csv(table)["group"][0] == "'" + HOSTILE
    ahead = strict(cli("predict", saved, "--horizon", 10, "--json").out)["predictions"]
    assert 0 < ahead[1]["chance_of_failure"] < 1 and ahead[2]["chance_of_failure"] is None


@pytest.mark.slow
def test_select(cli, fleet):
    found = strict(cli("select", fleet, "--by", "unit", "--max-states", 2, "--replications", 39, "--json").out)["fits"]
    assert [each["states"] for each in found] == [2, 2, 1] and len(found[0]["params"]["rate"]) == 2
    assert found[0]["mixture_would_do"] is (found[0]["independence_p"] > 0.05)


def test_a_pooled_fit_its_b_lives_and_a_comparison(cli, tmp_path):
    (found,) = strict(cli("fit", "weibull", CALVIN, "--fix", "shape=1", "--json", "--out", tmp_path / "w.jaxrel").out)[
        "fits"
    ]
    mean = jaxrel.datasets.calvin().time.mean()
    assert found["group"] is None and found["params"] == {"shape": 1, "scale": pytest.approx(mean)}
    (b10,) = strict(cli("predict", tmp_path / "w.jaxrel", "--b-life", 10, "--json").out)["predictions"]
    assert b10["lower"] < b10["estimate"] == pytest.approx(-mean * np.log(0.9))
    ranked = strict(cli("compare", CALVIN, "weibull:shape=1", "weibull", "--replications", 0, "--json").out)["models"]
    assert [each["model"] for each in ranked] == ["weibull", "weibull:shape=1"]


@pytest.mark.slow
def test_decide(cli):
    arguments = ("decide", PUMP, "--time-unit", "years", *PRIOR, *REPAIR)
    before, after = strict(cli(*arguments, "--json").out)["decisions"]
    assert_allclose([before["reduction"], after["expected_failures"]], [0.386010, 6.625113], atol=1e-6)
    assert re.search("in years.*\nBefore the data: .*38.6%.*\nAfter the data", cli(*arguments).out)
    said = cli("decide", CALVIN, "--policy", "replacement", "--planned-cost", 2, "--failure-cost", 1).out
    assert said.startswith("Go on without planned replacement.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "weibul", CALVIN), "MODEL must be one of"),
        (("fit", "weibull", "absent.csv"), "cannot read absent.csv"),
        (("fit", "weibull", CALVIN, "--fix", "shape=-1"), "shape must be positive"),
        (("fit", "weibull", CALVIN, "--fix", "rate=1"), "no parameter 'rate'"),
        (("fit", "weibull", CALVIN, "--states", 3), "--states does not apply"),
        (("fit", "weibull", CALVIN, "--time", "age"), "no column 'age'"),
        (("fit", "weibull", CALVIN, "--out", "absent/fits.csv"), "folder does not exist"),
        (("fit", "weibull", CALVIN, "--out", CALVIN), "is the input file"),
        (("fit", "brown-proschan", PUMP), "row 3 (unit pump): a late start"),
        (("decide", PUMP, *PRIOR, *REPAIR), "--time-unit"),
        (("simulate", "weibull", "--parts", 5), "--fix"),
        (("predict", CALVIN), "not a jaxrel fit"),
    ],
)
def test_bad_input_exits_2_with_a_message(cli, arguments, message):
    output = cli(*arguments, code=2)
    assert message in output.err and not output.out


@pytest.mark.slow
def test_reports_render_in_a_browser_with_users_text_as_text(cli, fleet, tmp_path):
    cli("fit", "markov-switching", fleet, "--by", "unit", "--report", tmp_path / "fleet.html")
    cli("fit", "weibull", CALVIN, "--report", tmp_path / "lives.html")
    text = (tmp_path / "fleet.html").read_text()
    assert not re.search(r"(src|href)=\"(?!data:)", text) and text.count("<script") == 1  # that which sorts tables
    if shutil.which("chromium") is None:
        pytest.skip("chromium is not installed")
    count = "[...document.images].filter(image => image.naturalWidth).length"
    probe = f"<script>onload = () => document.body.append('drawn ' + {count})</script>"
    for name, figures, words in (("fleet", 4, "&lt;script&gt;document.title"), ("lives", 3, "A tenth of parts fail")):
        page = tmp_path / f"{name}.html"
        # Without its security policy the page would run any script that got in, and it runs the probe.
        page.write_text(re.sub("<meta http-equiv[^>]*>", probe, page.read_text()))
        offline = [
            "--disable-background-networking",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ]
        browser = [
            "chromium",
            "--headless",
            "--no-sandbox",
            *offline,
            f"--user-data-dir={tmp_path / name}",
            "--dump-dom",
            page.as_uri(),
        ]
        dom = subprocess.run(browser, capture_output=True, text=True, timeout=120, check=True).stdout
        assert f"drawn {figures}" in dom and words in dom and "<title>ran" not in dom
