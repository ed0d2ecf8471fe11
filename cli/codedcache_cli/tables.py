"""Tables of requests and of weights, read as people save them, and CSV that is safe to open.

A table is read under every encoding and separator that its bytes allow. If the readings that make
sense disagree, and the catalogue's names do not decide between them, the table is refused.
"""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *("cp932", "cp936", "cp949", "cp950", "cp850", "cp437", "cp866", "mac_roman"),
)
_SEPARATORS = "\t;|,"
"""The least likely to occur within a cell come first."""
_FILE_HEADINGS = ("file", "files", "filename", "name", "slot")
_EDGES = re.compile(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@－＝＋＠])""")


class _Entry(NamedTuple):
    line: int
    file: str
    number: str


@dataclass(frozen=True)
class _Format:
    columns: tuple[str, str]
    headings: tuple[str, ...]
    """What the column of numbers may be called, the usual name first."""
    is_number: Callable[[str], bool]
    example: str


class _LineError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def read_requests(path: Path | str, known: Collection[str] | None = None) -> list[tuple[int, str]]:
    """The user and the file of each line. An idle user's file is `-`, as it was written.

    `known` has the catalogue's names. Any other name, such as a slot, is returned as it stands.
    """
    entries, _ = _read(Path(path), _REQUESTS, known)
    return [(int(_number(entry.number)), entry.file) for entry in entries]


def read_weights(path: Path | str, known: Collection[str] | None = None) -> dict[str, float]:
    """The weight of each file. `known` is as for `read_requests`."""
    entries, separator = _read(Path(path), _WEIGHTS, known)
    marks = {_decimal_mark(entry.number) for entry in entries} - {None}
    weights: dict[str, float] = {}
    for line, file, number in entries:
        mark = _decimal_mark(number) or (next(iter(marks)) if len(marks) == 1 else None)
        digits = number.strip("+% ")
        if not mark and _EITHER_WAY.fullmatch(digits) and (separator != "," or "," in digits):
            raise UsageError(
                f"{path}, line {line}: the mark in {number!r} could stand for thousands or for "
                f"decimals; write {re.sub('[.,]', '', digits)} or {digits}0."
            )
        weight = _number(number, mark)
        is_total = line == entries[-1].line and file.casefold().rstrip(":") in ("total", "sum")
        if is_total and file not in (known or ()) and math.isclose(weight, sum(weights.values())):
            break
        if weights.setdefault(file, weight) != weight:
            raise UsageError(
                f"{path}, line {line}: {file!r} already has the weight {weights[file]:g}; "
                "list each file once."
            )
    return weights


def write_csv(path: Path | str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run gets an apostrophe first. Numbers are left alone.

    The same goes after a semicolon, tab or line break, where some spreadsheets start a new cell.
    """
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([_inert(cell) for cell in row] for row in (header, *rows))


def _inert(cell: object) -> object:
    return cell if isinstance(cell, int | float | None) else _FORMULA.sub(r"\1'", str(cell))


def _read(path: Path, form: _Format, known: Collection[str] | None) -> tuple[list[_Entry], str]:
    """The entries and the separator."""
    names, readings, failures = _Names(known), [], []
    try:
        for text in _decodings(path):
            try:
                readings.append(_parse(text, form, names))
            except _LineError as failure:
                failures.append(failure)
        if not readings:
            raise failures[0]
        most = max(names.matches(entries) for entries, _ in readings)
        best, *others = (reading for reading in readings if names.matches(reading[0]) == most)
        for other, _ in others:
            for ours, theirs in zip(best[0], other, strict=False):
                if ours != theirs:
                    raise _LineError(
                        ours.line,
                        f"the text is not UTF-8, so the name could be {ours.file!r} or "
                        f"{theirs.file!r}; save the file as CSV UTF-8",
                    )
    except _LineError as error:
        raise UsageError(f"{path}, line {error.line}: {error}.") from None
    return best


def _decodings(path: Path) -> list[str]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}; check the path.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UsageError(f"{path} is a spreadsheet's own format; save it as CSV UTF-8.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not encoding and data.rstrip(b"\0").count(0) > len(data) // 8:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return [data.decode(encoding or "utf-8")]
    except UnicodeDecodeError as error:
        # A code page seldom has the byte pairs of UTF-8, so mostly valid pairs mean damage.
        lenient = data.decode(errors="replace")
        if encoding or len(re.findall("[^\0-\x7f]", lenient)) > 2 * lenient.count("\ufffd"):
            line = data[: error.start].count(b"\n") + 1
            cause = (
                f"the text is not valid {(encoding or 'utf-8').upper()}; save the file as CSV UTF-8"
            )
            raise _LineError(line, cause) from None
    texts = (data.decode(page, "replace") for page in _CODE_PAGES)
    return [text for text in dict.fromkeys(texts) if "\ufffd" not in text]


class _Names:
    """Matches a cell to the catalogue, overlooking stray spaces and how accents are composed."""

    def __init__(self, known: Collection[str] | None) -> None:
        self.known = None if known is None else set(known)
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in sorted(known or ()):
            self._alike[_plain(name)].append(name)

    def resolve(self, line: int, cell: str) -> str:
        if cell in (self.known or ()):
            return cell
        key = _plain(cell)
        alike = self._alike.get(key) or self._alike.get(key.removeprefix("'"), [])
        if len(alike) > 1:
            either = " or ".join(map(ascii, alike))
            raise _LineError(line, f"{cell!r} could be {either}; write it exactly, in quotes")
        return alike[0] if alike else _trim(cell)

    def matches(self, entries: Sequence[_Entry]) -> int:
        return sum(entry.file in (self.known or ()) for entry in entries)


def _parse(text: str, form: _Format, names: _Names) -> tuple[list[_Entry], str]:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    declared = re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text, re.IGNORECASE)
    separators = declared[1] if declared else [s for s in _SEPARATORS if s in text] or ","
    readings = []
    failures: list[tuple[int, int, int, _LineError]] = []
    for separator in separators:
        rows: list[tuple[int, list[str]]] = []
        try:
            _split(text[declared.end() if declared else 0 :], separator, rows)
            readings.append((_entries(rows, form, names), separator))
        except _LineError as failure:
            # The separator that divides the most lines explains the failure best.
            divided = sum(len(cells) > 1 for _, cells in rows)
            failures.append((divided, failure.line, -len(failures), failure))
    if not readings:
        raise max(failures)[-1]
    return max(readings, key=lambda reading: names.matches(reading[0]))


