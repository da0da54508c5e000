"""Where the MAP that stands for a trace is not to be trusted."""

from qcore.processes import Process, Trace

# The fit is aimed at load 0.9; this leaves room for rounding.
_HIGHEST_LOAD = 0.91


def heavy_load_note(arrivals: Process | None, load: float) -> str | None:
    """A warning for an unlimited queue with this load, if the arrivals are a trace."""
    if not isinstance(arrivals, Trace) or load <= _HIGHEST_LOAD:
        return None
    return (
        f"the queue is unlimited and its load is {load:.3g}; above 0.9, the model of a trace can "
        "give a far longer queue than the trace itself, so compare with simulate"
    )
