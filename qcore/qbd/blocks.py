"""Reads the blocks of a QBD, and says what is wrong with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks
from qcore._checks import Array
from qcore._kernels import dense
from qcore._kernels import qbd as kernel
from qcore.errors import ModelError

MAX_ORDER = 3000
MAX_ITERATIONS = 2**31 - 1

ROW_SUMS = {"continuous": 0.0, "discrete": 1.0}
_DOUBLE = np.dtype(np.float64)

Run = tuple[int, Any, Array, Any]
"""(repeat, down, local, up) for equal levels; the chain's ends have None for down or up."""

Body = tuple[Array, Array, Array]
"""(down, local, up) of the levels that repeat."""

Edge = tuple[list[Array], list[Array], list[Array]]
"""(down, local, up) for levels unlike the repeating ones, and for the gaps toward those."""


def row_sum_of(time: str) -> float:
    return ROW_SUMS[_checks.choice(time, "time", ROW_SUMS)]


def read_tol(tol: float | None, default: float) -> float:
    if tol is None:
        return default
    if _checks.positive(tol, "tol") >= 1:
        raise ModelError(f"tol must be below 1, not {tol}")
    return float(tol)


def read_max_iter(max_iter: int | None, default: int) -> int:
    return default if max_iter is None else _checks.count(max_iter, "max_iter", most=MAX_ITERATIONS)


def is_block_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 3 or (value.ndim == 1 and value.dtype == object)
    if not isinstance(value, list | tuple):
        return False
    if value and isinstance(value[0], list | tuple):
        return bool(value[0]) and hasattr(value[0][0], "__len__")
    return not value or getattr(value[0], "ndim", 0) == 2


def single_levels(down: Sequence[Any], local: Sequence[Array], up: Sequence[Any]) -> list[Run]:
    return [(1, down[n], block, up[n]) for n, block in enumerate(local)]


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 1 and max(shape) > MAX_ORDER:
        raise ModelError(f"{name} has shape {shape}; the limit is {MAX_ORDER:,} states a level")


def _are_equal(one: Array, other: Array) -> bool:
    return one is other or (one.shape == other.shape and one.tobytes() == other.tobytes())


def _clear_rounding(runs: Sequence[Run]) -> None:
    """Zeroes rates that are negative by rounding, as exit rates taken from row sums can be."""
    for run in runs:
        floor = -kernel.ROW_ROUNDING * abs(run[2]).max(initial=0)
        for block in run[1:]:
            if block is not None and block.flags.writeable and np.isfinite(floor):
                rounded = (block < 0) & (block >= floor)
                if block is run[2]:
                    np.fill_diagonal(rounded, False)
                block[rounded] = 0


