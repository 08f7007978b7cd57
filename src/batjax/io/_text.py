"""From the bytes of a delimited text file, as people really save it, to its header and rows."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from batjax.errors import FileFormatError
from batjax.io._memory import require_memory

# A line's number, and its cells.
Row = tuple[int, list[str]]

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"\x89HDF": "an HDF5 file",
}
# Commas come late, because they may be decimal marks between the others.
_DELIMITERS = "\t;|, "
# A spreadsheet's #N/A or #DIV/0! is a broken cell, not a comment.
COMMENT = re.compile(r'\s*(?:"?#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+[,;\t])|//|sep=)')
_NUMBER = re.compile(r"[+\-−]?((\d[\d.,]*|[.,]\d+)([eEdD][+\-−]?\d+)?|nan|inf|infinity)", re.I)
_BLANKS = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"
_SAMPLE = 200


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _decode(path: Path, encoding: str | None) -> str:
    require_memory(path, 4 * path.stat().st_size)
    raw = path.read_bytes()
    for mark, kind in _OTHER_FORMATS.items():
        if raw.startswith(mark):
            raise FileFormatError(f"{path} is not a text table, but {kind}.")
    marked = [name for marks, name in _MARKS if raw.startswith(marks)]
    start = raw[:200]
    if not marked and start.count(0) > len(start) / 3:
        marked = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    try:
        # Stray bytes do no harm in a title or in a column that nobody reads.
        text = raw.decode(encoding or next(iter(marked), "utf-8"), "surrogateescape")
    except UnicodeError as error:
        raise FileFormatError(f"{path} is truncated, or not text: {error}") from None
    if "\0" in text:
        raise FileFormatError(f"{path} holds binary data, not a text table.")
    return text.lstrip("\ufeff")


class TextTable:
    """`header` has the names, and `rows()` gives what follows, without comments and empty rows."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.lines = _decode(path, encoding).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        self.delimiter = self._find_delimiter()
        self.header_line, self.header = self._find_header()

    def error(self, line: int, problem: str) -> FileFormatError:
        return FileFormatError(f"{self.path}, line {line}: {problem}")

    def check_text(self, line: int, cell: str) -> str:
        if not cell.isascii() and re.search("[\udc80-\udcff]", cell):
            raise self.error(
                line,
                f"{cell.encode(errors='surrogateescape')!r} is not UTF-8, and a file does not tell "
                "its code page. Save it as UTF-8, or pass the encoding, such as encoding='cp1252'.",
            )
        return cell

    def rows(self) -> Iterator[Row]:
        """Rows that repeat the header, as in files joined end to end, are left out too."""
        for line, cells in self._rows(self.delimiter, self.header_line):
            while len(cells) > len(self.header) and not cells[-1]:
                cells.pop()
            if len(cells) != len(self.header):
                raise self.error(
                    line,
                    f"expected {len(self.header)} cells, as in the header {self.header[:8]}, but "
                    f"found {len(cells)}: {self.lines[line - 1]!r:.80}. The file may be cut short, "
                    "or a comma may serve as both delimiter and decimal mark.",
                )
            if cells != self.header:
                yield line, cells

    def _rows(self, delimiter: str, start: int = 0) -> Iterator[Row]:
        number, between_rows = start, True

        def source() -> Iterator[str]:
            nonlocal number, between_rows
            for text in islice(self.lines, start, None):
                number += 1
                if between_rows and COMMENT.match(text):
                    continue
                between_rows = False
                yield (text.strip() if delimiter == " " else text) + "\n"

        try:
            for cells in csv.reader(source(), delimiter=delimiter, skipinitialspace=True):
                between_rows = True
                cells = [cell.strip(_BLANKS) for cell in cells]
                if any(cells):
                    yield number, cells
        except csv.Error as error:
            raise self.error(number, f"{error}. Is a quotation mark left open?") from None

    def _find_delimiter(self) -> str:
        for delimiter in _DELIMITERS:
            try:
                rows = [cells for _, cells in islice(self._rows(delimiter), _SAMPLE)]
            except FileFormatError:
                continue
            with_numbers = [cells for cells in rows if re.search(r"\d", "".join(cells))]
            split = [cells for cells in with_numbers if len(cells) > 1]
            # A blank may follow a comma, and a tab may pad a cell, without being the delimiter.
            clean = [c for c in split if any(is_number(x) and x[-1] != "," for x in c)]
            if clean and 2 * len(clean) >= len(with_numbers) and _is_wide(rows):
                return delimiter
        # One column, whose commas can only be decimal marks.
        return ";"

    def _find_header(self) -> Row:
        rows = list(islice(self._rows(self.delimiter), _SAMPLE))
        numeric = [cells for _, cells in rows if any(map(is_number, cells))]
        if not numeric:
            raise FileFormatError(f"{self.path} holds no rows of numbers.")
        width = Counter(map(_filled, numeric[::-1])).most_common(1)[0][0]
        first = next(line for line, cells in rows if cells in numeric and _filled(cells) >= width)
        above = [row for row in rows if row[0] < first and not any(map(is_number, row[1]))]
        # Titles are narrower than the header, or stand further up.
        names = {line: sum(map(bool, cells)) for line, cells in above}
        if above:
            line, cells = max(above, key=lambda row: (min(names[row[0]], width), row[0]))
            if names.get(line - 1) == names[line] > 1:
                raise self.error(
                    line,
                    "this line and the one before both look like the header. Start the other one, "
                    "be it a title or units, with #.",
                )
            return line, cells[: _filled(cells)]
        # NumPy writes the header as a comment.
        for line in range(first - 1, 0, -1):
            text = self.lines[line - 1].strip().lstrip("#").strip()
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True), [])
            if len(cells) == width and not any(map(is_number, cells)):
                return line, [cell.strip() for cell in cells]
        raise self.error(
            first, "expected a header with the name of each column, but the numbers start at once."
        )


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_wide(rows: Iterable[list[str]]) -> bool:
    """Whether the delimiter splits a row of names too, if there is any."""
    names = [cells for cells in rows if not any(map(is_number, cells))]
    return not names or any(len(cells) > 1 for cells in names)
