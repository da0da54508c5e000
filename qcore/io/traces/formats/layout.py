"""Finding the delimiter, the header and the first record of a table, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from qcore.errors import ModelError
from qcore.io.traces.cells import UNIT, clean, form_of, is_missing, usual_form
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS
from qcore.io.traces.times import match_stamp

Row = list[str]
COMMENT = ("#", "//", "%", "```")
_VALUES = ("number", "date", "clock")
_UNITS = re.compile(rf"[(\[].*[)\]]|{UNIT}|units?|utc|-|", re.I)
_SPACED = re.compile(r'"[^"]*"|\[ +\d+\.\d+\]|[^ \t]+')
_FAILED_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])|[-+]?(?i:inf(inity)?)$")
_DIRECTIVE = re.compile(r"#\s?fields[:\t]\s*", re.I)
_RULER = re.compile(r" *-{2,}(?: +-+)+ *")
_DAY_OR_TIME = re.compile(r"\d\.\d\d?\.\d\d").fullmatch
_COMMA_IN_CLOCK = re.compile(r"\[?\d\d:\d\d:\d\d,(\d{3,9})[ \]]").match
_ROWS = 200


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT) and not _FAILED_VALUE.match(line)


def declared_names(line: str) -> Row | None:
    """The names in a line such as "#Fields: date time", which holds for the rows below it."""
    match = _DIRECTIVE.match(line)
    return line[match.end() :].split() if match else None


def records(lines: Sequence[str], delimiter: str | None) -> Iterator[tuple[int, Row]]:
    """Each record's fields, with the index of its first line. " " is any run of blanks."""
    if delimiter is None:
        yield from enumerate([line] for line in lines)
        return
    if delimiter == " ":
        yield from enumerate(map(_SPACED.findall, lines))
        return
    start = 0
    while start < len(lines):
        offset = start
        rest = (lines[i] + "\n" for i in range(offset, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                stop = offset + reader.line_num
                if stop > start + 1 and _are_separate(lines[start:stop], delimiter, len(row)):
                    raise csv.Error
                yield start, row
                start = stop
        except csv.Error:  # a stray quote spoils its own line only
            pattern = rf'(?:^|(?<=[{delimiter}])) *("[^"]*"[^{delimiter}]*|[^{delimiter}]*)'
            yield start, re.findall(pattern, lines[start])
            start += 1


def _are_separate(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether lines that quotes join into one record are more likely a record each."""
    whole = sum(line.count(delimiter) >= width - 1 for line in lines)
    return is_comment(lines[0]) or whole > 0.9 * len(lines)


def _usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda size: (widths[size], size))
    return width, widths[width] / len(rows)


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter, or None if each line is one value."""
    if hint := re.fullmatch(r"sep=([,;|\t])", clean(lines[0]) if lines else ""):
        return hint[1]
    body = [line for line in lines if line.strip() and not is_comment(line)][:_ROWS]
    data = [line for line in body if re.search(r"\d", line)] or body
    if not data:
        return None
    whole = [line for line in data if form_of(clean(line)) in _VALUES]
    if 2 * len(whole) > len(data) and not _are_pairs(whole, body):
        padded = Counter(line[0] for line in whole if line[0] == "\t")
        return "\t" if 2 * padded["\t"] > len(data) else None
    best, found = (0.0, 0.0), None
    fractions = [match[1] for line in data if (match := _COMMA_IN_CLOCK(line))]
    in_clocks = 2 * len(fractions) > len(data) and len(set(fractions)) > len(fractions) / 2
    for delimiter in "\t;| " if in_clocks else "\t;|, ":
        rows = [row for _, row in records(data, delimiter)]
        split = [row for row in rows if len(row) > 1]
        if 2 * len(split) < len(rows) or not split:
            continue
        has_values = sum(any(map(_is_value, row[:100])) for row in split)
        # Decimal commas and spaces occur inside fields, so the earlier delimiters get a lead.
        lead = {",": 0.0, " ": -0.5}.get(delimiter, 0.4)
        score = (float(2 * has_values > len(split)), _usual_width(split)[1] + lead)
        if score > best:
            best, found = score, delimiter
    return found


def _is_value(cell: str) -> bool:
    return form_of(clean(cell)) in _VALUES or bool(_DAY_OR_TIME(cell))


def _are_pairs(whole: Sequence[str], body: Sequence[str]) -> bool:
    """Whether lines such as 12,5 or 12 500 are several fields, though each reads as one value."""
    above = body[: body.index(whole[0])][-1:]
    dated = form_of(clean(whole[0])) != "number"
    for mark in "," if dated else ", ":
        parts = [line.strip().split(mark) for line in whole if '"' not in line]
        split = [part for part in parts if len(part) > 1]
        if 2 * len(split) <= len(whole):
            continue
        names = [len(row) for _, row in records(above, mark)]
        if names == [len(split[0])] or any(line.endswith(",") for line in body[1:]):
            return True
        padded = any(re.match(r"0\d", part[-1]) for part in split)
        if dated:  # only a fraction of a second has leading zeros, or a zone after it
            return not padded and split[0][-1].isdigit()
        if len(split) < len(parts) or not all(part[-1].isdigit() for part in split):
            return False
        below_one = {part[0] for part in split} == {"0"}
        return not (padded or below_one or names == [1])
    return False


class Layout:
    """``names`` and ``rows`` have ``width`` clean cells; ``start`` lines precede the first row."""

    def __init__(self, lines: Sequence[str], delimiter: str | None = None) -> None:
        # However long the opening comments are, records must be left to look at.
        opening = next((i for i, s in enumerate(lines) if s.strip() and not is_comment(s)), 0)
        lines = lines[: opening + SAMPLE_ROWS]
        ruler = next(filter(_RULER.fullmatch, lines[opening + 1 : opening + 6]), "")
        self.cuts = [] if delimiter else [dashes.start() for dashes in re.finditer("-+", ruler)]
        """Where the fields start, if a line of dashes shows that; some may then be blank."""
        self.delimiter = delimiter or (" " if ruler else find_delimiter(lines))
        numbered = [
            (index, [clean(cell) for cell in row])
            for index, row in self.records(lines)
            if not is_comment(lines[index]) and not (ruler and lines[index] == ruler)
        ]
        numbered = [(index, row) for index, row in numbered if any(row)]
        self.names: Row = []
        self.rows: list[Row] = []
        self.start, self.width, self.fields, self.titles, self.regularity = 0, 0, 0, 0, 0.0
        self.continued: list[int] = []
        """The fields that continue a timestamp, under the one name that the header gives it."""
        body = [row for _, row in numbered if any(map(_is_value, row))]
        if not body:
            return
        self.width, self.regularity = _usual_width(body)
        if self.width > MAX_COLUMNS:
            raise ModelError(
                f"it has {self.width:,} columns, and the limit is {MAX_COLUMNS:,}; "
                "write one value on each line"
            )
        filled = [self._padded(row) for row in body[:_ROWS]]
        self.forms = [usual_form([row[i] for row in filled]) for i in range(self.width)]
        first = self._first_record(numbered)
        spills = self._spills(filled[len(filled) // 2])
        above = [(i, self._named(row, lines[i], spills)) for i, row in numbered[:first]]
        header = self._header(above)
        self.rows = [row for _, row in numbered[first:]]
        self.start = numbered[first][0] if first < len(numbered) else len(lines)
        self.titles = first - (header is not None)
        self.names = self._aligned(header or self._commented_header(lines[: self.start], spills))
        self.continued = [i for i in spills if self.names[i - 1 : i] == self.names[i : i + 1] != []]
        self.fields = self.width
        self.width = max(self.width, min(len(self.names), MAX_COLUMNS))
        self.names = self._padded(self.names)
        self.rows = [self._padded(row) for row in self.rows]

    def records(self, lines: Sequence[str]) -> Iterator[tuple[int, Row]]:
        if not self.cuts:
            return records(lines, self.delimiter)
        spans = list(map(slice, [0, *self.cuts[1:]], [*self.cuts[1:], None]))
        return enumerate([line[span] for span in spans] for line in lines)

    def _spills(self, row: Row) -> list[int]:
        """The fields that hold the rest of a timestamp which the delimiter has cut."""
        spills: list[int] = []
        if self.delimiter not in (" ", ",") or self.cuts:
            return spills
        for start in range(min(len(row), _ROWS)):
            for stop in range(min(start + 6, len(row)), start + 1, -1):
                stamp = start not in spills and match_stamp(self.delimiter.join(row[start:stop]))
                if stamp and stamp["hour"]:
                    spills += range(start + 1, stop)
                    break
        return spills

    def _named(self, row: Row, line: str, spills: Sequence[int]) -> Row:
        """A heading with a name for each field, if it can be split or stretched to that."""
        if len(row) == 1 < self.width or (self.delimiter in (" ", "\t") and len(row) != self.width):
            for between in (r"\t+", r"\s{2,}|\t", r"\s+", ",", ";"):
                names = [clean(name) for name in re.split(between, line.strip())]
                if len(names) in (self.width, self.width - len(spills)):
                    row = names
                    break
        if spills and len(row) == self.width - len(spills):
            row = list(row)
            for index in spills:
                row.insert(index, row[index - 1])
        return row

    def _padded(self, row: Row) -> Row:
        return row[: self.width] + [""] * (self.width - len(row))

    def _role(self, row: Row) -> str:
        """A "heading" has words where a "record" has values; a "mixed" row has some of each."""
        index = row[0] == "" or (len(row) > 1 and form_of(row[0]) == "text" != self.forms[0])
        if index and row[1:] == [str(i) for i in range(len(row) - 1)]:
            return "heading"  # what pandas calls columns without names
        fits = [
            form_of(cell) == usual
            or bool(_FAILED_VALUE.match(cell) or (usual == "date" and match_stamp(cell)))
            for usual, cell in zip(self.forms, row, strict=False)
            if usual != "text" and not is_missing(cell)
        ]
        if not fits:
            title = not all(map(is_missing, row)) and len(list(filter(None, row))) == 1
            short = len(row) < self.width and all(form_of(cell) == "text" for cell in row)
            return "heading" if title or short else "record"
        return "record" if all(fits) else "mixed" if any(fits) else "heading"

    def _first_record(self, numbered: Sequence[tuple[int, Row]]) -> int:
        first, labelled = 0, False
        for position, (index, row) in enumerate(numbered[:_ROWS]):
            role = self._role(row)
            if role == "heading":
                # Rows such as "Samples,500" are no records if a blank line and a header follow.
                if labelled and index == numbered[position - 1][0] + 1:
                    break
                first, labelled = position + 1, False
            elif role == "mixed":
                named = sum(form_of(cell) == "text" for cell in row) > self.width / 2
                first = position + 1 if named and first == 0 == position else first
            elif form_of(row[0]) == "text" and len(list(filter(None, row))) <= 2:
                labelled = True
            else:
                break
        return first

    def _header(self, above: Sequence[tuple[int, Row]]) -> Row | None:
        wanted = sum(form != "text" for form in self.forms)
        rows = [
            row
            for _, row in above
            if len(row) >= self.width - 1 and len(list(filter(None, row))) >= max(wanted - 1, 1)
            if not row[0].startswith("sep=")
        ]
        named = [row for row in rows if not all(map(_UNITS.fullmatch, row))]
        if self.delimiter == " ":  # where a title or a name of two words would shift the others
            named = [row for row in named if len(row) <= self.width]
            return named[-1] if named else None
        return (named or rows)[-1] if rows else None

    def _commented_header(self, above: Sequence[str], spills: Sequence[int]) -> Row:
        """The names in a last comment such as "# time size", which NumPy and gnuplot write."""
        if declared := list(filter(None, map(declared_names, above))):
            return self._named(declared[-1], " ".join(declared[-1]), spills)
        for line in reversed(above):
            if is_comment(line):
                text = line.lstrip("#%/ ")
                row = [clean(cell) for cell in next(records([text], self.delimiter or " "))[1]]
                row = self._named(row, text, spills)
                return row if len(row) == self.width else []
        return []

    def _aligned(self, names: Row) -> Row:
        """R leaves the column of row numbers out of the header."""
        if len(names) == self.width - 1 and self.rows and self.rows[0][0] == "1":
            counted = all(row[0] == str(i) for i, row in enumerate(self.rows[:9], 1))
            if counted and self.forms[-1] != "text":
                return ["", *names]
        return names
