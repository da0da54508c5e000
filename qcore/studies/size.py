"""The least capacity or servers, or the greatest load, that meets a target."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qcore import _checks as check
from qcore._providers import Viewable
from qcore.analysis.methods import METHODS
from qcore.analysis.resolving import Memory
from qcore.errors import InfeasibleError, QcoreError, UnsupportedError
from qcore.network import Network, Result
from qcore.network.classes import MAX_POPULATION
from qcore.network.model import graph_of
from qcore.precision import solve
from qcore.studies import verification
from qcore.studies.measures import Target, target
from qcore.studies.parameters import Parameter, has_no_waiting_room, parameter, with_values
from qcore.studies.size_each import JointSearch, StationSearch
from qcore.studies.size_search import CONCLUSIVE, Axis, Search
from qcore.studies.verification import SIMULATION, Judge

__all__ = ["InfeasibleError", "Sizing", "size"]

MAX_SIZED = 10**7
# A rate or a mean is sought within this factor of the model's.
_REACH = 1e12
_OF_RUNS = ("seed", "max_completions")
_COUNTS = ("capacity", "servers")
_LINKS = ("routes", "overflow", "abandon", "becomes")
_Evaluate = Callable[[Network], Result]


@dataclass(frozen=True, repr=False)
class Sizing(Viewable):
    """What `size` found.

    Attributes
    ----------
    parameter : str
        What was varied.
    goal : str
        Either ``"least"`` or ``"greatest"``.
    targets : tuple of str
        The targets.
    value : number, or mapping of str to int
        The value, or one for each station by name.
    achieved : mapping of str to float
        For each target, the measure that is nearest to its bound.
    network : Network
        The model with that value.
    result : Result
        Its measures.
    solves : int
        How many solves the search took.
    warnings : tuple of str
        What is in doubt.
    verification : Result or None
        The simulation that ``verify`` asked for.
    verified : bool or None
        Its verdict on the targets; None if there was none, or if its intervals leave that open.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> sizing = qc.size(net, "q.capacity", "q.loss_probability<=0.01")
    >>> sizing.value, sizing.network.stations["q"].capacity
    (6, 6)
    """

    parameter: str
    goal: str
    targets: tuple[str, ...]
    value: Any
    achieved: Mapping[str, float]
    network: Network
    result: Result
    solves: int
    warnings: tuple[str, ...]
    verification: Result | None = None
    verified: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """Give the answer as ``--format json`` does.

        Returns
        -------
        dict
            The attributes but ``network``. The two of the verification are there only if there was
            one.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> sizing = qc.size(net, "q.capacity", "q.loss_probability<=0.01")
        >>> sizing.to_dict()["value"]
        6
        """
        table = {
            "parameter": self.parameter,
            "goal": self.goal,
            "targets": list(self.targets),
            "value": dict(self.value) if isinstance(self.value, dict) else self.value,
            "achieved": dict(self.achieved),
            "solves": self.solves,
            "warnings": list(self.warnings),
            "result": self.result.to_dict(),
        }
        if self.verification is not None:
            table.update(verified=self.verified, verification=self.verification.to_dict())
        return table


@dataclass
class _Solver:
    network: Network
    evaluate: _Evaluate
    solves: int = 0
    latest: tuple[Any, Result] | None = None
    memory: Memory = dataclasses.field(default_factory=Memory)
    runs: dict[Any, Result] = dataclasses.field(default_factory=dict)
    """Simulations by their values. All have one seed, so a second run would only repeat them."""

    def __call__(self, parameters: Sequence[Parameter], values: Sequence[Any]) -> Result:
        """An analysis that is asked for again is kept, with the small losses that it has found."""
        self.solves += 1
        asked = list(parameters), list(values)
        if run := self.runs.get(tuple(values)):
            return run
        if self.latest is None or self.latest[0] != asked:
            with self.memory.in_use(), verification.advising():
                self.latest = asked, self.evaluate(with_values(self.network, parameters, values))
            if self.latest[1].half_width is not None and len(values) == 1:
                self.runs[tuple(values)] = self.latest[1]
        return self.latest[1]


def _natural_goal(varied: Parameter, targets: list[Target]) -> str:
    """The least of what serves, the most of what loads."""
    if varied.key == "population":
        return "greatest" if any(each.upper for each in targets) else "least"
    if varied.key in _LINKS or varied.field not in ("rate", "speed", "mean"):
        return "least" if varied.key in (*_COUNTS, "priority") else "greatest"
    helps_if_fast = varied.key in ("service", "failures.repair")
    return "least" if helps_if_fast != (varied.field == "mean") else "greatest"


def _axis(network: Network, varied: Parameter) -> Axis:
    stations = [network.stations[name] for name in varied.stations]
    if varied.key == "capacity":
        low = max(1 if each.servers == math.inf else each.servers for each in stations)
        return Axis(low, low, max(MAX_SIZED, low), True, math.inf)
    if varied.key == "servers":
        rooms = [s.capacity for s in stations if s.capacity and not has_no_waiting_room(s)]
        return Axis(1, 1, min([*rooms, MAX_SIZED]), True, min(rooms, default=math.inf))
    if varied.key == "priority":  # only the order counts
        ranks = [each.priority for each in network.classes.values()]
        return Axis(min(ranks) - 1, min(ranks) - 1, max(ranks) + 1, True)
    if varied.whole:
        return Axis(1, 1, MAX_POPULATION if varied.key == "population" else 1000, True)
    value = float(varied.value_in(network))
    if varied.key in _LINKS or varied.field in ("p", "q", "alpha", "beta"):
        return Axis(0.0, value, 1.0, False)
    if varied.field == "scv":
        return Axis(0.02, min(max(value, 0.02), 1e4), 1e4, False)
    value = abs(value) or 1.0
    return Axis(value / _REACH, value, value * _REACH, False)


def _one_value(
    solver: _Solver, varied: Parameter, targets: list[Target], goal: str, start: float | None
) -> tuple[Any, list[str]]:
    names, axis = solver.network.stations, _axis(solver.network, varied)
    if start is not None:
        axis = dataclasses.replace(axis, start=start)
    search = Search(lambda value: solver([varied], [value]), targets, axis, goal == "least")
    bounds: list[tuple[float, float | None, Target]] = []
    for which in range(len(targets)):
        if any(edge is not None and search.meets(best, which) for best, edge, _ in bounds):
            continue  # an earlier target binds
        if (bound := search.boundary(which)) is None:
            raise search.explain_miss(varied.name, which, names)
        bounds.append((*bound, targets[which]))
    value, neighbour, binding = (max if goal == "least" else min)(bounds, key=lambda b: b[0])
    has_end = axis.low == 0 or (axis.whole and goal == "least") or value == axis.limit
    if neighbour is None and not has_end:
        tried = (min if goal == "least" else max)(x for x in search.readings if x <= axis.high)
        raise InfeasibleError(
            f"there is no {goal} value of {varied.name}: even {tried:.8g} meets {binding.text}"
        )
    for which, each in enumerate(targets):
        if not search.meets(value, which):
            raise InfeasibleError(
                f"no value of {varied.name} meets both {binding.text} and {each.text}: the {goal} "
                f"for the first is {value:.8g}, where the second's measure is "
                f"{search.read(value, which):.6g}"
            )
    error = search.failures.get(neighbour)  # type: ignore[arg-type]
    if error is None or isinstance(error, CONCLUSIVE):
        return value, []
    return value, [f"the search ended because {neighbour:.8g} has no answer: {error}"]


def _more_helps(key: str, wanted: Target) -> bool:
    """Whether a station comes nearer to the target with a greater capacity, or more servers."""
    measure = wanted.measures[0].key
    if key == "capacity":
        return wanted.upper == (measure == "loss_probability")
    return wanted.upper != (measure in ("throughput", "wait_cdf", "response_cdf"))


def _own_values(
    solver: _Solver, singles: list[Parameter], targets: list[Target], starts: dict[str, int] | None
) -> dict[str, int]:
    network, key = solver.network, singles[0].key
    axes = {each.stations[0]: _axis(network, each) for each in singles}
    if key == "servers":  # a station with too few may be unstable, and then nothing is learnt
        ample = solver(singles, [axis.limit for axis in axes.values()])
    searches = {}
    for name, axis in axes.items():
        station = network.stations[name]
        if key == "servers":
            found = ample.stations[name]
            work = found.arrival_rate * station.service.mean
            if station.classes:  # services differ by class, and with ample servers nobody waits
                work = found.arrival_rate * (found.mean_response - found.mean_wait)
            work /= station.failures.availability if station.failures else 1
            enough = 1 if station.saturated else int(work + 1e-6) + 1
            sheds = station.capacity or station.speeds or graph_of(network).is_impatient(station)
            start, low = enough + math.isqrt(enough), 1 if sheds else enough
        else:
            start, low = int(min(station.capacity or axis.low + 16, axis.low + 64)), int(axis.low)
        start = starts[name] if starts else start
        searches[name] = StationSearch(Axis(low, min(start, axis.high), axis.high, True), [])
    for each in targets:
        for measure in each.measures if _more_helps(key, each) else ():
            searches[str(measure.station)].demands.append((each, measure))
    joint = JointSearch(lambda values: solver(singles, list(values.values())), searches, key)
    values, result = joint.run()
    for each in targets:
        reading, measure = each.worst(result)
        if not each.allows(reading):
            raise InfeasibleError(
                f"no value of {measure.station}.{key} meets {each.text} and any other targets: at "
                f"the least, {values[str(measure.station)]}, {measure.label} is {reading:.6g}"
            )
    return values


@dataclass
class _Problem:
    network: Network
    name: str
    varied: Parameter
    targets: list[Target]
    goal: str

    def search(
        self,
        evaluate: _Evaluate,
        near: Sizing | None = None,
        runs: dict[Any, Result] | None = None,
    ) -> Sizing:
        """The answer by one way of evaluating a model, sought from that of another."""
        network, varied, targets = self.network, self.varied, self.targets
        solver = _Solver(network, evaluate, near.solves if near else 0, runs=runs or {})
        start = near.value if near else None
        owners = (tuple(dict.fromkeys(m.station for m in each.measures)) for each in targets)
        same = all(stations == varied.stations for stations in owners)
        value: Any
        notes = varied.notes(network)
        if varied.key in _COUNTS and self.goal == "least" and same and varied.name.count("*"):
            parameters = [dataclasses.replace(varied, stations=(name,)) for name in varied.stations]
            value = _own_values(solver, parameters, targets, start)
            values = list(value.values())
        else:
            value, more = _one_value(solver, varied, targets, self.goal, start)
            parameters, values, notes = [varied], [value], notes + more
        result = solver(parameters, values)
        achieved = {}
        for each in targets:
            reading, measure = each.worst(result)
            achieved[measure.name_among(network.stations)] = reading
            notes += measure.caveats(result)
        return Sizing(
            self.name,
            self.goal,
            tuple(each.text for each in targets),
            value,
            achieved,
            with_values(network, parameters, values),
            result,
            solver.solves,
            tuple(dict.fromkeys([*notes, *result.warnings])),
        )

    def by_simulation(self, judge: Judge) -> Sizing:
        for each in judge.too_rare():
            raise UnsupportedError(
                f"{each.text}: a run of {judge.length:,} completions sees too few such losses; "
                "raise max_completions, or size by analysis"
            )
        near = None
        with contextlib.suppress(QcoreError):
            near = self.search(solve)
        return self.search(judge, near)

    def _corrected(self, sizing: Sizing, run: Result, analyse: _Evaluate) -> Sizing:
        """The answer by analysis, if that errs everywhere by the factor that the run shows.

        A trial by splitting takes seconds or minutes, so it pays to start the search there.
        """
        targets = []
        for each in self.targets:
            reading, measure = each.worst(run)
            factor = measure.read(sizing.result) / reading if reading else 1
            targets.append(dataclasses.replace(each, bound=each.bound * (factor or 1)))
        with contextlib.suppress(QcoreError):
            return dataclasses.replace(self, targets=targets).search(analyse, sizing)
        return sizing

    def verify(self, analyse: _Evaluate, judge: Judge) -> Sizing:
        """With the simulation's verdict. One value that clearly misses is sought again."""
        sizing = self.search(analyse)
        run = judge(sizing.network)
        notes = verification.missed_warnings(self.targets, run)
        if notes and not isinstance(sizing.value, dict) and not judge.too_rare():
            wrong = sizing.value
            sizing = self.search(judge, self._corrected(sizing, run, analyse), {(wrong,): run})
            notes = [
                f"analysis gave {wrong:.8g}, but there {notes[0]}; this value is by simulation"
            ]
            run = sizing.result
        return dataclasses.replace(
            sizing,
            warnings=tuple(dict.fromkeys([*notes, *sizing.warnings, *run.warnings])),
            verification=run,
            verified=verification.verdict(self.targets, run),
        )


