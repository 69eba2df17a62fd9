"""Finding the header among a file's first rows. It stands above the rows that have numbers where the table does."""

import re
from collections import Counter
from collections.abc import Callable

from .measures import is_measure, is_row_of_units
from .numbers import MISSING

Recognizer = Callable[[list[str]], int]  # how many of these cells name a column that is looked for

HEADER_SEARCH = 60  # rows
NO_HEADER = -1
RUN = 3  # so many rows of data together are the table's body, and no title
_NUMBER_OR_DATE = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'eETZ+-]*|-?inf")


def rows_of_data(rows: list[list[str]]) -> list[bool]:
    """Which rows have a number in a column of numbers, and a word in none."""
    cells = [{j: text for j, cell in enumerate(row[:500]) if (text := cell.strip())} for row in rows]
    numeric = [
        {j: bool(_NUMBER_OR_DATE.fullmatch(text)) for j, text in row.items() if text.lower() not in MISSING}
        for row in cells
    ]
    votes = Counter(each for row in numeric for each in row.items())
    columns = {j for j, _ in votes if votes[j, True] >= votes[j, False]}
    under = [[row[j] for j in columns & row.keys()] for row in numeric]
    return [bool(each) and all(each) for each in under]


def find_header(rows: list[list[str]], recognize: Recognizer) -> tuple[int, tuple[int, int]]:
    """The position of the header, or NO_HEADER; and a score for comparing delimiters."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(count for count in filled if count).most_common(1)[0][0] if any(filled) else 0
    scores = [(recognize(row), min(count, usual)) for row, count in zip(rows, filled, strict=True)]
    data, used = rows_of_data(rows), [n for n, count in enumerate(filled) if count] or [0]
    data[used[0]] &= not recognize([cell for cell in rows[used[0]] if cell.strip().isdigit()])  # as a user named it
    body = next((n for k, n in enumerate(used) if all(data[each] for each in used[k : k + RUN])), len(rows))
    above = [n for n in used if n < body and not data[n]]
    # Names further down only count in a row as wide as the table: a title such as "Unit: 7" is narrower.
    best = max(above, key=lambda n: (scores[n][0] > 0 and scores[n][1] >= usual, scores[n], -n), default=NO_HEADER)
    if best == NO_HEADER or (not scores[best][0] and any(data[n] and filled[n] >= usual for n in range(best))):
        return NO_HEADER, (0, usual)
    if 0 < best < len(rows) - 1 and scores[best - 1][0] and is_row_of_units(rows[best], rows[best + 1]):
        named = [cell for cell in rows[best] if recognize([cell]) and not is_measure(cell)]
        best -= not named and filled[best - 1] >= usual  # words such as "hours" made a row of units look like a header
    return best, scores[best]
