"""`jaxrel inspect`, and the reading that it saves."""

import json
import subprocess
import sys

import pytest
from exports import exports
from test_evidence import as_file

from jaxrel import InputError, read_events, read_lifetimes


def written(export, folder):
    """Its flags, and the keywords for the same."""
    (folder / "t.csv").write_text(as_file([export.header, *export.rows]).getvalue())
    options = dict(export.options)
    if export.register:
        options["register"] = folder / "assets.csv"
        options["register"].write_text(as_file(export.register).getvalue())
    return [each for name, value in options.items() for each in (f"--{name}", value)], options


@pytest.mark.parametrize("layout", exports(0))
def test_a_saved_reading_reads_the_next_export_as_its_options_would(layout, cli, tmp_path):
    first, later, path = exports(0)[layout], exports(1)[layout], tmp_path / "t.csv"
    flags = written(first, tmp_path)[0] + ["--unit", "none"] * (layout == "one unit")
    found = json.loads(cli("inspect", path, *flags, "--json", "--save", tmp_path / "r.toml").out)
    reader, options = read_events if first.log else read_lifetimes, written(later, tmp_path)[1]
    assert found["reads"] == ("events" if first.log else "lifetimes")
    assert reader(path, reading=tmp_path / "r.toml").to_frame().equals(reader(path, **options).to_frame())
    assert "In service" in cli("inspect", path, "--reading", tmp_path / "r.toml").out


ORDERS = "Asset,When,Kind,Note\na,25/03/2021,CM,x\na,26/03/2021,CM,y\nb,01/05/2021,Look,z\nb,02/06/2021,CM,\n"


@pytest.fixture
def saved(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(ORDERS)
    (tmp_path / "a.csv").write_text("Asset,Installed,Retired\na,2021-01-01,\nb,2021-01-01,2021-07-01\nc,2021-02-01,")
    flags = ("--register", "a.csv", "--end", "2021-12-31", "--codes", "Look=ignore", "--merge-within", 3)
    return cli("inspect", "t.csv", *flags, "--save", "r.toml").out


def test_inspect_shows_the_reading(saved):
    lines = [" ".join(line.split()) for line in saved.splitlines()]
    assert {"When time it holds dates", "Note not used kept for --by and --covariates"} <= set(lines)
    assert {"Window: 2021-01-01 to 2021-12-31; ages 0 to 364 days.", "failure at age 83 2021-03-25 row 2"} <= set(lines)
    assert "In service at its end: 2. Not in service: b." in lines
    assert "1 follow-up order merged" in saved and "of their own: 3 to 4" in saved


def test_next_months_export(saved, cli, tmp_path):
    (tmp_path / "next.csv").write_text("Kind,Asset,When,Note\nCM,a,03/04/2021,\nCM,c,01/02/2022,")
    assert read_events("next.csv", reading="r.toml", end="2022-02-28").ages()[0] == 92
    assert "1 row after it did not count" in cli("fit", "power-law", "next.csv", "--reading", "r.toml").err
    (tmp_path / "next.csv").write_text(ORDERS.replace("Note", "Qty"))
    error = cli("analyze", "next.csv", "--reading", "r.toml", code=2).err
    assert "lacks 'Note' and adds 'Qty'" in error and "r.toml" in error


def test_a_reading_can_be_edited(saved, tmp_path):
    text = (tmp_path / "r.toml").read_text()
    (tmp_path / "r.toml").write_text(text.replace("merge_within = 3.0", "start = 2021-03-26"))
    assert read_events("t.csv", reading="r.toml").failures.tolist() == [1, 1, 0]
    for old, new, message in (
        ("merge_within", "merge", "'merge' is not known"),
        ("3.0", '"soon"', "merge_within cannot be"),
        ('time = "When"', 'time = "Then"', "no column 'Then'"),
        ("[[files]]", "[[files", "not a saved reading"),
        ("format = 1", "format = 2", "later version"),
    ):
        (tmp_path / "r.toml").write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            read_events("t.csv", reading="r.toml")


def test_a_chart_may_gain_a_month(cli, tmp_path):
    (path := tmp_path / "t.csv").write_text("Month,Shipped,Feb,Mar\nJan,900,6,9\nFeb,800,,7")
    cli("inspect", path, "--layout", "nevada", "--save", tmp_path / "r.toml")
    path.write_text("Month,Shipped,Feb,Mar,Apr\nJan,900,6,9,5\nFeb,800,,7,4")
    lives = read_lifetimes(path, reading=tmp_path / "r.toml")
    assert lives.counts @ lives.failed == 31
    with pytest.raises(InputError, match="reading of a table of lives"):
        read_events(path, reading=tmp_path / "r.toml")


def test_inspect_loads_no_jax(saved):
    script = "import sys, atexit, jaxrel.cli; atexit.register(lambda: print('jax' in sys.modules)); jaxrel.cli.main()"
    found = subprocess.check_output(
        [sys.executable, "-c", script, "inspect", "t.csv", "--reading", "r.toml"], text=True
    )
    assert found.splitlines()[-1] == "False"


def test_a_role_that_had_no_column_is_still_doubted(cli, tmp_path):
    (path := tmp_path / "t.csv").write_text("unit,time,Job\na,1,X\na,2,X")
    cli("inspect", path, "--save", tmp_path / "r.toml")
    path.write_text("unit,time,Job\na,1,Corrective\na,2,Preventive")
    assert "event='Job'" in " ".join(read_events(path, reading=tmp_path / "r.toml").labels.cautions)