def size(
    network: Network,
    vary: str,
    until: str | Sequence[str],
    *,
    goal: str | None = None,
    method: str = "auto",
    verify: bool = False,
    **options: Any,
) -> Sizing:
    """Find the value of a parameter at which some targets just hold.

    Each target is assumed to change from missed to met only once along the parameter.

    Parameters
    ----------
    network : Network
        The model, which is not changed.
    vary : str
        A parameter, named as in `sweep`. If it and the targets name the same several stations, as
        ``"*.capacity"`` and ``"*.loss_probability<=1e-4"`` do, each gets its own capacity or
        servers.
    until : str or list of str
        The targets, such as ``"cpu.loss_probability<=1e-6"`` or ``"cpu.wait_cdf(20)>=80%"``. All
        must hold.
    goal : {"least", "greatest"}, optional
        Which value is wanted. By default it is the least capacity, servers or service rate, and the
        greatest arrival rate.
    method : str, default "auto"
        One of the methods of `solve`, or ``"simulation"``.
    verify : bool, default False
        Whether to simulate the answer. If a single value clearly misses a target, the search goes
        on by simulation.
    **options
        Keywords of `solve`, such as ``effort`` and ``precision``. Simulations take ``precision``,
        ``max_completions``, ``seed`` and ``workers``.

    Returns
    -------
    Sizing
        The value, and the model that has it. Its ``warnings`` say if a target lies inside the
        interval of its measure.

    Raises
    ------
    InfeasibleError
        If no value will do. The message says how near the search got.
    ModelError
        If the parameter or a target is invalid.

    See Also
    --------
    sweep, optimize

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 0.9}, service={"rate": 1})
    >>> qc.size(net, "q.capacity", "q.loss_probability<=1e-6").value
    110
    """
    graph_of(network)
    varied = parameter(network, vary)
    texts = until if isinstance(until, list | tuple) and until else [until]
    targets = [target(text, network) for text in texts]
    natural = _natural_goal(varied, targets)
    goal = natural if goal is None else check.choice(goal, "goal", ("least", "greatest"))
    check.choice(method, "method", ("auto", *METHODS, SIMULATION))
    check.flag(verify, "verify")
    for each in targets:
        verification.check_some_loss(each)

    problem = _Problem(network, vary, varied, targets, goal)
    options = verification.shared_options(method, options, "workers")
    if method == SIMULATION:
        sizing = problem.by_simulation(Judge(targets, options))
        if verify:
            verdict = verification.verdict(targets, sizing.result)
            sizing = dataclasses.replace(sizing, verification=sizing.result, verified=verdict)
    elif verify:
        own = {key: x for key, x in options.items() if key in (*_OF_RUNS, "precision", "workers")}
        judge = Judge(targets, verification.shared_options(SIMULATION, own, "workers"))
        if options.get("precision") is None:
            options = {key: x for key, x in options.items() if key not in _OF_RUNS}
        sizing = problem.verify(partial(solve, method=method, **options), judge)
    else:
        sizing = problem.search(partial(solve, method=method, **options))
    inside = verification.inside_warnings(targets, sizing.verification or sizing.result)
    return dataclasses.replace(sizing, warnings=(*inside, *sizing.warnings))
