"""Reads the blocks of a QBD, and says what is wrong with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks
from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import qbd as kernel
from qcore.errors import ModelError

MAX_ORDER = 3000
MAX_ITERATIONS = 2**31 - 1

ROW_SUMS = {"continuous": 0.0, "discrete": 1.0}

Run = tuple[int, Any, Array, Any]
"""(repeat, down, local, up) for equal levels; the chain's ends have None for down or up."""


class Named(NamedTuple):
    name: str
    block: Array


class Part(NamedTuple):
    """A run whose blocks keep the names of the arguments they came from."""

    repeat: int
    down: Named | None
    local: Named
    up: Named | None


def row_sum_of(time: str) -> float:
    return ROW_SUMS[_checks.choice(time, "time", ROW_SUMS)]


def read_tol(tol: float | None, default: float) -> float:
    if tol is None:
        return default
    if _checks.positive(tol, "tol") >= 1:
        raise ModelError(f"tol must be below 1, not {tol:g}")
    return float(tol)


def read_max_iter(max_iter: int | None, default: int) -> int:
    return default if max_iter is None else _checks.count(max_iter, "max_iter", most=MAX_ITERATIONS)


def read_block(value: Any, name: str) -> Named:
    """A packed float64 copy. Whether it is finite is left to the kernel's check."""
    shape = getattr(value, "shape", ())
    if len(shape) == 2 and max(shape) > MAX_ORDER:
        raise ModelError(f"{name} has shape {shape}; the limit is {MAX_ORDER:,} states in a level")
    if type(value) is np.ndarray and value.dtype == np.float64 and len(shape) == 2:
        return Named(name, value.copy())
    block = _checks.array(value.toarray() if hasattr(value, "toarray") else value, name, ndim=2)
    return Named(name, block) if max(block.shape) <= MAX_ORDER else read_block(block, name)


def is_block_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 3 or (value.ndim == 1 and value.dtype == object)
    if not isinstance(value, list | tuple):
        return False
    if value and isinstance(value[0], list | tuple):
        return bool(value[0]) and hasattr(value[0][0], "__len__")
    return not value or getattr(value[0], "ndim", 0) == 2


def read_blocks(value: Any, name: str) -> list[Named]:
    """One block, or a list of them. A block that is listed twice is copied once."""
    if not is_block_list(value):
        return [read_block(value, name)]
    items = list(value)
    copies: dict[int, Array] = {}
    for i, item in enumerate(items):
        if id(item) not in copies:
            copies[id(item)] = read_block(item, f"{name}[{i}]").block
    return [Named(f"{name}[{i}]", copies[id(item)]) for i, item in enumerate(items)]


class Edge(NamedTuple):
    """Levels unlike the repeating ones, with the steps across each gap, lowest first."""

    down: list[Named]
    local: list[Named]
    up: list[Named]


def read_edge(prefix: str, given: tuple[Any, Any, Any], body: Part, row_sum: float) -> Edge:
    """The boundary or the top. By default it is one level, where steps outward stay inside."""
    assert body.down
    assert body.up
    down, local, up = given
    if local is None:
        outward = body.down if prefix == "boundary" else body.up
        if outward.block.shape != body.local.block.shape:
            explain_fault([body], row_sum, endless=True)
        name = f"{body.local.name} + {outward.name}"
        with np.errstate(all="ignore"):
            locals_ = [Named(name, body.local.block + outward.block)]
    else:
        locals_ = read_blocks(local, f"{prefix}_local")
    edge = Edge(
        [body.down] * len(locals_) if down is None else read_blocks(down, f"{prefix}_down"),
        locals_,
        [body.up] * len(locals_) if up is None else read_blocks(up, f"{prefix}_up"),
    )
    if not 0 < len(edge.local) == len(edge.down) == len(edge.up):
        raise ModelError(
            f"{prefix}_down, {prefix}_local and {prefix}_up need a block for each level, and at "
            f"least one; they have {len(edge.down)}, {len(edge.local)} and {len(edge.up)}"
        )
    return edge


def single_levels(
    down: Sequence[Named | None], local: Sequence[Named], up: Sequence[Named | None]
) -> list[Part]:
    return [Part(1, *blocks) for blocks in zip(down, local, up, strict=True)]


def runs_of(parts: Sequence[Part]) -> list[Run]:
    return [(n, down and down.block, local.block, up and up.block) for n, down, local, up in parts]


def explain_fault(parts: Sequence[Part], row_sum: float, *, endless: bool = False) -> None:
    """Raise for the first fault in the levels. If ``endless``, the last leads to its like."""
    for part in parts:
        _checks.square_matrix(part.local.block, part.local.name)
    orders = [len(part.local.block) for part in parts]
    for i, part in enumerate(parts):
        lower, upper = orders[max(i - 1, 0)], orders[min(i + 1, len(parts) - 1)]
        if endless and i == len(parts) - 1:
            lower = upper
        for named, columns in ((part.down, lower), (part.up, upper)):
            if named and named.block.shape != (orders[i], columns):
                raise ModelError(
                    f"{named.name} has shape {named.block.shape}, but leads from a level of "
                    f"{orders[i]} states to one of {columns}"
                )
    # A fault in the repeating blocks spreads to the defaults made from them.
    for part in sorted(parts, key=lambda part: " + " in part.local.name):
        _check_rows(part, row_sum)


def _check_rows(part: Part, row_sum: float) -> None:
    present = [named for named in (part.down, part.local, part.up) if named]
    diagonal = np.diag(part.local.block)
    for named in present:
        _checks.array(named.block, named.name)
    with np.errstate(all="ignore"):
        sums = np.sum([named.block.sum(axis=1) for named in present], axis=0)
    for named in present:
        negative = named.block < 0
        if named is part.local:
            np.fill_diagonal(negative, (diagonal < -kernel.ROW_TOLERANCE) & bool(row_sum))
        rule = "not be negative"
        if row_sum and abs(sums).max() < 1e-6:
            rule += " (for rates, pass time='continuous')"
        _checks.reject_entries(negative, named.block, named.name, rule)
    wrong = ~(abs(sums - row_sum) <= kernel.ROW_TOLERANCE * (row_sum or abs(diagonal)))
    if wrong.any():
        row = int(np.argmax(wrong))
        time = "discrete" if row_sum else "continuous"
        is_stochastic = not row_sum and abs(sums - 1).max() < 1e-6
        raise ModelError(
            f"row {row} of {' + '.join(named.name for named in present)} sums to "
            f"{sums[row]:.12g}; in {time} time it must sum to {row_sum:g}"
            + (" (for probabilities, pass time='discrete')" if is_stochastic else "")
        )


def checked_chain(parts: Sequence[Part], row_sum: float) -> tuple[kernel.Chain, list[Run]]:
    runs = runs_of(parts)
    chain = kernel.Chain(runs, row_sum)
    if not chain.valid:
        explain_fault(parts, row_sum)
        raise ModelError(f"the rows of the blocks must sum to {row_sum:g}")
    return chain, runs


def product(left: Array, right: Array) -> Array:
    """A matrix product that wakes no BLAS threads unless it is large enough to gain from them."""
    result = np.empty((len(left), right.shape[1]))
    dense.gemm(1, np.ascontiguousarray(left), np.ascontiguousarray(right), 0, result)
    return result
