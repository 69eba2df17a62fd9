import datetime as dt
import io

import openpyxl
import pytest
import xlsxwriter

from jaxrel import InputError, read_events, read_lifetimes


def by_openpyxl(rows, formats=None, epoch=None, **cells):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    for address, code in (formats or {}).items():
        book.active[address].number_format = code
    book.save(buffer)
    return io.BytesIO(buffer.getvalue())


def test_numbers_keep_their_value_beside_text_with_a_decimal_comma():
    lives = read_lifetimes(by_openpyxl([["lower", "upper"], [1.234, "n/a"], [4.4e-10, 1.234], ["2,5", 1e21]]))
    assert lives.to_frame().rows() == [(1.234, float("inf")), (4.4e-10, 1.234), (2.5, 1e21)]


@pytest.mark.parametrize("code", ["[h]:mm", "[mm]:ss", "h:mm:ss", 'd "days" hh:mm'])
def test_durations(code):
    book = by_openpyxl([["Hours", "entry"], [1.5, None], [0.25, "-"]], {"A2": code, "A3": code})
    assert read_lifetimes(book).time.tolist() == [36, 6]


@pytest.mark.parametrize("code", ['0.0 "days"', r"0\h", "#,##0.00_);[Red](#,##0.00)", "0.00E+00"])
def test_a_number_with_words_in_its_format_is_a_number(code):
    assert read_lifetimes(by_openpyxl([["time"], [1.5]], {"A2": code}), time_unit="hours").time.tolist() == [1.5]


@pytest.mark.parametrize("epoch", [None, dt.datetime(1904, 1, 1)])
def test_dates_in_either_epoch_and_beside_text(epoch):
    rows = [
        ["date", "event"],
        [dt.date(2021, 1, 1), "install"],
        ["2021-01-03", "CM"],
        [dt.datetime(2021, 1, 5, 6), "CM"],
    ]
    assert read_events(by_openpyxl(rows, epoch=epoch), end="2021-01-09 00:00").ages().tolist() == [2, 4.25, 8]


@pytest.mark.parametrize(
    ("cell", "message"), [("#N/A", "the error #N/A"), ("#DIV/0!", "the error"), ("=A2+1", "no stored value")]
)
def test_a_broken_cell_matters_only_where_it_is_read(cell, message):
    with pytest.raises(InputError, match=f"row 3: upper is .*{message}"):
        read_lifetimes(by_openpyxl([["lower", "upper"], [1, 2], [3, cell]]))
    assert read_lifetimes(by_openpyxl([["time", "cost"], [1, 2], [3, cell]])).size == 2


def test_formulas_count_only_if_they_were_computed():
    def book(*values):
        buffer = io.BytesIO()
        with xlsxwriter.Workbook(buffer) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["time", "failed"])
            for row, value in enumerate(values, 1):
                sheet.write(row, 0, 5 * row)
                sheet.write_formula(row, 1, f"=--(A{row + 1}<7)", None, value)
        return io.BytesIO(buffer.getvalue())

    assert read_lifetimes(book(1, 0)).failed.tolist() == [True, False]
    with pytest.raises(InputError, match="row 2: failed is a formula with no stored value"):
        read_lifetimes(book(0, 0))


@pytest.mark.parametrize("address", ["XFD1048576", "XFD2", "E900000"])
def test_a_stray_cell_far_away_is_named_and_costs_nothing(address):
    lives = read_lifetimes(by_openpyxl([["time"], [1], [2]], **{address: "x"}))
    assert lives.time.tolist() == [1, 2] and address in lives.labels.cautions[0]
    with pytest.raises(InputError, match="row 1048576: time is not a number"):
        read_lifetimes(by_openpyxl([["time"], [1], [2]], A1048576="x"))


def test_an_open_document_sheet_keeps_its_numbers_and_dates(tmp_path):
    import datetime

    import pandas as pd

    path, born = tmp_path / "parts.ods", [datetime.datetime(2020, 1, day) for day in (1, 2)]
    frame = pd.DataFrame({"hours": [1.234, 4.4e-10], "failed": [1, 0], "Fitted": born, "Failed on": [born[1]] * 2})
    frame.to_excel(path, index=False)
    assert read_lifetimes(path).to_frame().rows() == [(1.234, 1), (4.4e-10, 0)]
    assert read_lifetimes(path, installed="Fitted", removed="Failed on").time.tolist() == [1, 0]
