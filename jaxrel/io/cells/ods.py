"""The cells of an OpenDocument sheet, each with its own type.

The XML is read here because calamine loses durations of a day or more, error cells, merged cells and hidden rows.
"""

import datetime as dt
import re
import zipfile
from xml.etree.ElementTree import Element, iterparse

from ...errors import check_limit
from .grid import DATE, DURATION, FAULT, NUMBER, TEXT, Content, Grid

_OFFICE, _TABLE, _TEXT = (f"{{urn:oasis:names:tc:opendocument:xmlns:{n}:1.0}}" for n in ("office", "table", "text"))
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?")


def _text(element: Element) -> str:
    """Runs of spaces, tabs and line breaks are elements of their own."""
    inner = (_text(each) if each.text or len(each) else " " for each in element)
    return (element.text or "") + "".join(text + (each.tail or "") for text, each in zip(inner, element, strict=True))


def _content(cell: Element) -> Content | None:
    kind, formula = cell.get(_OFFICE + "value-type"), cell.get(_TABLE + "formula")
    text = "\n".join(map(_text, cell.iterfind(_TEXT + "p"))) or cell.get(_OFFICE + "string-value", "")
    if formula and (text.startswith(("#", "Err:")) or not (kind or len(cell))):
        return FAULT, None, text or "=" + formula.partition("=")[2]
    if kind in ("float", "percentage", "currency"):
        return NUMBER, float(cell.attrib[_OFFICE + "value"]), None
    if kind == "date":
        moment = dt.datetime.fromisoformat(cell.attrib[_OFFICE + "date-value"])
        return DATE, moment.replace(tzinfo=dt.UTC).timestamp() * 1e6, None
    if kind == "time" and (parts := _ISO_DURATION.fullmatch(cell.get(_OFFICE + "time-value", ""))):
        seconds = sum(float(n or 0) * each for n, each in zip(parts.groups()[1:], (86_400, 3600, 60, 1), strict=True))
        return DURATION, round(1e6 * seconds) * (-1 if parts[1] else 1), None
    text = cell.get(_OFFICE + "boolean-value", text) if kind == "boolean" else text
    return (TEXT, None, text) if text.strip() else None


def _add_rows(grid: Grid, element: Element, rows: range) -> None:
    column, before = 0, len(grid.cells)
    for cell in element:
        columns = range(column, column := column + int(cell.get(_TABLE + "number-columns-repeated", 1)))
        if cell.tag == _TABLE + "table-cell" and (content := _content(cell)) is not None:
            check_limit("bytes in a file", 128 * (len(grid.cells) + len(rows) * len(columns)), "Save it as CSV.")
            grid.cells += [(row, each, *content) for row in rows for each in columns]
            if (spanned := int(cell.get(_TABLE + "number-rows-spanned", 1))) > 1:
                grid.merged.append((rows[0], rows[0] + spanned - 1, columns[0]))
    if element.get(_TABLE + "visibility", "visible") != "visible" and len(grid.cells) > before:
        grid.hidden += rows


def ods_grids(archive: zipfile.ZipFile) -> dict[str, Grid]:
    """By the sheets' names."""
    grids, grid, row = {}, Grid(), 0
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            if element.tag == _TABLE + "table-row":
                _add_rows(grid, element, range(row, row := row + int(element.get(_TABLE + "number-rows-repeated", 1))))
                element.clear()
            elif element.tag == _TABLE + "table":
                grids[element.get(_TABLE + "name", "")], grid, row = grid, Grid(), 0
    return grids
