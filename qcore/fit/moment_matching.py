"""A law from its first moments."""

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.fit.three_moments import FAMILIES, MAX_FIT_PHASES, least_skewness, three_moment_law
from qcore.fit.two_moments import phases_needed, two_moment_law
from qcore.processes import Deterministic, PhaseType, Process
from qcore.processes.base import mean_of
from qcore.processes.laws import MAX_SCV
from qcore.processes.phase_type import MAX_STAGES


def moments(
    *,
    mean: float | None = None,
    rate: float | None = None,
    scv: float = 1.0,
    skewness: float | None = None,
    phases: int | None = None,
    method: str = "minimal",
    continuous: bool = False,
) -> Process:
    """Make a small phase-type law with two or three given moments.

    Two moments give an Erlang, a hypo-exponential or a balanced hyper-exponential law.

    Parameters
    ----------
    mean, rate : float
        One of the two. The rate is 1 / mean.
    scv : float, default 1
        The squared coefficient of variation, variance / mean².
    skewness : float, optional
        The third central moment over variance^1.5.
    phases : int, optional
        The most phases that the law may have.
    method : {"minimal", "erlang-mixture", "erlang-coxian"}, default "minimal"
        The family that matches a ``skewness``: the acyclic law with the fewest phases, two Erlang
        laws of one order, or an Erlang law and two Coxian phases.
    continuous : bool, default False
        Without a ``skewness``, whether to choose laws whose third moment is a continuous function
        of the SCV.

    Returns
    -------
    Process
        A phase-type law, or at an SCV of 0 a constant.

    Raises
    ------
    ModelError
        If no law has these moments, or none within ``phases``.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.fit.moments(mean=2, scv=0.25)
    <Erlang mean=2 scv=0.25 phases=4>
    >>> round(qc.fit.moments(mean=2, scv=3, skewness=8).skewness, 9)
    8.0
    """
    mean, spec = mean_of(rate, mean)
    spec["scv"] = scv = check.nonnegative(scv, "scv")
    most = None if phases is None else check.count(phases, "phases")
    if skewness is not None:
        spec["skewness"] = skewness = check.number(skewness, "skewness")
    if check.choice(method, "method", FAMILIES) != "minimal" and skewness is None:
        raise ModelError(f"method {method!r} matches three moments; give a skewness too")
    check.flag(continuous, "continuous")
    if scv == 0:
        if skewness:
            raise ModelError(f"skewness is {skewness:g}, but at SCV 0 the law is a constant")
        return Deterministic(mean).described_as(spec)
    if not 1 / MAX_STAGES <= scv <= MAX_SCV:
        raise ModelError(f"scv is {scv:g}; it must be 0, or from {1 / MAX_STAGES:g} to {MAX_SCV:g}")
    if most is not None and most < phases_needed(scv):
        raise ModelError(
            f"no law with {most} phase(s) has SCV {scv:g}; at least {phases_needed(scv)} are needed"
        )
    if skewness is None:
        law = two_moment_law(mean, scv, continuous=continuous)
        return law if continuous else law.described_as(spec)
    law = _with_skewness(mean, scv, skewness, method, most)
    return law.described_as(spec) if method == "minimal" else law


def _with_skewness(
    mean: float, scv: float, skewness: float, method: str, most: int | None
) -> PhaseType:
    wanted = f"SCV {scv:g} and skewness {skewness:g}"
    if skewness <= least_skewness(scv):
        raise ModelError(
            f"no law of positive times has {wanted}; "
            f"the skewness must exceed {least_skewness(scv):.6g}"
        )
    law = three_moment_law(mean, scv, skewness, method=method)
    if law is None:
        raise ModelError(
            f"a law with {wanted} needs more phases than the limit, {MAX_FIT_PHASES:,}"
        )
    if most is not None and law.phases > most:
        raise ModelError(
            f"no {method} law with {most} phase(s) has {wanted}; at least {law.phases} are needed"
        )
    return law
