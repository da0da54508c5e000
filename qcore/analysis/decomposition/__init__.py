"""The driver that every decomposition shares, and what a method supplies to it."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Release 1.0 had the plug-in interface here. It needs modules that need ``wiring``."""
    if name not in ("Decomposition", "Stream", "Visit"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from qcore.analysis.decomposition import base

    return getattr(base, name)
