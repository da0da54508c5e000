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
    method : str
        ``"auto"`` runs the most accurate method that is cheap for the model, and tries others if
        that one fails. ``Result.method`` names it.
    precision : float, optional
        The share of each value within which ``low`` and ``high`` must lie, as in `simulate`.
        Where the analysis falls short, it is followed by more effort, an exact chain, or a
        simulation of the stations in doubt. ``Result.steps`` says what was done. Without it,
        nothing is simulated.
    seed : int or Generator, optional
        Makes any such simulation repeatable.
    **options
        The method's. ``"auto"`` takes those of ``multiscale``, and drops them if it runs another
        method. With ``precision``, ``max_completions`` is the budget of each simulation.

    Returns
    -------
    Result
        Its ``converged`` is False if the precision was out of reach.

    Raises
    ------
    UnstableError
        If a queue grows without bound.
    UnsupportedError
        If the method cannot take the model.
    ConvergenceError
        If its iteration fails, or its answer is impossible.

    Examples
    --------
    >>> network = Network()
    >>> network.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> result = solve(network, precision=0.01)
    >>> result.method, result.stations["q"].mean_jobs
    ('jackson', 1.0)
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
