"""The rarer layouts, what real systems write, and results that are not plausible. The files are invented."""

import datetime as dt
import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from exports import exports
from numpy.testing import assert_allclose
from scipy import optimize
from test_evidence import as_file

import jaxrel
from jaxrel import InputError, read_events, read_lifetimes

ORDERS = "asset,date\na,2021-03-01\nb,2021-05-01\na,2021-09-01\nb,2021-10-01\na,2021-11-01\n"
REGISTER = "asset,installed\na,2021-01-01\nb,2021-02-01\n"
END = "2021-12-31"


def read(content, reader=read_events, register=None, **options):
    return reader(io.StringIO(content), **options, **({"register": io.StringIO(register)} if register else {}))


def said(data):
    return " ".join(data.labels.cautions)


def maximum(loglik, start):
    found = optimize.minimize(lambda x: -loglik(*np.exp(x)), np.log(start), method="Nelder-Mead", tol=1e-10)
    return np.exp(found.x)


def test_windows_are_watched_at_their_true_ages():
    spells = (
        "unit,start,stop,failed\na,0,4,1\na,4,10,0\na,30,33,1\na,33,35,0\na,35,38,1\nb,5,20,1\nb,26,31,1\nb,31,40,0"
    )
    log = read(spells)
    failures, windows = np.array([4, 33, 38, 20, 31]), np.array([(0, 10), (30, 38), (5, 20), (26, 40)])

    def loglik(shape, scale):
        return (
            np.sum(np.log(shape / scale * (failures / scale) ** (shape - 1)))
            - np.diff((windows / scale) ** shape).sum()
        )

    assert_allclose(list(jaxrel.fit(jaxrel.PowerLaw(), log).params.values()), maximum(loglik, [1, 9]), rtol=1e-5)
    assert log.units[log.in_service].tolist() == ["a", "b"]
    rates = jaxrel.fit(jaxrel.PowerLaw(shape=1.0), log, by="unit")
    assert_allclose(rates.params["scale"], [18 / 3, 29 / 2])


def test_a_later_window_counts_from_the_last_replacement_and_one_that_abuts_goes_on():
    rows = "time,event\n3,failure\n4,replace\n6,end\n6,start\n8,end\n20,start\n21,failure\n25,end"
    expected = [(3, "failure"), (4, "replace"), (8, "end"), (16, "start"), (17, "failure"), (21, "end")]
    assert read(rows).to_frame().select("time", "event").rows() == expected
    with pytest.raises(InputError, match="row 3: the spell starts before"):
        read("unit,start,stop,failed\na,0,5,1\na,4,9,0", layout="intervals")


def test_a_parts_spells_are_its_life():
    found = exports(0)
    whole, pieces = (
        read_lifetimes(as_file([e.header, *e.rows])) for e in (found["ages and flags"], found["parts in spells"])
    )
    fits = [jaxrel.fit(jaxrel.Weibull(), each) for each in (whole, pieces)]
    assert_allclose(fits[0].loglik, fits[1].loglik)
    assert whole.in_service.sum() == pieces.in_service.sum()


@pytest.mark.parametrize("bands", ["two columns", "words", "whole ages", "starts"])
def test_exposure_gives_the_poisson_estimates(bands):
    edges, exposure, failures = np.arange(0, 30, 5), np.array([900, 700, 820.5, 300, 150]), np.array([3, 9, 24, 11, 9])
    columns = {
        "two columns": {"a": edges[:-1], "b": edges[1:]},
        "words": {"band": [f"{a}-{a + 5}" for a in edges[:-1]]},
        "whole ages": {"band": [f"{a} to {a + 4}" for a in edges[:-1]]},
        "starts": {"age": edges[:-1]},
    }[bands]
    lives = read_lifetimes(pl.DataFrame(columns | {"pipe years": exposure, "bursts": failures}), layout="exposure")

    def loglik(shape, scale):
        means = exposure * np.diff((edges / scale) ** shape) / 5
        return np.sum(failures * np.log(means) - means)

    assert_allclose(list(jaxrel.fit(jaxrel.Weibull(), lives).params.values()), maximum(loglik, [1, 30]), rtol=5e-4)
    assert not lives.in_service.any()


