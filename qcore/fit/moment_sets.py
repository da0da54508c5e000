"""The basic moments set of a process (Horváth, Horváth and Telek 2008)."""

import decimal
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.processes import Process
from qcore.processes.from_scipy import law_or_itself

MAX_ORDER = 16
MAX_MERGED_ORDER = 25
# Below this, a pivot is only the rounding of moments that came as floats.
_FLOAT_NOISE = 1e-13


def checked_order(order: Any) -> int:
    return check.count(order, "order", most=MAX_ORDER)


def factorials(count: int) -> Array:
    return np.array([float(math.factorial(k)) for k in range(count)])


@dataclass(frozen=True, eq=False)
class JointMoments:
    """The basic moments set: the n² numbers that fix a process of order n.

    Parameters
    ----------
    moments : (2n - 1,) array_like
        E[X^k] for k = 1, …, 2n - 1.
    joint : (n, n) array_like
        ``joint[i, j]`` is E[X_0^i X_1^j] of two consecutive gaps, for i, j = 0, …, n - 1. It may be
        given without its row and column 0.

    See Also
    --------
    joint_moments : Make a process from a set.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.fit.JointMoments([1, 4, 33], [[1.5]]).joint
    array([[1. , 1. ],
           [1. , 1.5]])
    """

    moments: Array
    joint: Array

    def __post_init__(self) -> None:
        moments = check.vector(self.moments, "moments")
        check.reject_entries(moments <= 0, moments, "moments", "be positive")
        if len(moments) % 2 == 0:
            raise ModelError(f"order n takes 2n - 1 moments, an odd number, not {len(moments)}")
        order = checked_order((len(moments) + 1) // 2)
        given = check.array(self.joint, "joint")
        check.reject_entries(given <= 0, given, "joint", "be positive")
        joint = np.ones((order, order))
        joint[0, 1:] = joint[1:, 0] = moments[: order - 1]
        if given.shape == joint.shape:
            joint[1:, 1:] = given[1:, 1:]
            unequal = np.abs(given - joint) > 1e-6 * joint
            check.reject_entries(unequal, given, "joint", "equal the moment of that order")
        elif given.shape == joint[1:, 1:].shape:
            joint[1:, 1:] = given
        elif order > 1 or given.size:
            raise ModelError(
                f"with {len(moments)} moments, joint must be {order} × {order} or "
                f"{order - 1} × {order - 1}, but has shape {given.shape}"
            )
        object.__setattr__(self, "moments", check.frozen(moments))
        object.__setattr__(self, "joint", check.frozen(joint))

    @classmethod
    def of(cls, process: Process, order: int) -> "JointMoments":
        """Compute the set of a process.

        Parameters
        ----------
        process : Process
            Any process, a trace included.
        order : int
            The order n, at most 16.

        Returns
        -------
        JointMoments
            Its set of that order.

        Raises
        ------
        ModelError
            If moment 2n - 1 is not finite.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.fit.JointMoments.of(qc.Exponential(1), order=2).moments
        array([1., 2., 6.])
        """
        process = law_or_itself(process)
        if not isinstance(process, Process):
            raise ModelError(f"process must be a process, not {check.show(process)}")
        order = checked_order(order)
        moments = [process.moment(k) for k in range(1, 2 * order)]
        if not math.isfinite(moments[-1]):
            raise ModelError(f"order {order} needs moment {len(moments)}, which is not finite")
        joint = [process.joint_moment(i, j) for i in range(1, order) for j in range(1, order)]
        return cls(np.array(moments), np.reshape(joint, (order - 1, order - 1)))

    @property
    def order(self) -> int:
        """The order n."""
        return len(self.joint)

    def reduced(self, order: int) -> "JointMoments":
        """Drop the higher moments.

        Parameters
        ----------
        order : int
            The new order, at most the present one.

        Returns
        -------
        JointMoments
            The set of that order.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.fit.JointMoments([1, 4, 33], [[1.5]]).reduced(1).moments
        array([1.])
        """
        order = check.count(order, "order", most=self.order)
        return JointMoments(self.moments[: 2 * order - 1], self.joint[:order, :order])

    def merge(self, other: "JointMoments", order: int | None = None) -> "JointMoments":
        """Superpose two independent streams, from their moments alone.

        This is Theorem 1 of Horváth, Horváth and Telek (2008).

        Parameters
        ----------
        other : JointMoments
            The other stream's set.
        order : int, optional
            The order of the result. The default is the product of the two orders, or 16 if that is
            less.

        Returns
        -------
        JointMoments
            The set of the merged stream.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.fit.JointMoments([1.0], []).merge(qc.fit.JointMoments([0.25], [])).moments
        array([0.2])
        """
        if not isinstance(other, JointMoments):
            raise ModelError(f"other must be a JointMoments, not {check.show(other)}")
        full = check.count(self.order * other.order, "the orders' product", most=MAX_MERGED_ORDER)
        order = checked_order(min(full, MAX_ORDER) if order is None else order)
        # The theorem works on derivatives at zero, whose Hankel matrices are far too
        # ill-conditioned for floats.
        digits = 60 + 40 * full
        with decimal.localcontext(prec=digits):
            ours, theirs = (_mirror(*part._exact(), full, _FLOAT_NOISE) for part in (self, other))
            single, joint = _mirror(
                *_superposed(*ours, *theirs), order, decimal.Decimal(10) ** (30 - digits)
            )
        weights = factorials(2 * order)
        moments = single.astype(float) * weights
        joint = joint.astype(float) * np.outer(weights[:order], weights[:order])
        if (moments <= 0).any() or (joint <= 0).any():
            raise ModelError("the merged moments are not positive: no stream has one of these sets")
        return JointMoments(moments[1:], joint)

    def _without_factorials(self) -> tuple[Array, Array]:
        """E[X^k] / k! from k = 0, and E[X_0^i X_1^j] / (i! j!)."""
        weights = factorials(2 * self.order)
        leading = weights[: self.order]
        return np.append(1, self.moments) / weights, self.joint / np.outer(leading, leading)

    def _exact(self) -> tuple[Any, Any]:
        convert: Any = np.frompyfunc(decimal.Decimal, 1, 1)
        single, joint = map(convert, self._without_factorials())
        joint[0] = joint[:, 0] = single[: self.order]
        return single, joint


def _mirror(single: Any, joint: Any, order: int, noise: Any) -> tuple[Any, Any]:
    """From moments to derivatives at zero, or back: both continue a sequence to negative powers.

    With M = (-D0)⁻¹, the moments are α M^k 1 and α M^i (M D1) M^j 1. The derivatives, seen from
    a random time, are π (-D0)^k 1 and π (-D0)^i D1 (-D0)^j 1.
    """
    size = len(joint)
    places = np.add.outer(np.arange(size), np.arange(size))
    step_back = _basic_solution(single[places + 1], single[places], noise)
    weights = [np.eye(size, dtype=int)[0].astype(object)]
    for _ in range(2 * order - 2):
        weights.append(step_back @ weights[-1])
    powers = np.array(weights)
    mirrored = np.append(single[1], powers @ single[:size])
    return mirrored / single[1], powers[:order] @ joint @ powers[:order].T / single[1]


def _basic_solution(matrix: Any, right: Any, noise: Any) -> Any:
    """An X with ``matrix @ X = right``, by elimination with complete pivoting; rank may be low."""
    size = len(matrix)
    table = np.hstack([matrix, right])
    bounds = np.abs(matrix)
    rows, columns, pivots = list(range(size)), list(range(size)), []
    while live := [
        (abs(table[i, j]) / bounds[i, j], -i, -j)
        for i in rows
        for j in columns
        if bounds[i, j] and abs(table[i, j]) / bounds[i, j] > noise
    ]:
        row, column = (-index for index in max(live)[1:])
        rows.remove(row)
        columns.remove(column)
        pivots.append((row, column))
        pivot_row = table[row] / table[row, column]
        change = np.outer(table[:, column], pivot_row)
        table -= change
        bounds += np.abs(change[:, :size])
        table[row] = pivot_row
    solution = np.zeros((size, size), dtype=object)
    for row, column in pivots:
        solution[column] = table[row, size:]
    return solution


def _superposed(single_a: Any, joint_a: Any, single_b: Any, joint_b: Any) -> tuple[Any, Any]:
    """The derivatives of the merged stream: binomial convolutions of those of its parts."""
    size = len(joint_a)
    places = np.add.outer(np.arange(size), np.arange(size))
    pascal = [np.array([math.comb(k, i) for i in range(k + 1)], object) for k in range(2 * size)]
    single = [pascal[k] @ (single_a[: k + 1] * single_b[k::-1]) for k in range(2 * size)]
    silent_a, silent_b = single_a[places], single_b[places]
    joint = np.empty((size, size), dtype=object)
    for i, j in np.ndindex(size, size):
        ahead, back = np.s_[: i + 1, : j + 1], np.s_[i::-1, j::-1]
        terms = joint_a[ahead] * silent_b[back] + silent_a[ahead] * joint_b[back]
        joint[i, j] = pascal[i] @ terms @ pascal[j]
    return np.array(single), joint
