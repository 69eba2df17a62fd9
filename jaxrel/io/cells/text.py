"""Delimited text as people save it: any common encoding and delimiter, under any title rows."""

import codecs
import csv
import io
import re

import polars as pl

from ...errors import InputError
from .header import HEADER_SEARCH, NO_HEADER, Recognizer, find_header

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_NO_DELIMITER = "\x1f"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _decodes(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return None


def _guess_encoding(raw: bytes, name: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) // 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise InputError(f"{name} is not a text table, a workbook (.xlsx) or a Parquet file")
    if raw.isascii() or _decodes(raw, "utf-8") is not None:
        return "utf-8"
    lenient = raw.decode(errors="replace")
    if 3 * lenient.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", lenient)) and _decodes(raw, "cp949") is None:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(f"{name}, row {line}: a stray byte in UTF-8 text. Mend it, or name an encoding= (--encoding).")
    # Everyday Hangul fills one block of CP949; Western text has its accented letters one or two at a time.
    if _decodes(raw, "cp949") is not None and re.fullmatch(rb"(?:[\0-\x7f]+|[\xa1-\xa3\xb0-\xc8][\xa1-\xfe])*+", raw):
        return "cp949"
    if _decodes(raw, "cp1252") is not None and not re.search(rb"[\x80-\xff]{4}", raw):
        return "cp1252"
    line = raw.count(b"\n", 0, next(re.finditer(rb"[\x80-\xff]", raw)).start()) + 1
    raise InputError(
        f"{name}, row {line}: the text is not UTF-8 and its code page cannot be told. Name it with encoding= "
        "(--encoding), for example cp949, cp932, gbk or cp1251."
    )


def as_utf8(raw: bytes, encoding: str | None, name: str) -> tuple[bytes, str]:
    """The text as UTF-8 with plain line ends, and the encoding in words."""
    chosen = encoding or _guess_encoding(raw, name)
    if encoding or chosen != "utf-8":
        try:
            raw = raw.decode(chosen).lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"encoding {chosen!r} is not known") from None
        except UnicodeError as error:
            raise InputError(f"{name} is not valid {chosen} ({error}); name another encoding= (--encoding)") from None
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        raw = re.sub(rb"\r+\n|\r", b"\n", raw)
    guessed = encoding is None and chosen.startswith("cp")
    return raw.removesuffix(b"\x1a"), chosen.removesuffix("-sig") + (" (a guess)" if guessed else "")


def _records(text: str, delimiter: str, name: str, strict: bool = False) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise InputError(f"{name}, row {len(rows) + 1}: {error}; is a quotation mark left open?") from None
    return rows


def read_delimited(
    raw: bytes, delimiter: str | None, recognize: Recognizer, name: str
) -> tuple[list[str], pl.DataFrame, int, str]:
    """The header's cells, the rows below it as text, the header's row number or 0, and the delimiter."""
    lines = raw[: 1 << 18].decode(errors="ignore").split("\n")[:HEADER_SEARCH]
    head = "\n".join(lines)
    if not head.strip():
        raise InputError(f"{name} is empty")
    if delimiter is None and (hint := re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE)):
        delimiter = hint.group(1)
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and len(delimiter.encode()) != 1:
        raise InputError(f"delimiter must be one character or 'tab', not {delimiter!r}")
    tried = {each: _records(head, each, name) for each in ([delimiter] if delimiter else DELIMITERS)}
    found = {each: find_header(rows, recognize) for each, rows in tried.items()}

    def titles(each: str) -> list[str]:
        position = found[each][0]
        return [""] * max(map(len, tried[each])) if position == NO_HEADER else tried[each][position]

    def merit(each: str) -> tuple:
        header = titles(each)
        # Spaces also stand inside names, so they count only if every row splits alike.
        rows = [[cell for cell in row if cell] for row in tried[each][max(found[each][0], 0) :] if row]
        even = len({len(" ".join(row).split()) for row in rows}) == 1 or _has_row_names(rows, head, each)
        return len(header) > 1 and (each != " " or even) and found[each][1] > (0, 1), each != " ", found[each][1]

    chosen = max(found, key=merit)
    if not merit(chosen)[0] and delimiter is None and len(titles(",")) == 1:
        chosen = _NO_DELIMITER
        tried[chosen] = _records(head, chosen, name)
        found[chosen] = find_header(tried[chosen], recognize)
    position = found[chosen][0]
    header = titles(chosen)
    if position != NO_HEADER and _has_row_names(tried[chosen][position:], head, chosen):
        header = ["row names", *header]
    body = _body(raw, chosen, position, len(header), name)
    if b'"' in raw:
        _refuse_swallowed_rows(body, chosen, position, name)
    return header, body, position + 1, chosen


