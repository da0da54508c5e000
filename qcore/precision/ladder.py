"""The ways to a precision, cheapest first."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from qcore import _checks as check
from qcore.analysis import methods
from qcore.analysis.ctmc import exact
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.network import Network, Result
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.model import graph_of
from qcore.precision.assembly import Figures, assemble, figures_of, with_totals
from qcore.precision.doubts import distances, station_doubts, total_doubt
from qcore.precision.parts import Cutter, Part
from qcore.precision.small_losses import with_small_losses
from qcore.processes import Trace
from qcore.simulation.run import (
    budget_of,
    precision_of,
    root_seed,
    simulate,
    simulate_stations,
)

_MOST_EFFORT = 3
# More effort is tried if the analysis misses the precision by at most this factor.
_NEAR_MISS = 1.5
# At a precision of 1%, a chain this many times the size that ``auto`` takes costs about as much
# as a simulation, whose cost goes as 1 / precision².
_PATIENCE = 40
# Parts that hold more than this share of the stations save too little.
_MOST_OF_IT = 0.8
_ROUNDS = 3
_LISTED = 5


def _named(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(repr, names[:_LISTED])) + more


def _worst(result: Result) -> float:
    return max(station_doubts(result).values())


def _own_warnings(result: Result) -> list[str]:
    """Those that are not about its intervals."""
    doubts = result.error_model.warnings if result.error_model else ()
    return [note for note in result.warnings if note not in doubts]


def _replayed(graph: Graph) -> set[int]:
    """The stations with traces. A fit knows nothing of how two traces line up, row by row."""
    reached = (i for component in graph.components for i in component)
    flows = (each for each in graph.classes if isinstance(each.arrivals, Trace))
    own = {i for i in reached if any(isinstance(x, Trace) for x in graph.stations[i].processes)}
    return own | {graph.index[each.path[0]] for each in flows}


class _Ladder:
    def __init__(self, network: Network, precision: float, simulation: dict[str, Any]) -> None:
        self.network, self.graph, self.precision = network, graph_of(network), precision
        self.simulation, self.replayed = simulation, _replayed(self.graph)
        self.steps: list[str] = []
        self.analysis: Result | None = None

    def climb(self, method: str, options: dict[str, Any]) -> Result:
        result = self.analysis = self._analyse(method, options)
        if not STAGED.isdisjoint(self.graph.features):
            return self._uncut(result)
        if not result or self.replayed or _worst(result) > self.precision:
            result = self._chain(self.network, self.precision, "the whole network") or (
                result and self._in_parts(result)
            )
        return self._with_totals(result) if result else self._simulate_all()

    def _uncut(self, analysis: Result | None) -> Result:
        """Parts are cut, and put together again, only for one class and plain stations."""

        def is_enough(result: Result) -> bool:
            return max(_worst(result), total_doubt(result)) <= self.precision

        if analysis and not self.replayed and is_enough(analysis):
            return analysis
        if not (analysis and analysis.method == "exact"):
            chain = self._chain(self.network, self.precision, "the whole network")
            if chain and is_enough(chain):
                return chain
        return self._simulate_all()

    def _with_totals(self, result: Result) -> Result:
        """Totals settle long before any one station does, so a short run will do for them."""
        ends: Any = result.low, result.high
        doubts = distances(result.network, *(end.network for end in ends))
        if not (keys := [key for key in doubts if doubts[key] > self.precision]):
            return result
        self.steps.append(f"a simulation of the whole network, for its {' and '.join(keys)} alone")
        run = simulate_stations(self.network, [], self.precision, **self.simulation)
        return dataclasses.replace(
            with_totals(result, run, keys),
            method=result.method.removesuffix(f"+{run.method}") + f"+{run.method}",
            converged=result.converged and run.converged,
            warnings=(*_own_warnings(result), *(() if run.converged else run.warnings)),
        )

    def _analyse(self, method: str, options: dict[str, Any]) -> Result | None:
        try:
            result = methods.solve(self.network, method, **options)
        except (ConvergenceError, UnsupportedError) as error:
            if method != "auto":
                raise
            self.steps.append(f"no analysis: {str(error).removesuffix(methods.ADVICE)}")
            return None
        reached = self._note(result.method, result)
        can_try_harder = "effort" in methods.options_of(result.method) and "effort" not in options
        if can_try_harder and not self.replayed and 1 < reached / self.precision <= _NEAR_MISS:
            with contextlib.suppress(ConvergenceError, UnsupportedError):
                own = {k: v for k, v in options.items() if k in methods.options_of(result.method)}
                finer = methods.solve(self.network, result.method, effort=_MOST_EFFORT, **own)
                if self._note(f"{result.method} with effort={_MOST_EFFORT}", finer) < reached:
                    return finer
        return result

    def _note(self, what: str, result: Result) -> float:
        reached = _worst(result)
        known = (
            "no intervals"
            if result.low is None
            else f"a precision of {reached:.2g} at the worst station"
        )
        self.steps.append(f"{what}: {known if reached > 1e-9 else 'exact at every station'}")
        return reached

    def _chain(self, network: Network, precision: float, what: str) -> Result | None:
        """The exact answer, if there is one and it costs less than simulating."""
        graph = graph_of(network)
        patience = _PATIENCE * min(0.01 / precision, 3) ** 2
        if methods.obstacles(graph, methods.METHODS["exact"].features):
            return None
        if not exact.preferred(graph, max(patience, 1)):
            return None
        with contextlib.suppress(ConvergenceError, UnsupportedError):
            result = methods.solve(network, "exact")
            if _worst(result) <= precision:
                self.steps.append(f"the exact chain of {what}")
                return result
        return None

    def _simulate_all(self) -> Result:
        self.steps.append(f"{'a replay' if self.replayed else 'a simulation'} of the whole network")
        run = simulate(self.network, precision=self.precision, progress=False, **self.simulation)
        return self._keep_small_losses(run, [*self.graph.names, None])

    def _keep_small_losses(self, run: Result, names: Sequence[str | None]) -> Result:
        if self.analysis is None or self.replayed:
            return run
        run, kept = with_small_losses(run, self.analysis, names)
        if stations := [name for name in kept if name is not None]:
            self.steps.append(
                f"the analysis, for the losses too small to count at {_named(stations)}"
            )
        return run

    def _settle(self, part: Part) -> Result:
        error, count = max(part.errors.values()), len(part.network.stations)
        # Balancing the flows afterwards moves the values a little.
        precision = 0.98 * self.precision * math.sqrt(1 - (error / self.precision) ** 2)
        what = f"{count:,} station{'s' * (count > 1)}, for {_named(part.watched)}"
        if part.cuts:
            what += f", with {part.cuts:,} fed from the analysis at an error of {error:.2g}"
        if result := self._chain(part.network, precision, what):
            return result
        replay = _replayed(graph_of(part.network))
        self.steps.append(f"{'a replay' if replay else 'a simulation'} of {what}")
        # Parts that shared their random numbers would share their errors.
        own = self.simulation | {"seed": self.simulation["seed"] + len(self.steps)}
        run = simulate_stations(part.network, part.watched, precision, **own)
        return self._keep_small_losses(run, part.watched)

    def _in_parts(self, analysis: Result) -> Result | None:
        """The analysis with its doubtful stations done better, or None if that will not do."""
        graph = self.graph
        if graph.population is not None or analysis.low is None:
            return None
        cutter, result = Cutter(self.network, analysis), analysis
        better: dict[str, Figures] = {}
        pieces: list[Result] = []
        for _ in range(_ROUNDS):
            doubts = station_doubts(result)
            doubtful = self.replayed | {
                graph.index[x] for x in doubts if doubts[x] > self.precision
            }
            doubtful -= {graph.index[name] for name in better}
            if not doubtful:
                break
            parts = list(cutter.parts(doubtful, self.precision))
            if sum(len(part.network.stations) for part in parts) > _MOST_OF_IT * len(graph.names):
                return None
            for part in parts:
                pieces.append(piece := self._settle(part))
                better.update((x, figures_of(piece, x, error)) for x, error in part.errors.items())
            result = assemble(graph, analysis, better)
        left = [x for name, x in station_doubts(result).items() if name not in better]
        converged = all(piece.converged for piece in pieces)
        if not pieces or (converged and max(left, default=0) > self.precision):
            return None
        stale = tuple(f"station {name!r}" for name in better)
        notes = [note for note in _own_warnings(analysis) if not note.startswith(stale)]
        notes += [note for piece in pieces for note in _own_warnings(piece)]
        used = dict.fromkeys([analysis.method, *sorted(piece.method for piece in pieces)])
        return dataclasses.replace(
            result, method="+".join(used), converged=converged, warnings=tuple(dict.fromkeys(notes))
        )


def solve_to_precision(
    network: Network, method: str, precision: Any, seed: Any, options: dict[str, Any]
) -> Result:
    """See `qcore.solve`."""
    options = dict(options)
    simulation = {
        "seed": root_seed(seed),
        "max_completions": budget_of(options.pop("max_completions", None)),
        "workers": check.count(options.get("workers", 1), "workers", most=check.MAX_WORKERS),
    }
    ladder = _Ladder(network, precision_of(precision), simulation)
    result = ladder.climb(method, options)
    return dataclasses.replace(result, steps=tuple(ladder.steps))
