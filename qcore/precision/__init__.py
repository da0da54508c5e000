"""``solve``: analysis, and whatever more it takes to reach a precision. See docs/errors.md."""

from typing import Any

import numpy as np

from qcore.analysis import methods
from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.network import Network, Result

__all__ = ["solve"]


def solve(
    network: Network,
    method: str = "auto",
    *,
    precision: float | None = None,
    seed: int | np.random.Generator | None = None,
    **options: Any,
) -> Result:
    """Analyse a network in its steady state.

    Parameters
    ----------
    network : Network
        The model.
    method : str, default "auto"
        ``"auto"`` runs the most accurate method that is cheap for the model, and tries others if
        that one fails; ``result.method`` names it. The methods are:

        - ``"multiscale"``: open networks; the usual choice of ``"auto"``.
        - ``"blocking"``: networks with blocking or saturated stations.
        - ``"jackson"``, ``"mva"``: open and closed product forms.
        - ``"marie"``: other closed networks.
        - ``"exact"``: the whole Markov chain, if it is finite and small enough.
        - ``"slotted"``: tandems in slotted time.
        - ``"qna"``, ``"fifiqueues"``, ``"three-moments"``, ``"joint-moments"``, ``"truncation"``:
          decompositions from the literature, for comparison.
    precision : float, optional
        The share of each value within which ``low`` and ``high`` must lie, as in `simulate`. Where
        the analysis falls short, it is followed by more effort, an exact chain, or a simulation of
        the stations in doubt; ``result.steps`` says what was done. Without it, the answer never
        comes from a simulation.
    seed : int or numpy.random.Generator, optional
        Makes any such simulation repeatable. It needs ``precision``.
    **options
        The keywords under Other Parameters. A method refuses those that it lacks. ``"auto"`` takes
        those of ``multiscale``, and passes on the ones that the method it runs has too.

    Returns
    -------
    Result
        The measures of each station and of the network, with their intervals and warnings. Its
        ``converged`` is False if the precision was out of reach.

    Other Parameters
    ----------------
    effort : {1, 2, 3}, default 2
        For ``multiscale`` and ``blocking``: 1 is faster, and 3 more accurate. With more effort
        ``"auto"`` also takes larger exact chains.
    workers : int, default 1
        For ``multiscale``, ``fifiqueues``, ``three-moments``, ``joint-moments`` and ``truncation``:
        the threads that solve independent stations. The answer does not depend on it.
    tol : float, optional
        For ``multiscale``, ``blocking``, ``marie``, ``exact``, ``qna``, ``fifiqueues``,
        ``three-moments``, ``joint-moments`` and ``truncation``: the change or imbalance at which
        the iteration stops. Each method has its own default.
    max_iter : int, optional
        For the same methods: the most iterations. If it is given, ``"auto"`` tries no other method
        after a failure.
    fit : {"minimal", "erlang-mixture", "erlang-coxian"}, default "minimal"
        For ``three-moments``: the family of laws that stands for a stream, as in `fit.moments`.
    order : int, default 3
        For ``joint-moments``: the phases of the process that stands for a station's departures.
    merged_order : int, optional
        For ``joint-moments``: the order to which merged streams are reduced. By default only those
        with over 64 phases are, to order 5.
    max_states : int, default 200
        For ``truncation``: the most states in one level of a station's chain.
    max_completions : int, optional
        With ``precision``: the budget of each simulation, as in `simulate`.

    Raises
    ------
    ModelError
        If the model or an argument is invalid.
    UnstableError
        If a queue grows without bound.
    UnsupportedError
        If the method cannot take the model. The message names the methods that can.
    ConvergenceError
        If its iteration fails, or its answer is impossible.
    DeadlockError
        If stations block one another for ever.

    See Also
    --------
    simulate : Estimate the same measures by simulation.
    solve_queue : Solve a single station.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> result = qc.solve(net)
    >>> result.method, result.stations["q"].mean_jobs
    ('jackson', 1.0)

    A network without a product form, solved quickly:

    >>> result = qc.solve(qc.example("feedback"), "multiscale", effort=1)
    >>> round(result.network.throughput, 1)
    1.1
    """
    if precision is None:
        if seed is not None:
            raise ModelError("seed needs precision; without one, solve does not simulate")
        try:
            return methods.solve(network, method, **options)
        except (ConvergenceError, UnsupportedError) as error:
            text = str(error)
            if method == "auto" and "max_iter" not in options and methods.ADVICE not in text:
                error.args = (text.removesuffix("; use simulate") + methods.ADVICE,)
            raise
    from qcore.precision.ladder import solve_to_precision

    return solve_to_precision(network, method, precision, seed, options)
