"""From the arguments of ``optimize`` to one variable for each station, with its cost and limits."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network import Network
from qcore.studies.addresses import CLASSES, matching
from qcore.studies.parameters import Parameter, check_distinct, has_no_waiting_room, parameter

MAX_VARIABLES = 10_000
# Unless ``bounds`` say otherwise, a count stays below the first, and a rate within the second as a
# factor of the model's.
_MOST_COUNT, _REACH = 10_000, 1e4
_LARGEST = 1e15


@dataclass
class Variable:
    """It takes the values ``low`` + k ``unit`` up to ``high``; with a unit of 0, all between."""

    name: str
    parameter: Parameter
    text: str
    given: float
    """Its value in the model, which is infinite for a station without a capacity."""
    cost: float = 1.0
    low: float = math.nan
    high: float = math.nan
    unit: float = 0.0
    bounded: bool = False
    """Whether ``bounds`` gave it an upper limit."""

    @property
    def station(self) -> str | None:
        return next(iter(self.parameter.stations), None)

    @property
    def is_rate(self) -> bool:
        return self.parameter.key == "service" and self.parameter.field in ("rate", "speed")

    def plain(self, value: float) -> int | float:
        whole = self.unit and float(self.unit).is_integer() and float(value).is_integer()
        return int(value) if whole else float(value)


def _singles(network: Network, varied: Parameter) -> Iterator[Variable]:
    places = varied.places(network)
    if not varied.classes:
        places = list(dict.fromkeys((station, None) for station, _ in places))
    for station, job_class in places:
        if varied.key in ("servers", "capacity") and "*" in varied.name:
            model = network.stations[str(station)]
            limited = varied.key == "capacity" and model.capacity is not None
            if (model.servers == math.inf and not limited) or model.instant:
                continue  # a delay is no pool to staff, and has no queue to limit
        owners = [station] if job_class is None else [station, CLASSES, job_class]
        name = ".".join(filter(None, [*owners, varied.key, varied.field]))
        single = dataclasses.replace(
            varied,
            stations=() if station is None else (station,),
            classes=() if job_class is None else (job_class,),
        )
        given = single.value_in(network)
        yield Variable(name, single, varied.name, math.inf if given is None else float(given))


def named(
    table: Any, word: str, variables: Sequence[Variable]
) -> Iterator[tuple[str, Any, list[int]]]:
    """Each entry of ``costs``, ``bounds`` or ``budget``, with the variables that it names."""
    if table is None:
        return
    if not isinstance(table, Mapping):
        raise ModelError(
            f"{word} must be a mapping, with keys such as '*.capacity', not {check.show(table)}"
        )
    numbers = {each.name: k for k, each in enumerate(variables)}
    for pattern, value in table.items():
        names = matching(pattern, numbers) if isinstance(pattern, str) else ()
        if not names:
            hint = check.suggestion(pattern, dict.fromkeys(each.text for each in variables))
            raise ModelError(f"{word}: {check.show(pattern)} is not varied; {hint}")
        yield f"{word}[{pattern!r}]", value, [numbers[name] for name in names]


def amount(value: Any, place: str) -> float:
    if (number := check.nonnegative(value, place)) > _LARGEST:
        raise ModelError(f"{place} is {number:g}; the limit is {_LARGEST:g}")
    return number


def _limit(variable: Variable, given: Any, place: str) -> None:
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ModelError(
            f"{place} must be (low, high) or (low, high, step), not {check.show(given)}"
        )
    ends = [None if x is None or x == math.inf else amount(x, place) for x in given[:2]]
    if len(given) == 3:
        variable.unit = check.positive(given[2], f"the step of {place}")
    if variable.parameter.whole:
        for number in (*filter(None, ends), variable.unit):
            check.count(number, place, least=0)
    low, high = (math.nan if end is None else end for end in ends)
    if low > high:
        raise ModelError(f"{place} has its low end, {low:g}, above its high end, {high:g}")
    variable.low, variable.high, variable.bounded = low, high, not math.isnan(high)


def _natural_limits(
    network: Network, variable: Variable, varied: Mapping[tuple[Any, str], Variable]
) -> tuple[float, float] | None:
    """What the model itself allows. The servers of a station are settled before its capacity."""
    key = variable.parameter.key
    if key == "population":
        return 1, math.inf
    if key not in ("capacity", "servers"):
        return None
    station = network.stations[str(variable.station)]
    if key == "capacity":
        servers = varied.get((station.name, "servers"))
        least = servers.low if servers else 1 if station.servers == math.inf else station.servers
        return least, math.inf
    if capacity := varied.get((station.name, "capacity")):
        return 1, capacity.high if capacity.bounded else math.inf
    return 1, math.inf if has_no_waiting_room(station) else station.capacity or math.inf


def _settle(variable: Variable, natural: tuple[float, float] | None) -> None:
    low, high, unit = variable.low, variable.high, variable.unit
    if natural is not None:
        least, most = natural
        if low < least:
            low += math.ceil((least - low) / unit) * unit
        low = least if math.isnan(low) else low
        variable.bounded |= most < math.inf
        high = min(max(_MOST_COUNT, low) if math.isnan(high) else high, most)
    elif variable.is_rate:
        low = (
            low if low > 0 else unit or min(variable.given, high if high > 0 else math.inf) / _REACH
        )
        high = max(variable.given, low) * _REACH if math.isnan(high) else high
    elif math.isnan(low + high):
        raise ModelError(
            f"{variable.name} has no natural limits; give it bounds, as in "
            f"{{{variable.text!r}: (0.5, 2)}}"
        )
    if low > high:
        raise ModelError(
            f"the bounds leave {variable.name} no value: it must be at least {low:g}, and at most "
            f"{high:g}" + "; a capacity counts the jobs in service too" * (natural is not None)
        )
    variable.low = low
    variable.high = low + math.floor((high - low) / unit + 1e-9) * unit if unit else high


def variables_of(network: Network, vary: Any, costs: Any, bounds: Any) -> list[Variable]:
    texts = vary if isinstance(vary, list | tuple) and vary else [vary]
    parameters = [parameter(network, text) for text in texts]
    check_distinct(parameters)
    variables = [single for each in parameters for single in _singles(network, each)]
    if not variables:
        raise ModelError(f"cannot vary {check.show(vary)}: every such station is a delay")
    check.count(len(variables), "the number of varied values", most=MAX_VARIABLES)
    for each in variables:
        each.unit = float(each.parameter.whole)
    for place, cost, members in named(costs, "costs", variables):
        for k in members:
            variables[k].cost = amount(cost, place)
    for place, ends, members in named(bounds, "bounds", variables):
        for k in members:
            _limit(variables[k], ends, place)
    varied = {(each.station, each.parameter.key): each for each in variables}
    for each in sorted(variables, key=lambda each: each.parameter.key != "servers"):
        _settle(each, _natural_limits(network, each, varied))
        if not each.cost and not each.bounded:
            raise ModelError(f"{each.name} costs nothing, so it needs an upper limit in bounds")
    for (station, key), each in varied.items():  # steps may have lowered a capacity's high end
        if key == "capacity" and (servers := varied.get((station, "servers"))):
            servers.high = min(servers.high, each.high)
            _settle(servers, None)
    return variables
