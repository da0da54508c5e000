"""A small process from moments and joint moments (Horváth, Horváth and Telek 2008)."""

import math
from dataclasses import dataclass

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.fit.markovian_form import markovian_form
from qcore.fit.moment_sets import MAX_ORDER, JointMoments, checked_order
from qcore.fit.realisation import (
    Products,
    chain_of,
    moments_and_products,
    negative_mass,
    products_of_moments,
)
from qcore.fit.three_moments import nearest_law
from qcore.processes import MAP, Exponential, Process
from qcore.processes.from_scipy import law_or_itself
from qcore.processes.markovian import MatrixProcess

# A process with more negative probability than this is refused as infeasible.
MAX_NEGATIVE_MASS = 1e-2
_MATCHED = 1e-6


@dataclass(frozen=True, eq=False)
class MomentFit:
    """The process that `joint_moments` found.

    Attributes
    ----------
    process : MAP or MEP
        The process.
    order : int
        The order of the basic moments set that it has.
    negative_mass : float
        The negative probability in the law of two consecutive gaps: 0 for a MAP, and at most 0.01.
    warnings : tuple of str
        Why higher orders were given up.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.joint_moments(qc.fit.JointMoments([1, 4, 33], [[1.5]]))
    >>> fit.order, fit.warnings
    (2, ())
    """

    process: MatrixProcess
    order: int
    negative_mass: float
    warnings: tuple[str, ...]


def joint_moments(
    source: JointMoments | Process, order: int | None = None, *, markovian: bool = False
) -> MomentFit:
    """Fit a process to moments, and to joint moments of consecutive gaps.

    An order whose moments are infeasible or ill-conditioned gives way to the next lower one. Below
    order 2 comes a renewal process with the first three moments.

    Parameters
    ----------
    source : JointMoments or Process
        The set, or a process to make smaller. At high orders a Markovian process keeps digits that
        its moments have lost.
    order : int, optional
        The number of phases. The default is a set's own order, and 3 for a process.
    markovian : bool, default False
        Whether the result must be a MAP. Otherwise it is a MEP if the search finds no MAP.

    Returns
    -------
    MomentFit
        The process, and the order that was reached.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.joint_moments(qc.fit.JointMoments([1, 4, 33], [[1.5]]))
    >>> fit.process, round(fit.process.autocorrelation(1), 6)
    (<MAP mean=1 scv=3 phases=2>, 0.166667)
    """
    source = law_or_itself(source)
    if not isinstance(source, JointMoments | Process):
        raise ModelError(f"source must be a JointMoments or a process, not {check.show(source)}")
    if order is None:
        order = source.order if isinstance(source, JointMoments) else 3
    if isinstance(source, MatrixProcess):
        moments, products = moments_and_products(*chain_of(source), checked_order(order))
    else:
        moments = (
            source.reduced(order)
            if isinstance(source, JointMoments)
            else JointMoments.of(source, order)
        )
        products = products_of_moments(moments)
    return step_down(products, moments, search=True, markovian=markovian)


def step_down(
    products: Products,
    moments: JointMoments,
    *,
    search: bool = False,
    markovian: bool = False,
    highest: int = MAX_ORDER,
    renewal_phases: int = 30,
) -> MomentFit:
    """The fit of the highest order that works, up to ``highest``."""
    check.flag(markovian, "markovian")
    notes = [f"orders above {highest} did not always work"] if highest < moments.order else []
    for order in range(min(moments.order, highest), 1, -1):
        with np.errstate(all="ignore"):
            process = products.realise(order)
            kept = _order_matched(process, moments) if process else 0
            mass = negative_mass(process) if process and kept >= order else math.inf
        if process is None or kept < order:
            notes.append(f"the moments of order {order} are singular or ill-conditioned")
            continue
        if mass > MAX_NEGATIVE_MASS:
            notes.append(f"no process has the moments of order {order}")
            continue
        if search and mass < 1e-9:
            process = markovian_form(process) or process
        if markovian and not isinstance(process, MAP):
            notes.append(f"no MAP was found with the moments of order {order}")
            continue
        mass = 0.0 if isinstance(process, MAP) else mass
        notes = [] if kept == moments.order else [f"{'; '.join(notes)}: order {order} is used"]
        if search and mass > 1e-9:
            notes.append(f"the density is negative in places, by a probability of {mass:.2g}")
        return MomentFit(process, kept, mass, tuple(notes))
    law = renewal_law(moments.moments, renewal_phases)
    kept = _order_matched(law, moments)
    note = f"{'; '.join(notes)}: a renewal process with SCV {law.scv:.4g} is used"
    return MomentFit(law, kept, 0.0, () if kept == moments.order else (note,))


def renewal_law(moments: Array, max_phases: int = 30) -> MatrixProcess:
    """A phase-type law with the first three of these moments, or as near as it gets."""
    mean = float(moments[0])
    if len(moments) < 3:
        return Exponential(mean=mean)
    scv = moments[1] / mean**2 - 1
    if scv < -1e-9:
        raise ModelError(f"the second moment, {moments[1]:g}, is less than the squared mean")
    if scv < 1e-9:
        return nearest_law(mean, 0.0, 0.0, max_phases=max_phases)
    skewness = (moments[2] / mean**3 - 3 * scv - 1) / scv**1.5
    return nearest_law(mean, float(scv), float(skewness), max_phases=max_phases)


def _order_matched(process: MatrixProcess, wanted: JointMoments) -> int:
    """The highest order of the wanted set that the process has."""
    single, joint = wanted._without_factorials()
    sojourn = process.sojourn
    rows, columns = [process.alpha], [np.ones(process.phases)]
    for _ in single[1:]:
        rows.append(rows[-1] @ sojourn)
        columns.append(sojourn @ columns[-1])
    pairs = np.array(rows[: wanted.order]) @ process.embedded @ np.transpose(columns[: len(joint)])
    good_single = np.abs(np.sum(rows, axis=1) - single) <= _MATCHED * single
    good_pairs = np.abs(pairs - joint) <= _MATCHED * joint
    return sum(
        bool(good_single[: 2 * k].all() and good_pairs[:k, :k].all())
        for k in range(1, wanted.order + 1)
    )
