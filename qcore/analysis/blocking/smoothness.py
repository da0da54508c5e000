"""Laws too smooth for the chains. They are solved as two more variable ones, and extrapolated."""

import math
import statistics

from qcore.analysis.blocking.laws import MOST_PHASES
from qcore.analysis.blocking.nodes import Node
from qcore.analysis.blocking.profiles import Profile

# Such laws get the least SCV that fits, and then this multiple of it.
SPREAD = 2.0
# That is spared if they are all this close to the least SCV.
_SHARP_ENOUGH = 0.9


def needs_extrapolation(nodes: list[Node]) -> bool:
    return any(each < _SHARP_ENOUGH for node in nodes for each in node.sharpness)


def _step_to_true_laws(nodes: list[Node]) -> float:
    """How far beyond the least SCV the true ones lie, in steps from its multiple: equation (11).

    Without buffers or other noise, delays grow as the root of the SCV, and with them in step with
    it. The passage between the two was fitted to simulated lines of constant machines.
    """
    smooth = [node for node in nodes if node.sharpness]
    sharpness = statistics.fmean(each for node in smooth for each in node.sharpness)
    room = statistics.median((node.capacity or math.inf) - node.servers for node in smooth)
    noise = statistics.fmean(node.scv for node in nodes) * MOST_PHASES
    power = 1 - 0.5 / (1 + room / 1.5) / (1 + noise)
    return (1 - sharpness**power) / (SPREAD**power - 1)


def extrapolate(nodes: list[Node], fine: list[Profile], coarse: list[Profile]) -> None:
    """Moves the fine figures on, away from the coarse ones, to those of the true laws."""
    step = _step_to_true_laws(nodes)

    def moved(value: float, other: float) -> float:
        change = step * (value - other) / value if value else 0.0
        # What falls by more than half goes on to fall geometrically, and so stays positive.
        return value * (1 + change if change > -0.5 else math.exp(max(2 * change + 1, -30)) / 2)

    for profile, other in zip(fine, coarse, strict=True):
        profile.moved = True
        profile.flow = 1 / moved(1 / profile.flow, 1 / other.flow)
        if profile.serving and other.serving:
            profile.serving = 1 / moved(1 / profile.serving, 1 / other.serving)
        profile.blocked = moved(profile.blocked, other.blocked)
        profile.waiting = moved(profile.waiting, other.waiting)
        for key, loss in profile.losses.items():
            profile.losses[key] = min(moved(loss, other.losses.get(key, loss)), (1 + loss) / 2)
