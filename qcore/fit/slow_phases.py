"""A bound on how slow a phase of a fitted law may be. Times have mean 1 here.

A queue's chain loses as many digits as its slowest phase has. Three moments of a very variable law
can ask for a phase of 1e16 means, which leaves none.
"""

import numpy as np

from qcore.processes import PhaseType

# The longest mean of a phase, and the multiple of the SCV that it may always have.
_LONGEST, _TIMES_SCV = 1e11, 2.0
_MOST_STEPS = 100


def without_slow_phases(law: PhaseType) -> PhaseType:
    """The law with its too slow phases shortened, and so much more likely that the SCV stays.

    Such phases are rare, and never lead to one another. The third moment gives way.
    """
    rates = -np.diag(law.T)
    hurry = np.maximum(1 / (rates * max(_LONGEST, _TIMES_SCV * law.scv)), 1)
    if (hurry == 1).all():
        return law
    moves, leaving = law.T + np.diag(rates), rates - law.exit_rates
    excess = 1.0
    for _ in range(_MOST_STEPS):
        # A phase adds its chance times its squared mean to the second moment.
        favour = np.where(hurry > 1, excess * hurry**2, 1.0)
        onward = moves * favour
        onward *= (leaving / np.maximum(onward.sum(axis=1), 1e-300))[:, None]
        T = (onward - np.diag(rates)) * hurry[:, None]
        result = PhaseType(law.alpha * favour / (law.alpha @ favour), T).with_mean(1.0)
        if abs(law.scv / result.scv - 1) < 1e-12:
            break
        excess *= law.scv / result.scv
    assert isinstance(result, PhaseType)
    return result
