"""Finding a format's columns in a table.

A table is read under every encoding and separator that its bytes allow. If the readings that make
sense disagree, and the catalogue's names do not decide between them, the table is refused.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from codedcache.errors import UsageError
from codedcache_cli.tables.text import LineError, decodings, plain, split_rows, trim

_SEPARATORS = "\t;|,"
"""The least likely to occur within a cell come first."""


@dataclass(frozen=True)
class Column:
    name: str
    other_headings: tuple[str, ...]
    """What else it may be called, in lower case and with only letters and digits."""
    holds: str = "a name"
    accepts: Callable[[str], bool] = bool
    optional: bool = False


FILE = Column("file", ("files", "filename", "name", "slot"))


@dataclass(frozen=True)
class Format:
    columns: tuple[Column, ...]
    """In their order where there is no header. One of them is FILE."""
    example: str
    resembles_titles: bool = False
    """Whether a title such as "Weights, 2024" could pass for a line of data."""


class Entry(NamedTuple):
    """One line of data."""

    line: int
    file: str
    cells: dict[str, str]
    """The other cells, by their column's name. An optional one that is absent is empty."""


class _Layout(NamedTuple):
    """Where each column is in a line, and how many cells a line may have."""

    places: dict[Column, int]
    width: int


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn a fault in a line into an error that names the file and the line."""
    try:
        yield
    except LineError as error:
        raise UsageError(f"{path}, line {error.line}: {error}.") from None


def read_table(path: Path, form: Format, known: Collection[str] | None) -> tuple[list[Entry], str]:
    """The entries and the separator. `known` has the catalogue's names, if there is one."""
    names, readings, failures = _Names(known), [], []
    with naming(path):
        for text in decodings(path):
            try:
                readings.append(_parse(text, form, names))
            except LineError as failure:
                failures.append(failure)
        if not readings:
            raise failures[0]
        most = max(names.matches(entries) for entries, _ in readings)
        best, *others = (reading for reading in readings if names.matches(reading[0]) == most)
        for other, _ in others:
            for ours, theirs in zip(best[0], other, strict=False):
                _check_alike(ours, theirs)
    return best


def _check_alike(ours: Entry, theirs: Entry) -> None:
    pairs = zip(ours.cells.values(), theirs.cells.values(), strict=True)
    for one, other in [(ours.file, theirs.file), *pairs]:
        if one != other:
            raise LineError(
                ours.line,
                f"the text is not UTF-8, so the name could be {one!r} or {other!r}; "
                "save the file as CSV UTF-8",
            )


class _Names:
    """Matches a cell to the catalogue, overlooking stray spaces and how accents are composed."""

    def __init__(self, known: Collection[str] | None) -> None:
        self.known = None if known is None else set(known)
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in sorted(known or ()):
            self._alike[plain(name)].append(name)

    def resolve(self, line: int, cell: str) -> str:
        if cell in (self.known or ()):
            return cell
        key = plain(cell)
        alike = self._alike.get(key) or self._alike.get(key.removeprefix("'"), [])
        if len(alike) > 1:
            either = " or ".join(map(ascii, alike))
            raise LineError(line, f"{cell!r} could be {either}; write it exactly, in quotes")
        return alike[0] if alike else trim(cell)

    def matches(self, entries: Sequence[Entry]) -> int:
        return sum(entry.file in (self.known or ()) for entry in entries)


def _parse(text: str, form: Format, names: _Names) -> tuple[list[Entry], str]:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    declared = re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text, re.IGNORECASE)
    separators = declared[1] if declared else [s for s in _SEPARATORS if s in text] or ","
    readings = []
    failures: list[tuple[int, int, int, LineError]] = []
    for separator in separators:
        rows: list[tuple[int, list[str]]] = []
        try:
            split_rows(text[declared.end() if declared else 0 :], separator, rows)
            readings.append((_entries(rows, form, names), separator))
        except LineError as failure:
            # The separator that divides the most lines explains the failure best.
            divided = sum(len(cells) > 1 for _, cells in rows)
            failures.append((divided, failure.line, -len(failures), failure))
    if not readings:
        raise max(failures)[-1]
    return max(readings, key=lambda reading: names.matches(reading[0]))


def _entries(rows: list[tuple[int, list[str]]], form: Format, names: _Names) -> list[Entry]:
    headers = {line: found for line, cells in rows if (found := _header(cells, form))}
    start = min(headers, default=0)
    indents = (next(i for i, cell in enumerate(cells) if trim(cell)) for _, cells in rows)
    indent = min(indents, default=0)
    in_order = {column: place for place, column in enumerate(form.columns, indent)}
    layout = headers.get(start) or _Layout(in_order, indent + len(in_order))
    entries = []
    for line, cells in rows:
        if line in headers:
            layout = headers[line]
        elif line > start:
            entries.append(_entry(line, cells, layout, form, names))
        elif _is_data(line, cells, layout, form, names):
            raise LineError(line, f"this data is above the header on line {start}; move it down")
    if not entries:
        raise LineError(start or 1, f"the table is empty; add lines such as {form.example}")
    return entries


def _header(cells: list[str], form: Format) -> _Layout | None:
    words = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    places = {}
    for column in form.columns:
        if found := [word for word in (column.name, *column.other_headings) if word in words]:
            places[column] = words.index(found[0])
        elif not column.optional:
            return None
    return _Layout(places, len(cells))


def _is_data(line: int, cells: list[str], layout: _Layout, form: Format, names: _Names) -> bool:
    try:
        entry = _entry(line, cells, layout, form, names)
    except LineError:
        return False
    return names.known is None or not form.resembles_titles or entry.file in names.known


def _entry(line: int, cells: list[str], layout: _Layout, form: Format, names: _Names) -> Entry:
    if len(cells) > layout.width:
        raise LineError(
            line,
            f"there are {len(cells)} cells where {layout.width} are expected; put a name or a "
            "number that holds the separator in quotes",
        )
    found = {column: cells[at] for column, at in layout.places.items() if at < len(cells)}
    file = found.get(FILE, "")
    others = {
        column: unicodedata.normalize("NFKC", trim(found.get(column, ""))).removeprefix("'")
        for column in form.columns
        if column is not FILE
    }
    if any("\n" in cell or "\r" in cell for cell in (file, *others.values())):
        raise LineError(line, "a name runs on to the next line; close its quotation mark")
    faults = [
        f"{cell[:40]!r} is not {column.holds}"
        for column, cell in others.items()
        if cell and not column.accepts(cell)
    ]
    if not trim(file) or not all(cell or column.optional for column, cell in others.items()):
        faults = ["a cell is missing"]
    if faults:
        header = ",".join(column.name for column in form.columns)
        raise LineError(
            line, f"{faults[0]}; write lines such as {form.example}, under the header {header}"
        )
    return Entry(line, names.resolve(line, file), {c.name: cell for c, cell in others.items()})
