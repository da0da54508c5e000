"""The logs of web servers, in the common and the combined format, and of HAProxy."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from qcore.io.traces.formats.layout import is_comment
from qcore.io.traces.formats.logs import WORDS, Key, Record, RecordLines, pairs_in
from qcore.io.traces.formats.stamp_search import line_starts, stamps_at
from qcore.io.traces.selection import Chunk, Selection
from qcore.io.traces.source import Source
from qcore.io.traces.times import Dates

_STAMP = r"\d\d?/[^\W\d]{3,4}\.?/\d{4}[: ][\d:.]{8,30}(?: [-+]\d\d:?\d\d)?"
_TIME = rf"\[(?P<time>{_STAMP}|(?<=\S \[)\d{{4}}-\d\d-\d\dT[^\] ]{{8,30}})\]"
_FIND_TIME = re.compile(_TIME).search
# Old servers did not escape quotes in the request, so it ends at the first status after a quote.
_FIND_ENTRY = re.compile(
    _TIME + r' +"(?P<request>.{0,10000}?)(?<!\\)" (?P<status>\d{3}|-) (?P<bytes>\d+|-)'
).search
_COMBINED = re.compile(r' "((?:[^"\\]+|\\.)*+)" "((?:[^"\\]+|\\.)*+)"').match
_FIND_SIZES = re.compile(rb'\n[^#\n"][^"\n]*+(?<=\] )"[^"\\\n]*+" \d{3} (\d{1,15}(?!\d)|-)').findall
_BASICS = ("time", "status", "bytes")
_FIND_PROXIED = re.compile(
    rf"\[(?P<time>{_STAMP})\] (?P<frontend>\S+) (?P<backend>[^\s/]+)/(?P<server>\S+) "
    r"(?P<timers>(?:-?\d+/){2,4}\+?\d+) (?:(?P<status>-?\d+) (?=\+?\d))?\+?(?P<bytes>\d+) "
).search
_TIMERS = {3: ("Tw", "Tc", "Tt"), 5: ("TR", "Tw", "Tc", "Tr", "Ta")}


def _mostly(find: Callable[[str], object], lines: Sequence[str]) -> bool:
    filled = [line for line in lines[:50] if line.strip() and not is_comment(line)]
    return 2 * sum(bool(find(line)) for line in filled) > len(filled)


def is_access_log(lines: Sequence[str]) -> bool:
    return _mostly(_FIND_ENTRY, lines)


def is_haproxy_log(lines: Sequence[str]) -> bool:
    return _mostly(_FIND_PROXIED, lines)


def _request(text: str) -> dict[Key, str]:
    method, _, rest = text.partition(" ")
    return {"method": method, "path": rest.rpartition(" HTTP/")[0] or rest}


def _basics_of(entry: re.Match[str]) -> dict[Key, str]:
    time, status, size = entry.group(*_BASICS)
    return {"time": time, "status": status, "bytes": "0" if size == "-" else size}  # Apache's 0


def _basics(line: str) -> Record | None:
    entry = _FIND_ENTRY(line)
    return entry and _basics_of(entry)


def _time_alone(line: str) -> Record | None:
    match = _FIND_TIME(line)
    return match and {"time": match["time"]}


class AccessLog(RecordLines):
    """What a server adds to the format is named by its key=, or else extra1, extra2 and so on."""

    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source, lines, _BASICS)
        self.fields[0].preferred = True

    def record(self, line: str) -> Record | None:
        entry = _FIND_ENTRY(line)
        if not entry:
            return None
        record = _basics_of(entry)
        record["host"] = line.partition(" ")[0]
        record |= _request(entry["request"])
        if combined := _COMBINED(line, entry.end()):
            record["referer"], record["agent"] = combined.groups()
        if rest := line[(combined or entry).end() :]:
            for number, word in enumerate(WORDS(rest), 1):
                for key, value in (pairs_in(word) or {f"extra{number}": word}).items():
                    record.setdefault(key, value)
        return record

    def reader(self, keys: Sequence[Key]) -> Callable[[str], Record | None]:
        return (
            _time_alone if keys == ["time"] else _basics if {*keys} <= {*_BASICS} else self.record
        )

    def is_quick(self, selection: Selection) -> bool:
        alone = len(selection.columns) == 1 == len(selection.fields) and not selection.conditions
        return alone and self.keys[selection.fields[0]] in ("time", "bytes")

    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        if self.wants_time_alone(selection):
            return self._times(block, selection)
        sizes = _FIND_SIZES(b"\n" + block)
        if len(sizes) != lines or selection.columns[0].dtype != np.float64:
            return None
        return [[np.array([0 if size == b"-" else int(size) for size in sizes], np.float64)]]

    @staticmethod
    def _times(block: bytes, selection: Selection) -> list[Chunk] | None:
        """The time is in the first brackets of each line."""
        parse, letters = selection.columns[0].parse, np.frombuffer(block, np.uint8)
        starts, brackets = line_starts(letters), np.flatnonzero(letters == ord("["))
        firsts = brackets.searchsorted(starts)
        if np.diff(firsts, append=len(brackets)).min() == 0 or ord("#") in letters[starts]:
            return None
        match = _FIND_TIME(block[: block.find(b"\n")].decode("latin-1"))
        if not match or not isinstance(parse, Dates):
            return None
        values = stamps_at(letters, brackets[firsts] + 1, match["time"], parse)
        return None if values is None else [[values]]


class HaproxyLog(RecordLines):
    """The time is when the request came. That of syslog, before it, is when it was answered."""

    stray = "without a request"

    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source, lines, _BASICS)
        self.fields[0].preferred = True

    def record(self, line: str) -> Record | None:
        entry = _FIND_PROXIED(line)
        if not entry:
            return None
        record: dict[Key, str] = dict(entry.groupdict("").items())
        timers = record.pop("timers").split("/")
        for name, value in zip(_TIMERS.get(len(timers), ()), timers, strict=False):
            record[name] = "" if value == "-1" else value.lstrip("+")  # -1: it never got there
        request = line.rstrip().removesuffix('"').rpartition('"')
        return record | _request(request[2]) if request[1] else record
