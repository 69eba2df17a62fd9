"""Each flag does what its keyword does."""

import inspect
import json

import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import jaxrel
from jaxrel.cli import models
from jaxrel.cli.reading import Reading

CALVIN, PUMP = (jaxrel.datasets.path(name) for name in ("calvin", "feedwater_pump"))
WEIBULL = ("--fix", "shape=2", "--fix", "scale=100")


def first_fit(cli, *arguments):
    return json.loads(cli("fit", *arguments, "--json").out)["fits"][0]


@pytest.mark.parametrize(
    ("content", "flags", "rate"),
    [
        ("a,b,c,d\n4,0,2,1\n6,1,3,2", "--time a --censored b --count c --entry d", 2 / 18),
        ("a,b\n0,1\n1,", "--lower a --upper b", np.log(2)),
        ("a,b,c\n01/02/2020,01/03/2020,\n01/02/2020,,02/02/2020",
         "--installed a --removed b --retired c --date-order dmy", 1 / 30),
        ("t#k\n1,500#é\n1,500#é\n2,500#e", "--delimiter # --decimal , --encoding cp850 --drop-duplicates", 2 / 4),
        ("t,why\n4,none\n6,seal", "--cause none", 2 / 10),
        ("unit,g,n,what\nx,1,2,failure\nx,3,1,replace", "--gap g --order n --event what", 1 / 4),
    ],
)  # fmt: skip
def test_reading(cli, tmp_path, content, flags, rate):
    (path := tmp_path / "table.csv").write_text(content, "cp850")
    assert_allclose(first_fit(cli, "exponential", path, *flags.split())["params"]["rate"], rate)


def test_every_readers_keyword_is_a_flag_and_a_sheet_is_chosen(cli, tmp_path):
    keywords = {name for f in (jaxrel.read_events, jaxrel.read_lifetimes) for name in inspect.signature(f).parameters}
    assert keywords - {"source"} == vars(Reading()).keys()
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        for name, life in (("old", 2), ("new", 5)):
            book.add_worksheet(name).write_column(0, 0, ["hours", life])
    assert_allclose(first_fit(cli, "exponential", tmp_path / "book.xlsx", "--sheet", "new")["params"]["rate"], 0.2)


def test_fitting(cli):
    options = ("--starts", 2, "--seed", 3, "--workers", 1, "--dtype", "float32", "--level", 0.5, "--interval", "wald")
    found = first_fit(cli, "exponential", CALVIN, *options)
    rate = 1 / jaxrel.datasets.calvin().time.mean()
    assert_allclose(found["confint"]["rate"], rate * np.exp([-0.67449 / 7, 0.67449 / 7]), rtol=1e-4)
    assert first_fit(cli, "weibull", CALVIN, "--max-steps", 1)["status"] == "max_steps"
    assert first_fit(cli, "piecewise-weibull", CALVIN, "--pieces", 2)["params"]["change_points"] == [7540]


def test_structure():
    assert models.Structure(causes=3).build("under-reporting").causes == 3
    assert models.Structure(free=["perfect-repair"]).build("Brown_Proschan").perfect_repair is None
    assert models.candidate("markov-switching:states=3:lifetime=log-normal").lifetime.name == "lognormal"
    exported = [getattr(jaxrel, name) for name in jaxrel.__all__]
    named = {kind.name for kind in exported if inspect.isclass(kind) and issubclass(kind, jaxrel.Model)}
    assert (
        named - set(models.MODELS) == {"Model", "Law", "Process", "HiddenProcess", "regression", "frailty"}
        and set(models.MODELS) <= named
    )


def test_studies_and_simulation(cli):
    arguments = ("--parts", 32, "--replications", 16, "--fit", "weibull:shape=2", "--from-truth", "--seed", 5)
    (row,) = json.loads(cli("study", "weibull", *WEIBULL, *arguments, "--json").out)["rows"]
    table = jaxrel.study(jaxrel.Weibull(2, 100), {"parts": 32}, jaxrel.Weibull(2), replications=16, seed=5)
    assert row["model"] == "weibull:shape=2" and row["mean"] == pytest.approx(table["mean"].item())
    log = cli("simulate", "brown-proschan", *WEIBULL, "--fix", "perfect_pm=1", "--pm-times", "7,9", "--until", 10).out
    assert [line.split(",")[1] for line in log.splitlines() if line.endswith(",pm")] == ["7.0", "9.0"]


@pytest.mark.slow
def test_choosing_and_priors(cli, tmp_path):
    (sister := tmp_path / "sister.csv").write_text("time\n2\n3\n4")
    assert json.loads(cli("select", sister, "--method", "bic", "--max-states", 1, "--json").out)["method"] == "bic"
    priors = {
        ("--prior", "3,4,3.2"): jaxrel.PowerLawPrior(3, 4, 3.2),
        ("--sister", sister): jaxrel.PowerLawPrior(3, 4, np.log(24)),
        ("--ranges", "0.05,0.15;3,9"): jaxrel.PowerLawPrior.from_ranges([0.05, 0.15], [3, 9], 12.3),
    }
    costs = ("--now", 12.3, "--replacement", 13, "--failure-cost", 1, "--replacement-cost", 7, "--exponent", 2)
    for flags, prior in priors.items():
        before = json.loads(cli("decide", PUMP, "--time-unit", "years", *costs, *flags, "--json").out)["decisions"][0]
        assert_allclose(before["expected_failures"], prior.expected_failures(12.3, 13))


def test_a_plugin_that_is_absent_is_named(cli):
    assert "absent.py is neither" in cli("--plugin", "absent.py", "fit", "weibull", CALVIN, code=2).err
    assert "No module named" in cli("--plugin", "absent", "fit", "weibull", CALVIN, code=2).err
