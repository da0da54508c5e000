"""What the plots share."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.report.tables import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

MARKERS = "os^DvP<X>*"
_LONGEST_LABEL, _LONGEST_LEGEND = 48, 14


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        return check.extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    expect(ax, check.extra("matplotlib.axes", "plot").Axes, "ax to be matplotlib axes")
    return ax


def expect(value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ModelError(f"expected {wanted}, not a {type(value).__name__}")


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A label that matplotlib will not read as mathematics."""
    label = printable(str(text))
    if len(label) > longest:
        label = f"{label[: longest // 2]}…{label[1 - longest // 2 :]}"
    return label.replace("$", r"\$")


def finish(ax: Axes, xlabel: str, ylabel: str, *, legend: bool = True) -> Axes:
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    # A legend would skip a label that starts with an underscore, so the labels come afterwards.
    named = [each for each in ax.lines if not str(each.get_label()).startswith("_child")]
    named = [each for each in named if each.get_label() != "_nolegend_"]
    if legend and 0 < len(named) <= _LONGEST_LEGEND:
        above: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2}
        place = above if len(named) > 5 else {}
        box = ax.legend(named, ["x"] * len(named), frameon=False, fontsize="small", **place)
        for text, line in zip(box.get_texts(), named, strict=True):
            text.set_text(str(line.get_label()))
    return ax


def spans_decades(values: Iterable[float], decades: float = 2.5) -> bool:
    """Whether the values, zeros aside, call for a logarithmic scale."""
    given = np.array(list(values), dtype=float)
    positive = given[given > 0]
    return bool(len(positive) and not (given < 0).any() and np.ptp(np.log10(positive)) > decades)
