"""The names of months and of time zones."""

from functools import lru_cache

# English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "january januar jänner janvier enero gennaio januari janeiro",
    "february februar février fevrier febrero febbraio februari fevereiro",
    "march märz maerz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_ZONES_BY_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "cst mdt",
    -5: "est cdt",
    -4: "edt ast",
    -3.5: "nst",
    -3: "adt brt",
    -2.5: "ndt",
    0: "z ut utc gmt wet",
    1: "cet mez met bst west",
    2: "cest mesz mest eet sast",
    3: "eest msk idt",
    8: "awst hkt sgt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
ZONE_SECONDS = {
    name: int(hours * 3600) for hours, names in _ZONES_BY_HOURS.items() for name in names.split()
}
# India, Ireland and Israel all have an IST. Gaps need no offset while it is the only zone.
AMBIGUOUS_ZONES = ("ist",)

_STARTS = sorted({name[:3] for names in _MONTHS for name in names.split()})
MONTH = rf"(?:{'|'.join(_STARTS)})[^\W\d_]{{0,7}}\.?"
ZONE_NAME = "|".join(sorted([*ZONE_SECONDS, *AMBIGUOUS_ZONES], key=len, reverse=True))


@lru_cache(maxsize=256)
def month_number(word: str) -> int | None:
    """The month whose name starts with this word of three letters or more, if only one does."""
    word = word.lower().rstrip(".")
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 and len(word) >= 3 else None