def _has_row_names(rows: list[list[str]], text: str, delimiter: str) -> bool:
    """R writes a name before each row, and none above them. A decimal comma also makes a row too long."""
    header, *body = [row for row in rows[: HEADER_SEARCH - 2] if any(row)] or [[]]
    names = [row[0] for row in body]
    if len(set(names)) < max(len(names), 2) or any(len(row) != len(header) + 1 for row in body):
        return False
    counting = len(body) > 2 and names == [str(n + 1) for n in range(len(body))]
    quoted = re.search(rf'^"{re.escape(names[0])}"(?:.*{re.escape(delimiter)})[^"\s]', text, re.MULTILINE)
    return any(row[-1] for row in body) and (counting or bool(quoted))


def _refuse_swallowed_rows(body: pl.DataFrame, delimiter: str, position: int, name: str) -> None:
    """A remark may run over several lines, but its lines do not have numbers just where the table has them."""
    broken = body.select(pl.any_horizontal(pl.all().str.contains("\n", literal=True))).to_series().fill_null(False)
    for n, row in zip(broken.arg_true(), body.filter(broken).iter_rows(), strict=True):
        numbers = [j for j, cell in enumerate(row) if cell and "\n" not in cell and re.search(r"\d", cell)]
        lines = [line.split(delimiter) for line in delimiter.join(cell or "" for cell in row).split("\n")]
        whole = [c for c in lines if len(c) > max(numbers, default=0) and len(c) >= len(row) - 1]
        like_rows = sum(all(re.search(r"\d", cells[j]) or not cells[j].strip() for j in numbers) for cells in whole)
        if numbers and like_rows > 1 and sum(any(re.search(r"\d", c[j]) for j in numbers) for c in whole) > 1:
            raise InputError(
                f"{name}, row {position + n + 2}: a quotation mark opens a cell that runs over {len(lines)} lines, "
                "which look like rows of their own. Remove the stray mark, or double it inside a quoted cell."
            )


def _holds_every_line(frame: pl.DataFrame, raw: bytes) -> bool:
    inside = sum(frame.select(pl.all().str.count_matches("\n", literal=True).sum()).row(0))
    return frame.height + inside == raw.count(b"\n") + (not raw.endswith(b"\n"))


def _body(raw: bytes, delimiter: str, position: int, width: int, name: str) -> pl.DataFrame:
    quoted = b'"' in raw
    if delimiter != " " and not (quoted and (len(raw) < 1 << 22 or position)):
        try:
            frame = pl.read_csv(
                raw, has_header=False, separator=delimiter, skip_lines=max(position, 0), infer_schema=False
            )
            # After a quotation mark inside a cell, Polars may run rows together.
            if frame.width == width and (not quoted or _holds_every_line(frame, raw)):
                return frame.slice(position != NO_HEADER)
        except pl.exceptions.PolarsError:
            pass  # ragged rows or odd quoting: the slower reader copes, or names the row
    text = raw.decode()
    rows = _records(re.sub(r'" +(?=[,;\t|\r\n])', '"', text) if quoted else text, delimiter, name, strict=True)
    rows = rows[position + 1 :]
    for n, row in enumerate(rows):
        if any(cell.strip() for cell in row[width:]):
            raise InputError(
                f"{name}, row {position + n + 2}: {len(row)} cells under a header of {width}. Is there a decimal comma "
                "or a delimiter that needs quotation marks?"
            )
    columns = {str(j): [(row[j] or None) if j < len(row) else None for row in rows] for j in range(width)}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
