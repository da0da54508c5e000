"""The load that a station without a capacity can take."""

from qcore.errors import UnstableError

# Rounding must not make a load of exactly 1 look stable.
FULL_LOAD = 1 - 1e-12


def overload_error(name: str | None, load: float, bound: str = "") -> UnstableError:
    """``name`` is None for a lone queue, and ``bound`` words such as "at least "."""
    subject = "the queue" if name is None else f"station {name!r}"
    return UnstableError(
        f"{subject} is unstable: its load is {bound}{load:.6g}, and without a capacity it must be "
        "below 1; give it a capacity, more servers or faster service",
        name,
    )


def check_load(load: float) -> None:
    if load >= FULL_LOAD:
        raise overload_error(None, load)
