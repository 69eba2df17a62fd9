"""The cells of an .xlsx sheet, each with its own type.

The XML is read here because calamine turns error cells into blanks and lays out the whole rectangle up to the farthest
cell, and openpyxl needs a second pass to see a formula with no value.
"""

import datetime as dt
import functools
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring, iterparse

from ...data.clock import DAY
from .grid import DATE, DURATION, FAULT, NUMBER, TEXT, Content, Grid

_BUILT_IN = dict.fromkeys([*range(14, 18), 22, *range(27, 32), 34, 35, 36, *range(50, 59)], DATE)
_BUILT_IN |= dict.fromkeys([18, 19, 20, 21, 32, 33, 45, 46, 47], DURATION)
_SPAN = re.compile(r"([A-Z]+)(\d+):[A-Z]+(\d+)")
_OLDEST_DATE = 20_000  # days; a larger number that shows only its clock time is a date all the same


def _type_of_format(code: str) -> int:
    code = re.sub(r'"[^"]*"|[\\_*].|am/pm|a/p|general', "", code.lower()).split(";")[0]
    if re.search(r"\[(h+|m+|s+)\]", code):
        return DURATION
    code = re.sub(r"\[[^\]]*\]", "", code)
    if re.search("[hs]", code) and "y" not in code and not re.search(r"d\W*m|m\W*d", code):
        return DURATION
    return DATE if re.search("[ydm]", code) else NUMBER


@functools.cache
def _column_number(letters: str) -> int:
    return functools.reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters.upper(), 0) - 1


def _string(element: Element) -> str:
    """Plain or rich text, without phonetic guides."""
    text = "".join(part.text or "" for path in ("{*}t", "{*}r/{*}t") for part in element.iterfind(path))
    return re.sub(r"_x(00[0-9A-Fa-f]{2})_", lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


class Xlsx:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        book, links = self._part("xl/workbook.xml"), self._part("xl/_rels/workbook.xml.rels")
        # Sheets of macros, dialogs and charts hold no table, and some have no part at all.
        paths = {
            link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))[1:]
            for link in links
            if link.get("Type", "worksheet").lower().endswith("worksheet")
        }
        self.sheets = {
            sheet.get("name", ""): paths[link]
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            if (link := next((value for key, value in sheet.items() if key.endswith("}id")), "")) in paths
        }
        settings = {key: value in ("1", "true") for part in book for key, value in part.items()}
        self.epoch = 24_107 if settings.get("date1904") else 25_569  # the number of 1 January 1970
        # Programs that write formulas without computing them store zeros, and ask for a calculation on opening.
        self.uncalculated = settings.get("fullCalcOnLoad", False)
        self.strings = [_string(each) for each in self._part("xl/sharedStrings.xml")]
        styles = self._part("xl/styles.xml")
        formats = _BUILT_IN | {
            int(each.get("numFmtId", 0)): _type_of_format(each.get("formatCode", ""))
            for each in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        self.types = {
            str(n): formats.get(int(style.get("numFmtId", 0)), NUMBER)
            for n, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        }

    def _part(self, path: str) -> Element:
        name = self.members.get(path.lower())
        return Element("absent") if name is None else fromstring(self.archive.read(name))

    def grid(self, sheet: str) -> Grid:
        """With every cell that holds something."""
        grid = Grid(day_of_1970=self.epoch)
        cells = grid.cells
        formulas: dict[int, str] = {}
        for row, column, element, space in self._elements(sheet, grid):
            formula = element.findtext(space + "f")
            if formula is not None:
                formulas[len(cells)] = formula
            if (content := self._content(element, space, formula)) is not None:
                cells.append((row, column, *content))
            else:
                formulas.pop(len(cells), None)
        if self.uncalculated:
            computed = {cells[n][1] for n in formulas if cells[n][3] != 0 and cells[n][3] != -self.epoch * DAY}
            for n, formula in formulas.items():
                if cells[n][1] not in computed:
                    cells[n] = (*cells[n][:2], FAULT, None, f"={formula}")
        return grid

    def _elements(self, sheet: str, grid: Grid) -> Iterator[tuple[int, int, Element, str]]:
        """Hidden rows and merged cells are noted in `grid`."""
        row = -1
        with self.archive.open(self.members[self.sheets[sheet].lower()]) as file:
            for _, element in iterparse(file):
                if element.tag.endswith("}row"):
                    row, column, space = int(element.get("r", row + 2)) - 1, -1, element.tag[:-3]
                    for cell in element:
                        letters = cell.get("r", "").rstrip("0123456789")
                        column = _column_number(letters) if letters else column + 1
                        if len(cell):
                            yield row, column, cell, space
                    grid.hidden += [row] * (element.get("hidden") in ("1", "true"))
                    element.clear()
                elif element.tag.endswith("}mergeCell") and (span := _SPAN.fullmatch(element.get("ref", ""))):
                    grid.merged.append((int(span[2]) - 1, int(span[3]) - 1, _column_number(span[1])))

    def _content(self, cell: Element, space: str, formula: str | None) -> Content | None:
        kind, value = cell.get("t", "n"), cell.findtext(space + "v")
        if kind == "inlineStr" and (inline := cell.find(space + "is")) is not None:
            kind, value = "str", _string(inline)
        if value is None or (not value and kind != "str"):
            return None if formula is None else (FAULT, None, f"={formula}")
        if kind == "n":
            number, shown = float(value), self.types.get(cell.get("s", "0"), NUMBER)
            if shown == DATE or (shown == DURATION and number > _OLDEST_DATE):
                return DATE, round((number - self.epoch) * DAY, -3), None
            return shown, number if shown == NUMBER else round(number * DAY), None
        if kind == "d" and "-" in value:
            return DATE, dt.datetime.fromisoformat(value).replace(tzinfo=dt.UTC).timestamp() * 1e6, None
        if kind == "b":
            value = "true" if value in ("1", "true") else "false"
        text = self.strings[int(value)] if kind == "s" else value
        return (FAULT if kind == "e" else TEXT, None, text) if text.strip() else None
