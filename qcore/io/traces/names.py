"""What the name of a column says about it, and the column that a name means."""

import re
from collections.abc import Sequence

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.cells import clean
from qcore.io.traces.columns import Column

_GAP = re.compile(r"\b(gaps?|iats?|inter ?(arrivals?|event)|intervals?|deltas?|dt|diff|since)\b")
_SIZE = re.compile(
    r"\b(sizes?|bytes|len(gth)?|durations?|latency|service|response|delay|wait(ing)?|tokens"
    r"|runtime|elapsed|taken|took|talk|hold|handl(e|ing)|cpu|\w*dauer|dur[ée]e|duraci[oó]n)\b"
)
_STAMP = re.compile(
    r"\b(time ?stamps?|ts|epoch|date ?(time)?|unix ?(time)?|created|at|datum|zeitstempel|fecha)\b"
)
_TIME = re.compile(
    r"\b(times?|t|arrivals?|arrived|submit(ted)?|start(ed)?|clock|when|(uhr)?zeit|heure|hora)\b"
)
_END = re.compile(r"\b(end(ed|e|time)?|finish(ed)?|stop(ped)?|complet(ed|ion)|closed|done|fin)\b")


def named_kind(column: Column) -> str | None:
    """What the name suggests: "gaps", "sizes", "timestamps", the vaguer "time", or None."""
    words = column.words
    if re.search(r"\bsince (the )?(start|epoch|boot|midnight|reference|first)", words):
        return "time"
    tests = {"gaps": _GAP, "timestamps": _STAMP, "sizes": _SIZE, "time": _TIME}
    return next((kind for kind, pattern in tests.items() if pattern.search(words)), None)


def names_an_end(column: Column) -> bool:
    return bool(_END.search(column.words))


def listing(columns: Sequence[Column]) -> str:
    entries = [
        " ".join(filter(None, (str(c.number), c.name and check.show(c.name))))
        + (f" (such as {c.example[:40]})" if c.example else "")
        for c in columns[:20]
    ]
    return ", ".join(entries) + (", …" if len(columns) > 20 else "")


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def find_column(columns: Sequence[Column], wanted: str | int) -> Column:
    """The column with this name, in any spelling, or this number, or this end of a dotted name."""
    found: list[Column] = []
    if isinstance(wanted, str):
        for spelling in (str, str.casefold, _bare):
            key = spelling(clean(wanted))
            found = found or [column for column in columns if key and spelling(column.name) == key]
    if not found:
        found = [column for column in columns if str(column.number) == str(wanted).strip()]
    if not found and isinstance(wanted, str):
        found = [c for c in columns if c.name.casefold().endswith("." + wanted.casefold())]
        depth = min((column.name.count(".") for column in found), default=0)
        found = [column for column in found if column.name.count(".") == depth]
    if not found:
        raise ModelError(f"there is no column {check.show(wanted)}; it has {listing(columns)}")
    found = [column for column in found if not column.repeats] or found[:1]
    if len(found) > 1:
        raise ModelError(f"several columns have that name; give a number: {listing(found)}")
    return found[0]


def find_values(columns: Sequence[Column], wanted: str | int) -> Column:
    """The same, for a column that must hold numbers or times."""
    column = find_column(columns, wanted)
    if column.form == "text":
        holds = f"text, such as {check.show(column.example)}" if column.example else "no values"
        raise ModelError(f"{column.label} holds {holds}; numbers or times are needed")
    return column
