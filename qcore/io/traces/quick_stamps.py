"""Many timestamps of one width at once: the clocks by arithmetic, and each day by one parse."""

import numpy as np

from qcore.io.traces.columns import Values
from qcore.io.traces.times import DAY, NANOSECONDS, Dates, match_stamp

_UNITS = {"hour": 3600, "minute": 60, "second": 1}


def _digit_values(text: str) -> dict[int, int] | None:
    """What a 1 is worth at each place of the clock in this timestamp, in nanoseconds."""
    match = match_stamp(text)
    if not (match and text.isascii() and match.string == text and match["hour"]):
        return None
    if match["region"] or match["mark"] == ":":
        return None
    worth: dict[int, int] = {}
    for group, seconds in _UNITS.items():
        # An hour before AM or PM is left to the parser, with the day.
        if match[group] and not (group == "hour" and match["half"]):
            places = reversed(range(*match.span(group)))
            worth |= {place: seconds * NANOSECONDS * 10**i for i, place in enumerate(places)}
    fraction = enumerate(range(*match.span("fraction")), 1)
    return worth | {place: NANOSECONDS // 10**i for i, place in fraction}


def stamps_of_one_width(letters: Values, parse: Dates) -> Values | None:
    """The timestamp in each row of bytes; None unless all are laid out like the first."""
    worth = _digit_values(letters[0].tobytes().decode("latin-1"))
    if worth is None:
        return None
    places = list(worth)
    digits = np.ascontiguousarray(letters[:, places].T) - ord("0")
    tens = [5 if value in (600 * NANOSECONDS, 10 * NANOSECONDS) else 9 for value in worth.values()]
    if (digits.max(axis=1) > tens).any():
        return None
    clocks = np.zeros(len(letters), np.int64)
    for row, value in zip(digits, worth.values(), strict=True):
        clocks += np.multiply(row, value, dtype=np.int64)
    if clocks.max() >= DAY * NANOSECONDS:
        return None
    blanked = letters.copy()
    blanked[:, places] = ord("0")
    days = blanked.view(f"S{letters.shape[1]}").ravel()
    runs = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    distinct, which = np.unique(days[runs], return_inverse=True)
    texts = [day.decode("latin-1") for day in distinct]
    if any(_digit_values(text) != worth for text in texts):
        return None
    starts = [parse(text) for text in texts]
    if None in starts:
        return None
    return np.repeat(np.array(starts)[which], np.diff(runs, append=len(days))) + clocks