def _split(text: str, separator: str, rows: list[tuple[int, list[str]]]) -> None:
    """Append the rows that hold anything, each with its first line, so a failure leaves some."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            while cells and not _trim(cells[-1]):
                cells.pop()
            if cells and not (len(cells) == 1 and cells[0].startswith("#")):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise _LineError(line, "a cell never ends; close its quotation mark") from None


def _entries(rows: list[tuple[int, list[str]]], form: _Format, names: _Names) -> list[_Entry]:
    headers = {line: found for line, cells in rows if (found := _header(cells, form))}
    start = min(headers, default=0)
    indents = (next(i for i, cell in enumerate(cells) if _trim(cell)) for _, cells in rows)
    indent = min(indents, default=0)
    file = indent + form.columns.index("file")
    columns = headers.get(start) or (file, 2 * indent + 1 - file, indent + 2)
    entries = []
    for line, cells in rows:
        if line in headers:
            columns = headers[line]
        elif line > start:
            entries.append(_entry(line, cells, columns, form, names))
        elif _is_data(line, cells, columns, form, names):
            raise _LineError(line, f"this data is above the header on line {start}; move it down")
    if not entries:
        raise _LineError(start or 1, f"the table is empty; add lines such as {form.example}")
    return entries


def _header(cells: list[str], form: _Format) -> tuple[int, int, int] | None:
    """The columns of the file and of the number, and how many there are."""
    words = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    file = [words.index(word) for word in _FILE_HEADINGS if word in words]
    number = [words.index(word) for word in form.headings if word in words]
    return (file[0], number[0], len(cells)) if file and number else None


def _is_data(
    line: int, cells: list[str], columns: tuple[int, int, int], form: _Format, names: _Names
) -> bool:
    try:
        entry = _entry(line, cells, columns, form, names)
    except _LineError:
        return False
    return names.known is None or form is _REQUESTS or entry.file in names.known


def _entry(
    line: int, cells: list[str], columns: tuple[int, int, int], form: _Format, names: _Names
) -> _Entry:
    *places, width = columns
    if len(cells) > width:
        raise _LineError(
            line,
            f"there are {len(cells)} cells where {width} are expected; put a name or a number "
            "that holds the separator in quotes",
        )
    file, number = (cells[place] if place < len(cells) else "" for place in places)
    number = unicodedata.normalize("NFKC", _trim(number)).removeprefix("'")
    if "\n" in file or "\r" in file:
        raise _LineError(line, "a name runs on to the next line; close its quotation mark")
    if not _trim(file) or not form.is_number(number):
        cause = f"{number[:40]!r} is not a {form.headings[0]}" if _trim(file) and number else ""
        raise _LineError(
            line,
            f"{cause or 'a cell is missing'}; write lines such as {form.example}, "
            f"under the header {','.join(form.columns)}",
        )
    return _Entry(line, names.resolve(line, file), number)


def _trim(cell: str) -> str:
    return _EDGES.sub("", cell)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(_trim(name).split()))


def _decimal_mark(number: str) -> str | None:
    """The decimal mark that this number proves, even by using the other for thousands."""
    digits = number.strip("+% ")
    marks: list[str] = re.findall("[.,]", digits)
    if not marks or _EITHER_WAY.fullmatch(digits):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,"[marks[-1] == "."]


def _number(number: str, mark: str | None = None) -> float:
    """NaN unless this is a number. `mark` is the decimal mark, where the number leaves it open."""
    mark = _decimal_mark(number) or mark or "."
    grouping, point = "[ '’" + ".,"[mark == "."] + "]", re.escape(mark)
    whole = rf"[0-9]+|[0-9]{{1,3}}(?:{grouping}[0-9]{{3}})+"
    form = rf"\+?((?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?) ?(%?)"
    match = re.fullmatch(form, number)
    if not match:
        return math.nan
    return float(re.sub(grouping, "", match[1]).replace(mark, ".")) / (100 if match[2] else 1)


_REQUESTS = _Format(
    ("user", "file"),
    ("user", "users", "userid", "usernumber"),
    lambda cell: _number(cell) >= 1 and _number(cell) % 1 == 0 and not _EITHER_WAY.fullmatch(cell),
    "1,movie.mp4",
)
_WEIGHTS = _Format(
    ("file", "weight"),
    ("weight", "weights", "popularity"),
    lambda cell: math.isfinite(_number(cell)),
    "movie.mp4,2.5",
)
