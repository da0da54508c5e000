"""Which part of a date such as 03/04/24 is the day, the month and the year."""

from datetime import date

from qcore.errors import ModelError
from qcore.io.traces.calendar_names import month_number

Parts = tuple[str, str, str]
"""As written. The last is empty in a date without a year."""

EPOCH = date(1970, 1, 1).toordinal()
# Dates without a year are put in a leap year, so that 29 February exists.
NO_YEAR = 2000
_ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
# As in POSIX, the years 69 to 99 are those of the twentieth century.
_PIVOT = 69
# The day is the part that changes fastest: read as the year, it stretches a trace far more.
_MUCH_SHORTER = 5


def day_number(parts: Parts, order: str) -> int | None:
    """Days since 1970, if the parts make a date in this order."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (0, 2, 4) or len(day) > 2:
        return None
    try:
        full = int(year or NO_YEAR)
        if len(year) == 2:
            full += 1900 if full >= _PIVOT else 2000
        found = date(full, int(month) if month.isdigit() else month_number(month) or 0, int(day))
    except ValueError:
        return None
    # Nanoseconds in 64 bits span 292 years, and so must the gap between any two dates.
    return found.toordinal() - EPOCH if 1900 <= found.year < 2190 else None


class DateOrder:
    """Reads dates by its best guess so far, and keeps those that depend on the guess."""

    def __init__(self, order: str = "dmy") -> None:
        self.order = order
        self._settled = False
        self._dotted = False
        self._day_first: bool | None = None
        self._days: dict[Parts, int | None] = {}
        self._open: list[Parts] = []

    def __bool__(self) -> bool:
        """Whether any date has depended on the order."""
        return bool(self._open)

    def start_from(self, other: "DateOrder") -> None:
        """Take another's guess, while there is nothing else to go by."""
        if not self and other:
            self.order = other.order

    def day(self, parts: Parts, *, dotted: bool = False) -> int | None:
        if parts not in self._days:
            self._days[parts] = self._new_day(parts, dotted)
        return self._days[parts]

    def _new_day(self, parts: Parts, dotted: bool) -> int | None:
        days = {o: day for o in _ORDERS if (day := day_number(parts, o)) is not None}
        named = not (parts[0].isdigit() and parts[1].isdigit())
        if not days or len(parts[0]) == 4 or (named and len(parts[2]) != 2):
            return next(iter(days.values()), None)
        if self._settled:
            return days.get(self.order)
        if len(days) == 1 and len(parts[2]) == 4:
            if self._day_first not in (None, "dmy" in days):
                raise ModelError(
                    f"{'/'.join(parts)}: some dates start with the day and others do not"
                )
            self._day_first = "dmy" in days
        self._open.append(parts)
        self._dotted |= dotted
        return days.get(self.order, next(iter(days.values())))

    def _valid_days(self, order: str) -> list[int]:
        return [day for parts in self._open if (day := day_number(parts, order)) is not None]

    def likeliest(self) -> tuple[list[str], bool]:
        """The orders that fit best, and whether the trace's length had to decide."""
        days = {order: self._valid_days(order) for order in _ORDERS}
        spans = {order: max(each) - min(each) for order, each in days.items() if each}
        most = max(len(days["dmy"]), len(days["mdy"]))
        best = [order for order in ("dmy", "mdy") if len(days[order]) == most]
        if len(days["ymd"]) == len(self._open) > 0:
            if 2 * most <= len(self._open):
                return ["ymd"], False
            if _MUCH_SHORTER * spans["ymd"] < min(spans[order] for order in best):
                return ["ymd"], True
        if len(best) == 2 and len(self._open) > 1 and not self._open[0][2]:
            return [min(best, key=spans.__getitem__)], True
        return best[:1] if self._dotted or days["dmy"] == days["mdy"] else best, False

    def settle(self) -> tuple[bool, str | None]:
        """Fix the order. Returns whether dates read so far were read otherwise, and a note."""
        if not self._open:
            return False, None
        orders, guessed = self.likeliest()
        example = "/".join(filter(None, self._open[0]))
        if len(orders) > 1 and len(self._open) > 1:
            raise ModelError(
                f"the date {example} could start with the day or the month; "
                "write the dates as YYYY-MM-DD"
            )
        self.order = self.order if self.order in orders else orders[0]
        changed = any(self._days[parts] != day_number(parts, self.order) for parts in self._open)
        self._settled = True
        self._days.clear()
        note = f"took dates such as {example} as {_ORDERS[self.order]}: the shortest trace"
        return changed, note if guessed else None
