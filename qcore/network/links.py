"""From names and shares to numbered links."""

import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import topology
from qcore.network.fields import ROUNDING

Links = list[tuple[int, float]]
Indices = NDArray[np.intp]


class SparseLinks(NamedTuple):
    """Compressed rows: the links of station i are those from ``starts[i]`` to ``starts[i + 1]``."""

    starts: Indices
    stations: Indices
    """The station at the other end."""
    shares: Array

    def reversed(self) -> "SparseLinks":
        """The same links by their targets, each row in the order of its senders."""
        return SparseLinks(*topology.reversed_links(self))


def no_links(count: int) -> SparseLinks:
    return SparseLinks(np.zeros(count + 1, np.intp), np.zeros(0, np.intp), np.zeros(0))


def sparse_links(rows: Sequence[Links]) -> SparseLinks:
    starts, targets = topology.packed([[j for j, _ in row] for row in rows])
    return SparseLinks(starts, targets, np.array([p for row in rows for _, p in row], float))


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def unknown(name: str, names: Collection[str], kind: str = "station") -> str:
    """What an error says of a name that is not among these."""
    hint = check.suggestion(name, names) if names else f"declare it as [classes.{name}]"
    if _composed(name) in map(_composed, names):
        hint = "one looks the same, but encodes its accents differently; retype both"
    return f"there is no {kind} {name!r}; {hint}"


def numbered(shares: Mapping[str, float], index: Mapping[str, int]) -> tuple[Links, float]:
    """The links without zeros, and the share that they leave over."""
    if not shares:
        return [], 1.0
    total = math.fsum(shares.values())
    scale, rest = (total, 0.0) if total >= 1 - ROUNDING else (1.0, 1 - total)
    return [(index[name], p / scale) for name, p in shares.items() if p > 0], rest
