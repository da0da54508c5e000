"""Analytic methods beside a simulation."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore._providers import Viewable
from qcore.analysis.methods import METHODS, accepting_methods, solve
from qcore.errors import (
    ConvergenceError,
    DeadlockError,
    ModelError,
    UnstableError,
    UnsupportedError,
)
from qcore.network import Network, Result
from qcore.network.model import graph_of
from qcore.network.results import Measures
from qcore.simulation import simulate

__all__ = ["compare"]

SIMULATION = "simulation"
_CLASSICAL = ("qna", "fifiqueues")


def _errors(computed: Mapping[str, Any], simulated: Mapping[str, Any]) -> dict[str, Any]:
    """Of each number in these nested tables."""
    errors: dict[str, Any] = {}
    for key, value in simulated.items():
        if isinstance(value, Mapping):
            errors[key] = _errors(computed.get(key, {}), value)
        else:
            own = computed.get(key, 0.0)
            errors[key] = own / value - 1 if value else None if own else 0.0
    return errors


def _owners(table: Mapping[str, Any]) -> Iterator[tuple[tuple[str | None, str | None], Any]]:
    """The parts of a result's table, by station and class. The network has no station's name."""
    totals = {**table["network"], "classes": table.get("classes", {})}
    for name, own in (*table["stations"].items(), (None, totals)):
        yield (name, None), {key: x for key, x in own.items() if key != "classes"}
        yield from (((name, c), values) for c, values in own.get("classes", {}).items())


@dataclass(frozen=True, repr=False)
class Comparison(Viewable):
    """Several methods' results beside a simulation, as `compare` returns them.

    Attributes
    ----------
    simulation : Result
        The simulation.
    results : mapping of str to Result
        The results, by method.
    failures : mapping of str to str
        Why each of the other methods gave none.
    seconds : mapping of str to float
        The wall time of each method, and of ``"simulation"``.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
    >>> list(compared.seconds)
    ['simulation', 'jackson']
    """

    simulation: Result
    results: Mapping[str, Result]
    failures: Mapping[str, str]
    seconds: Mapping[str, float]

    def relative_errors(self, method: str) -> dict[str, Any]:
        """Give a method's errors, as computed / simulated - 1.

        Parameters
        ----------
        method : str
            One of the methods that were compared.

        Returns
        -------
        dict
            The errors under ``stations`` and ``network``, as in `Result.to_dict`. An error is None
            where only the simulated value is 0.

        Raises
        ------
        UnsupportedError
            If the method failed.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
        >>> abs(compared.relative_errors("jackson")["network"]["throughput"]) < 0.02
        True
        """
        if method in self.failures:
            raise UnsupportedError(self.failures[method])
        result = self.results[check.choice(method, "method", self.results)]
        return _errors(Measures.to_dict(result), Measures.to_dict(self.simulation))

    def to_dict(self) -> dict[str, Any]:
        """Give the comparison as ``--format json`` does.

        Returns
        -------
        dict
            It has ``simulation``, ``methods`` and ``failures``. Each method has its result,
            ``relative_error`` and ``seconds``.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
        >>> list(compared.to_dict()["methods"])
        ['jackson']
        """
        methods = {
            method: {
                **result.to_dict(),
                "relative_error": self.relative_errors(method),
                "seconds": self.seconds[method],
            }
            for method, result in self.results.items()
        }
        simulation = {**self.simulation.to_dict(), "seconds": self.seconds[SIMULATION]}
        return {SIMULATION: simulation, "methods": methods, "failures": dict(self.failures)}

    def records(self) -> list[dict[str, Any]]:
        """Give a flat row for each method, station and measure.

        Returns
        -------
        list of dict
            The network's rows have no station. With classes there are rows for each class too, and
            a last column ``class``.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
        >>> list(compared.records()[0])[:6]
        ['method', 'station', 'measure', 'value', 'simulated', 'half_width']
        """
        table = self.to_dict()
        simulated = dict(_owners(table[SIMULATION]))
        widths = dict(_owners(table[SIMULATION]["half_width"]))
        rows = []
        for method, result in table["methods"].items():
            values = dict(_owners(result))
            for place, errors in _owners(result["relative_error"]):
                rows += [
                    {
                        "method": method,
                        "station": place[0],
                        "measure": measure,
                        "value": values.get(place, {}).get(measure, 0.0),
                        "simulated": simulated[place][measure],
                        "half_width": widths[place][measure],
                        "relative_error": error,
                        "seconds": result["seconds"],
                        **({"class": place[1]} if self.simulation.classes else {}),
                    }
                    for measure, error in errors.items()
                ]
        return rows

    def to_pandas(self) -> Any:
        """Give the comparison as a data frame.

        Returns
        -------
        pandas.DataFrame
            The rows of `records`.

        Raises
        ------
        MissingExtraError
            If pandas is not installed.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
        >>> compared.to_pandas()["method"].unique().tolist()
        ['jackson']
        """
        return check.extra("pandas", "pandas").DataFrame(self.records())


def _chosen(methods: Any, able: list[str]) -> list[str]:
    if methods is None:
        return ["auto", *(method for method in _CLASSICAL if method in able)]
    names = [methods] if isinstance(methods, str) else methods
    if not isinstance(names, list | tuple) or not names:
        raise ModelError(f"methods must list at least one method, not {check.show(methods)}")
    chosen: list[str] = []
    for name in names:
        check.choice(name, "method", ("all", "auto", *METHODS))
        chosen += (able or ["auto"]) if name == "all" else [name]
    return list(dict.fromkeys(chosen))


def compare(
    network: Network, methods: Sequence[str] | str | None = None, **options: Any
) -> Comparison:
    """Solve a network by several methods, and set them beside a simulation.

    Parameters
    ----------
    network : Network
        The model.
    methods : str or list of str, optional
        Methods of `solve`. The default is ``"auto"``, with ``"qna"`` and ``"fifiqueues"`` where
        they apply; ``"all"`` is every method that takes the model.
    **options
        Keywords of `simulate`, such as ``precision``, ``completions``, ``seed`` and ``workers``.

    Returns
    -------
    Comparison
        The results and their errors. A method that fails is listed in ``failures`` with its reason.

    See Also
    --------
    plot.comparison

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> compared = qc.compare(net, "jackson", completions=200_000, seed=1)
    >>> abs(compared.relative_errors("jackson")["stations"]["q"]["mean_jobs"]) < 0.05
    True
    """
    # Asking which methods apply also imports them, which keeps that out of their times.
    chosen = _chosen(methods, accepting_methods(graph_of(network)))
    started = time.perf_counter()
    simulation = simulate(network, **options)
    seconds = {SIMULATION: time.perf_counter() - started}
    results, failures = {}, {}
    for method in chosen:
        started = time.perf_counter()
        try:
            results[method] = solve(network, method)
        except (ConvergenceError, DeadlockError, UnstableError, UnsupportedError) as error:
            failures[method] = str(error)
        else:
            seconds[method] = time.perf_counter() - started
    return Comparison(simulation, results, failures, seconds)