class Reader:
    """Copies blocks, and remembers their names in case the kernel finds a fault in them."""

    def __init__(self, time: str) -> None:
        self.row_sum = row_sum_of(time)
        self._names: dict[int, str] = {}

    def block(self, value: Any, name: str) -> Array:
        if type(value) is np.ndarray and value.dtype is _DOUBLE and value.ndim == 2:
            if value.size > MAX_ORDER:
                _check_shape(value.shape, name)
            return self.named(value.copy(), name)
        _check_shape(getattr(value, "shape", ()), name)
        copy = _checks.array(value.toarray() if hasattr(value, "toarray") else value, name, ndim=2)
        _check_shape(copy.shape, name)
        return self.named(copy, name)

    def named(self, block: Array, name: str) -> Array:
        self._names[id(block)] = name
        return block

    def blocks(self, value: Any, name: str) -> list[Array]:
        """One block, or a list of them, in which equal neighbours are one object."""
        if not is_block_list(value):
            return [self.block(value, name)]
        copies: list[Array] = []
        previous = None
        for i, item in enumerate(value):
            copy = copies[-1] if copies and item is previous else self.block(item, f"{name}[{i}]")
            copies.append(copies[-1] if copies and _are_equal(copy, copies[-1]) else copy)
            previous = item
        return copies

    def body(self, down: Any, local: Any, up: Any) -> Body:
        body = self.block(down, "down"), self.block(local, "local"), self.block(up, "up")
        if not kernel.is_level(*body, self.row_sum):
            _clear_rounding([(1, *body)])
            if not kernel.is_level(*body, self.row_sum):
                raise self._fault([(1, *body)])
        return body

    def edge(self, side: str, given: tuple[Any, Any, Any], body: Body) -> Edge:
        """The boundary or the top. By default it is one level, where steps outward stay inside."""
        down, local, up = given
        if local is None:
            outward, stay, inward = body if side == "boundary" else body[::-1]
            name = f"(local + {self._names[id(outward)]})"
            stays = [self.named(kernel.reflect(outward, stay, inward, self.row_sum), name)]
        else:
            stays = self.blocks(local, side + "_local")
        falls = [body[0]] * len(stays) if down is None else self.blocks(down, side + "_down")
        rises = [body[2]] * len(stays) if up is None else self.blocks(up, side + "_up")
        if not 0 < len(stays) == len(falls) == len(rises):
            raise ModelError(
                f"{side}_down, {side}_local and {side}_up need a block for each level, and at "
                f"least one; they have {len(falls)}, {len(stays)} and {len(rises)}"
            )
        return falls, stays, rises

    def chain(self, runs: Sequence[Run]) -> kernel.Chain:
        chain = kernel.Chain(runs, self.row_sum)
        if not chain.valid:
            _clear_rounding(runs)
            if not (chain := kernel.Chain(runs, self.row_sum)).valid:
                raise self._fault(runs)
        return chain

    def check_head(self, head: Sequence[Run], body: Body) -> None:
        """Checks the levels of an infinite chain, up to the first that repeats."""
        self.chain([*head, (1, body[0], self.edge("top", (None, None, None), body)[1][0], None)])

    def _fault(self, runs: Sequence[Run]) -> ModelError:
        """Raises the first fault in the runs. A step past either end leads to that end's like."""
        orders = [len(_checks.square_matrix(run[2], self._names[id(run[2])])) for run in runs]
        for i, (_, down, _, up) in enumerate(runs):
            lower, upper = orders[max(i - 1, 0)], orders[min(i + 1, len(runs) - 1)]
            for block, columns in ((down, lower), (up, upper)):
                if block is not None and block.shape != (orders[i], columns):
                    raise ModelError(
                        f"{self._names[id(block)]} has shape {block.shape}, but leads from a "
                        f"level of {orders[i]} states to one of {columns}"
                    )
        slack = kernel.ROW_ROUNDING * max(abs(np.diag(run[2])).max() for run in runs)
        for run in runs:
            self._check_rows(run, slack)
        return ModelError(f"the rows of the blocks must sum to {self.row_sum:g}")

    def _check_rows(self, run: Run, slack: float) -> None:
        present = [(self._names[id(block)], block) for block in run[1:] if block is not None]
        diagonal, row_sum = np.diag(run[2]), self.row_sum
        with np.errstate(all="ignore"):
            sums = np.sum([_checks.array(block, name).sum(axis=1) for name, block in present], 0)
        for name, block in present:
            negative = block < 0
            if block is run[2]:
                np.fill_diagonal(negative, (diagonal < -kernel.ROW_TOLERANCE) & bool(row_sum))
            are_rates = row_sum and abs(sums).max() < 1e-6
            hint = " (for rates, pass time='continuous')" if are_rates else ""
            _checks.reject_entries(negative, block, name, "not be negative" + hint)
        wrong = ~(abs(sums - row_sum) <= slack + kernel.ROW_TOLERANCE * (row_sum or abs(diagonal)))
        if wrong.any():
            row = int(np.argmax(wrong))
            is_stochastic = not row_sum and abs(sums - 1).max() < 1e-6
            raise ModelError(
                f"row {row} of {' + '.join(name for name, _ in present)} sums to {sums[row]:.12g}; "
                f"in {'discrete' if row_sum else 'continuous'} time it must sum to {row_sum:g}"
                + (" (for probabilities, pass time='discrete')" if is_stochastic else "")
            )


def product(left: NDArray[np.floating], right: NDArray[np.floating]) -> Array:
    """A matrix product that wakes no BLAS threads unless it is large enough to gain from them."""
    result = np.empty((len(left), right.shape[1]))
    dense.gemm(1, np.ascontiguousarray(left, float), np.ascontiguousarray(right, float), 0, result)
    return result
