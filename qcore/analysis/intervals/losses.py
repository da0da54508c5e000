"""How far off a station's loss may be."""

import math

# Simulation cannot calibrate losses below this one. Each further decade widens them by so many.
_CALIBRATED, _DECADES = 3e-4, 1.0


def loss_width(loss: float, doubt: float) -> float:
    """The half-width of the loss's logarithm, if the queue's scale has this ``doubt``.

    A loss is about e^(-θ K), so a relative error in θ is multiplied by the loss's logarithm.
    """
    if not 0 < loss < 1:
        return 0.0
    return doubt * (1 - loss) * (1 - math.log(loss) / 2)


def load_sensitivity(loss: float) -> float:
    """About how many times as fast as the load a loss changes, both as shares."""
    return (1 - loss) * (1 - math.log(loss)) if 0 < loss < 1 else 0.0


def small_loss_width(loss: float) -> float:
    """What is added to that for a small loss, unless the station's arrivals are known exactly."""
    return _DECADES * math.log(_CALIBRATED / loss) if 0 < loss < _CALIBRATED else 0.0
