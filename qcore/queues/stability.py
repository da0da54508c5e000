"""The load that a station without a capacity can take."""

from qcore.errors import UnstableError

# Rounding must not make a load of exactly 1 look stable.
FULL_LOAD = 1 - 1e-12


def check_load(load: float) -> None:
    if load >= FULL_LOAD:
        raise UnstableError(
            f"the queue is unstable: its load is {load:.6g}, and without a capacity it must be "
            "below 1; give it a capacity, more servers or faster service"
        )
