import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import InputError, errors, read_events, read_lifetimes
from jaxrel.io.output import write_table

LOG = "unit,time,event\n007,1200.5,failure\n007,1500,pm\n007,2100.25,end\n펌프,30,failure\n펌프,30,pm\n"
FRAME = pl.read_csv(LOG.encode(), schema_overrides={"unit": pl.String})


def read(reader, content, **options):
    return reader(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def workbook(*rows):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yyyy"}) as book:
        book.add_worksheet("notes").write(0, 0, "Exported for the audit")
        sheet = book.add_worksheet("log")
        for n, row in enumerate(rows):
            sheet.write_row(n, 0, row)
    return buffer.getvalue()


def parquet():
    FRAME.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


SAVED_AS = {
    **{encoding: LOG.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp949")},
    "windows": LOG.replace("\n", "\r\n"),
    "old mac": LOG.replace("\n", "\r"),
    "tabs": LOG.replace(",", "\t"),
    "european": LOG.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("1500", "1.500"),
    "hinted": "sep=|\n" + LOG.replace(",", "|"),
    "grouped": LOG.replace("1200.5", '"1,200.5"').replace("1500", '"1,500"').replace("2100", "2 100"),
    "titled": "Maintenance log,,\nUnit: all\n\n" + LOG.replace("pm\n", "pm\n,,\n\n"),
    "padded": LOG.replace(",", " , ").replace("\n", ",\n"),
    "synonyms": LOG.replace("unit,time,event", "Asset ID,Age (hours),WORK TYPE")
    .replace("failure", "CM")
    .replace("pm", "Preventive"),
    "unsorted": "\n".join(np.array(LOG.splitlines())[[0, 3, 5, 1, 4, 2]]),
    "gaps": "unit,TBF,event\n007,1200.5,\n펌프,30,pm\n007,299.5,pm\n펌프,0,failure\n007,600.25,end\n",
    "gzip": gzip.compress(LOG.encode()),
    "xlsx": workbook(["Maintenance log"], [], FRAME.columns, *FRAME.rows()),
    "parquet": parquet(),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_log_reads_the_same_however_it_was_saved(name):
    assert read(read_events, SAVED_AS[name]).to_frame().equals(FRAME)


def test_frames_standard_input_and_the_line_that_says_how(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(LOG.encode())))
    for source in (FRAME, FRAME.lazy(), pd.DataFrame(FRAME.to_dict(as_series=False)).set_index("unit"), "-"):
        assert read_events(source).to_frame().equals(FRAME)
    for name, words in (
        ("cp949", "cp949 (a guess)"),
        ("european", "decimal commas"),
        ("titled", "header in row 4"),
        ("synonyms", "'CM' = failure"),
    ):
        assert words in read(read_events, SAVED_AS[name]).labels.reading


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y년 %m월 %d일",
        "%d-%b-%y",
        "%Y-%m-%dT00:00:00Z",
        "%m/%d/%Y 12:00 AM",
        None,
    ],
)
def test_dates(form):
    rows = [(dt.date(2020, 2, 3), "install"), (dt.date(2020, 3, 25), "start"), (dt.date(2021, 4, 5), "failure")]
    content = (
        workbook(["date", "event"], *rows)
        if form is None
        else "date;event\n" + "".join(f"{d.strftime(form)};{e}\n" for d, e in rows)
    )
    assert_allclose(read(read_events, content, time_unit="weeks").ages(), [51 / 7, 427 / 7])


def test_dates_without_an_install_row_leave_the_age_unknown():
    log = read(read_events, "date\n2020-01-01\n2020-01-11\n2020-01-31\n")
    assert log.to_frame()["event"].to_list() == ["start", "failure", "failure"] and log.gap.tolist() == [0, 10, 20]
    with pytest.raises(InputError, match="no install row"):
        jaxrel.fit(jaxrel.PowerLaw(), log)


@pytest.mark.parametrize(
    ("header", "dead", "alive"),
    [
        ("failed", 1, 0),
        ("Censored", 0, 1),
        ("Status", "F", "S"),
        ("failed?", "Yes", "no"),
        ("censored", "FALSE", "TRUE"),
        ("failed", "T", "F"),
        ("x", "failure", "suspension"),
    ],
)
def test_flags_are_read_and_stated(header, dead, alive):
    data = read(read_lifetimes, f"Hours,{header},Qty\n5,{dead},2\n9,{alive},3\n")
    assert (data.time.tolist(), data.failed.tolist(), data.count.tolist()) == ([5, 9], [True, False], [2, 3])
    assert f"{dead} = failed" in data.labels.reading and f"{alive} = censored" in data.labels.reading