def test_parts_inspected_once_failed_at_any_age_before():
    expected = [(0, 5, 2), (5, np.inf, 8), (0, 9, 4), (9, np.inf, 2)]
    for content in ("hours,wheels,cracked\n5,10,2\n9,6,4", "age,Number failed,Not failed\n5,2,8\n9,4,2"):
        assert read(content, read_lifetimes, layout="inspected-once").to_frame().rows() == expected


def test_a_replacement_may_be_a_failure_too():
    content = "unit,days,event\na,4,Replacement\na,9,Replacement\na,11,End"
    assert "failure+replace" in said(read(content))
    lives = read(content, codes={"Replacement": "failure+replace"}).lifetimes()
    assert lives.to_frame().rows() == [(4, 1), (5, 1), (2, 0)]


@pytest.mark.parametrize("mark", ["9999-12-31", "2099-12-31", "1900-01-01", "1899-12-30", "0000-00-00", "1970-01-01"])
def test_a_placeholder_is_a_blank(mark):
    content = "fitted,failed on\n2020-01-01,2020-03-01\n2021-01-01,{}\n2020-05-05,2021-01-01"
    lives = read(content.format(mark), read_lifetimes, end=END)
    assert lives.to_frame().equals(read(content.format(""), read_lifetimes, end=END).to_frame()) and mark in said(lives)
    log = read(ORDERS, register=f"asset,installed,retired\na,2021-01-01,{mark}\nb,2021-02-01,{mark}", end=END)
    assert log.in_service.all() and log.unit_ends().tolist() == [364, 333]


def test_an_old_round_date_among_other_old_ones_is_real():
    content = "fitted,failed on\n1900-01-01,2000-01-01\n1912-01-01,1999-01-01\n1950-01-01,"
    assert read(content, read_lifetimes, end=END, time_unit="years").time.round().tolist() == [100, 87, 72]


def test_what_has_no_install_date_can_be_left_out():
    register = REGISTER + "c,\nd,1900-01-01"
    with pytest.raises(InputError, match="--undated drop"):
        jaxrel.fit(jaxrel.PowerLaw(), read(ORDERS + "c,2021-04-01", register=register, end=END))
    log = read(ORDERS + "c,2021-04-01", register=register, start="2021-01-01", end=END, undated="drop")
    assert log.to_frame().equals(read(ORDERS, register=REGISTER, end=END).to_frame()) and "(c, d)" in said(log)
    lives = read("fitted,failed on\n,2020-03-01\n2020-01-01,2020-01-09", read_lifetimes, undated="drop")
    assert lives.time.tolist() == [8] and "row 2" in said(lives)


def test_orders_of_assets_that_have_left_the_register():
    with pytest.raises(InputError, match="--unmatched drop"):
        read(ORDERS + "z,2021-04-01", register=REGISTER, end=END)
    log = read(ORDERS + "z,2021-04-01", register=REGISTER, end=END, unmatched="drop")
    assert log.failures.tolist() == [3, 2] and "'z'" in said(log)


def test_follow_up_orders_join_their_failure_with_their_costs():
    rows = "a,10,CM,5\na,12,CM,1\na,17,CM,-2\na,30,CM,7\na,30,replace,0\na,31,CM,3\nb,33,CM,4\n"
    log = read("unit,time,event,cost\n" + rows, merge_within=5, cost="cost")
    assert log.ages().tolist() == [10, 30, 30, 31, 33] and log.labels.costs.tolist() == [4, 7, 0, 3, 4]
    assert "2 follow-up orders" in log.labels.reading
    assert read("unit,gap\na,10\na,1\na,9", merge_within=2).gap.tolist() == [10, 10]


def test_blank_work_types_get_a_caution_until_they_are_given_a_meaning():
    content = "unit,time,type\na,1,Corrective\na,2,\na,3,End"
    assert "blank" in said(read(content))
    assert (log := read(content, codes={"": "ignore"})).failures.tolist() == [1] and not said(log)


@pytest.mark.parametrize("zone", ["Asia/Seoul", "America/Los_Angeles", "Europe/Berlin"])
def test_a_window_is_in_the_logs_local_time(zone):
    local = ["2019-07-01 00:30", "2019-10-27 23:30", "2019-10-28 00:30"]
    moments = pl.Series(local).str.to_datetime().dt.replace_time_zone(zone)
    for column in (moments, moments.dt.to_string("%Y-%m-%dT%H:%M:%S%:z")):
        frame, register = pl.DataFrame({"asset": "a", "date": column}), io.StringIO("asset,installed\na,2019-07-01")
        ages = read_events(frame, register=register, end="2019-10-27", time_unit="hours").ages()
        length = 119 * 24 + (zone == "Europe/Berlin")  # whose clocks went back on that last day
        assert_allclose(ages, [0.5, length - 0.5, length])


