"""From moments, time-scale profiles or samples to a process."""

from qcore.fit.moment_matching import moments

__all__ = ["moments"]
