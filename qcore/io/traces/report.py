"""The rows that were skipped, and the other remarks on a reading."""

from collections import Counter
from dataclasses import dataclass, field

from qcore.errors import ModelError

# Why rows are skipped, as the notes say it.
BLANK, COMMENTED = "left blank", "of comment"
MISSING, UNREADABLE = "with a missing value", "with an unreadable value"


@dataclass(eq=False)
class Report:
    """What happened while a column was read."""

    skipped: Counter[str] = field(default_factory=Counter)
    first: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    negative: str | None = None
    """The place and value of the first negative number."""
    excluded: int = 0
    """The number of rows that ``where`` left out."""

    def skip(self, reason: str, place: str | None = None, count: int = 1) -> None:
        if count:
            self.skipped[reason] += count
            if place:
                self.first.setdefault(reason, place)

    def remark(self, text: str) -> None:
        if text not in self.remarks:
            self.remarks.append(text)

    def absorb(self, other: "Report", file: str | None) -> None:
        """Add the report on one file, which is named if there are several."""
        lead = f"{file}, " if file else ""
        for reason, count in other.skipped.items():
            self.skip(reason, other.first.get(reason) and lead + other.first[reason], count)
        for text in other.remarks:
            self.remark(text)
        self.negative = self.negative or (other.negative and lead + other.negative)
        self.excluded += other.excluded

    def check_readable(self, read: int) -> None:
        """A few bad rows are dirt; many mean that the file was misunderstood."""
        bad = self.skipped[UNREADABLE]
        if bad > max(read // 10, 3) or bad > read:
            raise ModelError(
                f"{bad:,} of {bad + read:,} values are unreadable, "
                f"the first at {self.first[UNREADABLE]}"
            )

    def notes(self) -> list[str]:
        notes = []
        for reason, count in self.skipped.items():
            rows = "1 row" if count == 1 else f"{count:,} rows"
            lead = "at" if count == 1 else "the first at"
            place = f" ({lead} {self.first[reason]})" if reason in self.first else ""
            notes.append(f"skipped {rows} {reason}{place}")
        return notes + self.remarks