def test_months_and_lots_still_to_come():
    chart = "Month,Shipped,Feb,Mar{}\nJan,900,6,9{}\nFeb,800,,7{}\n"
    expected = read(chart.format("", "", ""), read_lifetimes, layout="nevada").to_frame()
    template = chart.format(",Apr,May", ",,", ",,") + "Mar,,,,,\nApr,,,,,"
    assert read(template, read_lifetimes, layout="nevada").to_frame().equals(expected)
    assert "still to come" in said(read(chart.format(",Apr", ",0", ",0"), read_lifetimes, layout="nevada"))


def test_one_mistyped_year_does_not_set_the_window():
    with pytest.raises(InputError, match="row 7: 2202-04-01 is 180 years after.*--end"):
        read(ORDERS + "b,2202-04-01", register=REGISTER)
    log = read(ORDERS + "b,2202-04-01", register=REGISTER, end=END)
    assert log.failures.tolist() == [3, 2] and "mistyped" in said(log)


@pytest.mark.parametrize(
    ("reader", "content", "caution"),
    [
        (read_lifetimes, "time,failed\n4,0\n6,0", "No part was read as failed"),
        (read_lifetimes, "days,failed\n400000,1\n6,0", "1,095 years"),
        (read_lifetimes, "time\n1\n5\n6\n8\n9", "truncated"),
        (read_lifetimes, "time,failed,count\n0,1,3\n6,0,1", "3 failures came at age zero"),
        (read_events, "unit,time\na,0\na,4\nb,0", "2 failures came at age zero"),
        (
            read_lifetimes,
            "time,failed,x\n9,1,7\n2,1,1\n5,0,4\n7,1,6\n3,1,2\n12,0,10\n15,0,11\n4,1,0\n20,1,16",
            "entry='x'",
        ),
        (read_events, "date,press\n" + "".join(f"2021-0{n}-01,{'AB'[n % 2]}1\n" for n in range(1, 8)), "unit='press'"),
    ],
)
def test_cautions_on_what_is_not_plausible(reader, content, caution):
    assert caution in said(read(content, reader))


def test_a_unit_is_the_same_with_a_decimal_point():
    log = read("asset,date\n7.0,2021-03-01\n7.5,2021-03-01", register="asset,installed\n7,2021-01-01\n7.5,2021-01-01")
    assert log.failures.tolist() == [1, 1]
    assert read_events([io.StringIO("unit,time\n7.0,1"), io.StringIO("unit,time\n7,2")]).failures.tolist() == [2]


def test_where_finds_a_column_with_a_sign_in_its_name_or_under_another_name(cli, tmp_path):
    (path := tmp_path / "t.csv").write_text("time,old (1=yes),x\n4,1,a=b\n6,0,c\n7,1,c")
    assert "2 failed" in cli("fit", "exponential", path, "--where", "old (1=yes)=1").err
    assert "1 failed" in cli("fit", "exponential", path, "--where", "x=a=b").err
    files = ["unit,time,what\na,3,seal\na,4,fan", "unit,time,part\na,1,seal\na,2,fan"]
    with pytest.raises(InputError, match="--where what=seal"):
        read_events(list(map(io.StringIO, files)), where={"part": "seal"})
    assert read_events(list(map(io.StringIO, files)), where={"part": "seal", "what": "seal"}).ages().tolist() == [1, 3]