def test_every_kind_of_lifetime_row_in_one_table():
    data = read(
        read_lifetimes,
        "time,failed,lower,upper,entry,mode,lot\n4,1,,,1,Seal,01\n6,0,,,,,01\n,,,3,,seal,1\n,,2,5,,?,1\n,,7,inf,,,1\n",
    )
    assert data.to_frame().select("lower", "upper").rows() == [(4, 4), (6, np.inf), (0, 3), (2, 5), (7, np.inf)]
    assert data.cause.tolist() == [0, -1, 0, -1, -1] and data.labels.column("lot").values.tolist() == ["01", "1"]


@pytest.mark.parametrize(
    ("content", "message", "settled"),
    [
        ("date,event\n01/02/2021,install\n03/04/2021,failure", "row 2.*date_order", {"date_order": "dmy"}),
        ('time\n"1,234"\n"2,500"', "row 2.*decimal=", {"decimal": "."}),
        ("unit;time\na;1.234\na;2.500", "row 2.*decimal=", {"decimal": ","}),
        ("hours\n50\n20", "row 3.*gap='hours'", {"gap": "hours"}),
        ("time,event\n1,1\n2,0", "row 2.*codes=", {"codes": {"1": "failure", "0": "end"}}),
        ("date,age\n2020-01-01,4", "time could be", {"time": "age"}),
        ("unit,time\nнасос,1".encode("cp1251"), "row 2.*encoding=", {"encoding": "cp1251"}),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(content, message, settled):
    with pytest.raises(InputError, match=message):
        read(read_events, content)
    assert read(read_events, content, **settled).size == 1


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_events, "", "empty"),
        (read_events, "unit,time\n", "empty"),
        (read_events, "unit,colour\na,red", "no time or gap column.*unit, colour"),
        (read_events, "unit,time\na,1\n\na,-2", r"row 4: time is negative \(-2"),
        (read_events, "unit,time\na,1\na,", "row 3: time is missing"),
        (read_events, "unit,gap\na,inf", "row 2: gap is infinite"),
        (read_events, "unit,time\na,1\nb,12 h", "row 3: time is not a number"),
        (read_events, "unit,time\na,1\na,2\nTotal,3", "row 4: 'Total' marks a row of totals"),
        (read_events, "unit,time\nLüfter Süd,1\nLüfter Süd,2\n".encode() + b"\xeb,3", "row 4: a stray byte"),
        (read_events, "unit,time\na,1\n,2", "row 3: unit is missing"),
        (read_events, "unit,time\na,1\na,2,5", "row 3: 3 cells"),
        (read_events, 'unit,time\n"a,1\nb,2\n', "quotation mark"),
        (read_events, "time,event\n5,end\n7,failure", "row 3 .*after the unit's end"),
        (read_events, "time,event\n5,start\n2,failure", "row 2 .*start comes after"),
        (read_events, "date\n2021-02-01\n2021-02-30\n2021-03-01", "row 3: date is '2021-02-30'"),
        (read_events, b"PK\x03\x04 cut short", "cannot be opened"),
        (read_lifetimes, "time,failed\n1,1\n2,", "row 3: .*flag is missing"),
        (read_lifetimes, "time,failed\n1,2", "row 2: failed is not a flag"),
        (read_lifetimes, "lower,upper\n5,2", "row 2: .*reversed"),
        (read_lifetimes, "time,count\n5,-1", "row 2: count is negative"),
    ],
)
def test_bad_files_name_the_row(reader, content, message):
    with pytest.raises(InputError, match=message):
        read(reader, content)


def test_files_past_the_limits_are_refused(monkeypatch):
    monkeypatch.setitem(errors.LIMITS, "unpacked bytes", 50)
    for name in ("xlsx", "gzip"):
        with pytest.raises(InputError, match="unpacked bytes is past the limit"):
            read(read_events, SAVED_AS[name])
    monkeypatch.setitem(errors.LIMITS, "bytes in a file", 50)
    with pytest.raises(InputError, match="past the limit"):
        read_events(jaxrel.datasets.path("feedwater_pump"))


def test_written_text_is_never_a_formula(tmp_path):
    frame = pl.DataFrame({"group": ["=1+1", "@A1", "{=SUM(1)}", "plain"], "value": [-1.0, np.nan, np.inf, 2.0]})
    write_table(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[1:3] == ["'=1+1,-1.0", "'@A1,"]
    write_table(frame, tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as book:
        assert b"<f" not in book.read("xl/worksheets/sheet1.xml")
    assert pl.read_excel(tmp_path / "t.xlsx", engine="openpyxl")["group"].equals(frame["group"])


def test_names_spelled_alike_are_one_unit_and_the_line_says_so():
    log = read(read_events, "unit,time\nPump 1,1\nPUMP  1,2\nＰump 1.,3\nPump 2,4\n")
    assert log.units.tolist() == ["Pump 1", "Pump 2"] and "'PUMP  1' and 'Pump 1'" in log.labels.reading