def test_a_long_remark_costs_its_own_length():
    frame = pd.DataFrame({"time": np.arange(1.0, 20_001), "remark": [f"{n % 500} bolts" for n in range(20_000)]})
    frame.loc[5, "remark"] = "x" * 8000
    tracemalloc.start()
    read_lifetimes(frame), read_events(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # it would be 640 MB with every cell as long as that one


def workbook(rows, change):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(buffer)
    return io.BytesIO(buffer.getvalue())


def test_day_numbers_from_1904_and_hidden_rows():
    def change(book):
        book.epoch, book.active.row_dimensions[3].hidden = dt.datetime(1904, 1, 1), True

    days = [(dt.date(2021, month, 1) - dt.date(1904, 1, 1)).days for month in (1, 2)]
    lives = read_lifetimes(workbook([("fitted", "failed on"), days, days[:1]], change), end=END)
    assert lives.time.tolist() == [31, 364] and "1 hidden row" in said(lives)


@pytest.mark.parametrize("link", ["", "macro"])
def test_a_first_sheet_of_macros_is_passed_over(link):
    plain, changed = zipfile.ZipFile(workbook([["x"], [4], [6]], lambda _: None)), io.BytesIO()
    kind = "http://schemas.microsoft.com/office/2006/relationships/xlMacrosheet"
    with zipfile.ZipFile(changed, "w") as archive:
        for name in plain.namelist():
            text = plain.read(name).decode()
            text = re.sub(r'(<sheet [^>]*?)name="Sheet"[^>]*/>', rf'\1name="M" sheetId="9" r:id="{link}"/>\g<0>', text)
            added = f'<Relationship Id="macro" Type="{kind}" Target="macrosheets/sheet1.xml"/></Relationships>'
            archive.writestr(name, text.replace("</Relationships>", added))
    assert 'name="M"' in zipfile.ZipFile(changed).read("xl/workbook.xml").decode()
    assert read_lifetimes(io.BytesIO(changed.getvalue())).time.tolist() == [4, 6]


def test_an_open_document_has_merged_cells_and_long_durations(tmp_path):
    from odf import opendocument, table, text

    def cell(words="", **attributes):
        made = table.TableCell(**attributes)
        made.addElement(text.P(text=words))
        return made

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="S")
    rows = [
        [cell("state"), cell("time")],
        [cell("S", numberrowsspanned=2), cell(valuetype="time", timevalue="PT52H30M0S")],
    ]
    for cells in [*rows, [table.CoveredTableCell(), cell(valuetype="time", timevalue="P1DT2H")]]:
        sheet.addElement(row := table.TableRow())
        for each in cells:
            row.addElement(each)
    book.spreadsheet.addElement(sheet)
    book.save(path := tmp_path / "t.ods")
    assert read_lifetimes(path, time_unit="hours").to_frame().rows() == [(52.5, 0), (26, 0)]


PAUSED = "".join(
    f"{u},{a},{b},{{{int(b % 50 > 0)}}}\n" for u in "abc" for a, b in ((0, 9), (9, 21), (21, 50), (70, 88), (88, 100))
)


def test_the_end_of_each_spell_is_never_guessed():
    assert read("Asset,Start,Stop,x\n" + PAUSED.format(0, 1)).failures.sum() == 9
    for words in (("Planned stop", "Trip"), (1, 0)):
        with pytest.raises(InputError, match="'x' may say how each spell ended"):
            read("Asset,Start,Stop,x\n" + PAUSED.format(*words))
    assert "0=failure,1=end" in said(read("Asset,Start,Stop,x\n" + PAUSED.format(1, 0), event="x"))


def test_a_name_alone_makes_no_count_and_no_age():
    generator = np.random.default_rng(0)
    frame = pl.DataFrame({"Time": generator.uniform(1, 9, 30), "failed": np.arange(30) % 2})
    assert read_lifetimes(frame.with_columns(Number=np.arange(1, 31))).counts.sum() == 30
    assert "--count none" in said(read_lifetimes(frame.with_columns(Frequency=np.tile([50, 60], 15))))
    assert "time='Km driven'" in said(read_lifetimes(frame.with_columns(pl.Series("Km driven", generator.random(30)))))


def test_the_register_says_which_column_has_the_assets():
    orders = "Unit,Place,date\n" + "".join(
        f"{'Crude' if n % 4 < 2 else 'Coker'},{'abcd'[n % 4]},2021-03-{n + 1:02d}\n" for n in range(16)
    )
    register = "asset,installed\n" + "".join(f"{name},2021-01-01\n" for name in "abcd")
    assert read(orders, register=register).units.tolist() == list("abcd") and "unit='Place'" in said(read(orders))


def test_a_chart_ends_with_the_month_of_its_export():
    chart = "Month,Shipped,2023-02,2023-03{}\n2023-01,900,6,9{}\n2023-02,800,,7{}\n"
    template = chart.format(",2023-04", ",0", ",0") + "2023-04,500,,,"
    found = read(template, read_lifetimes, layout="nevada", end="2023-03-31")
    assert found.to_frame().equals(read(chart.format("", "", ""), read_lifetimes, layout="nevada").to_frame())
