"""What a result's intervals say about a target, and simulations that run until they say enough."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qcore import _checks as check
from qcore.analysis.methods import ADVICE
from qcore.errors import ModelError, QcoreError, UnsupportedError
from qcore.network import Network, Result
from qcore.studies.measures import Measure, Target

SIMULATION = "simulation"
_SIMULATION_OPTIONS = ("precision", "completions", "max_completions", "seed", "start")
_PRECISION, _BUDGET = 0.02, 10**8
_FIRST_PRECISION, _REFINEMENT, _FINEST = 0.1, 2.5, 1e-5
# A run must be long enough for so many losses to say how likely they are.
_LEAST_LOSSES = 100
# A station's loss is found by splitting if its bound is this small, to these precisions in turn.
_SMALL_LOSS, _SPLIT_PRECISIONS = 1e-5, (0.3, 0.1)


def shared_options(method: str, options: dict[str, Any], *more: str) -> dict[str, Any]:
    """The options for every point of a study. ``more`` are others that a simulation may get."""
    if method == SIMULATION:
        for key in options:
            check.choice(key, "option", (*_SIMULATION_OPTIONS, *more))
    elif options.get("precision") is None:
        return options
    from qcore.simulation.run import root_seed

    # One seed for all points lets their differences show through the noise.
    return options | {"seed": root_seed(options.get("seed"))}


def with_study_advice(message: str) -> str:
    """The advice of ``solve`` names calls that cannot stand in for a study."""
    return message.replace(ADVICE, '; give method="simulation" (--method simulation)')


@contextmanager
def advising() -> Iterator[None]:
    try:
        yield
    except QcoreError as error:
        if ADVICE in str(error):
            error.args = (with_study_advice(str(error)),)
        raise


def interval(measure: Measure, result: Result) -> tuple[float, float] | None:
    """The measure's low and high ends, if the result has them."""
    if result.low is None or result.high is None:
        return None
    try:
        return measure.read(result.low), measure.read(result.high)
    except UnsupportedError:
        return None


def undecided(target: Target, result: Result) -> list[tuple[Measure, float, float]]:
    """The measures with the target's bound inside their interval, and its ends."""
    found = ((measure, interval(measure, result)) for measure in target.measures)
    return [(m, *ends) for m, ends in found if ends and len(set(map(target.allows, ends))) > 1]


def _missed(target: Target, result: Result) -> list[Measure]:
    """The measures that miss the target by more than their error."""
    doubtful = {measure for measure, *_ in undecided(target, result)}
    return [m for m in target.measures if m not in doubtful and not target.allows(m.read(result))]


def verdict(targets: Sequence[Target], result: Result) -> bool | None:
    """Whether the targets hold, or None if the intervals leave that open."""
    if any(_missed(target, result) for target in targets):
        return False
    return True if result.converged and not any(undecided(x, result) for x in targets) else None


def missed_warnings(targets: Sequence[Target], result: Result) -> list[str]:
    return [
        f"the simulation misses {target.text}: {measure.name_among(result.stations)} is "
        f"{measure.read(result):.4g}"
        for target in targets
        for measure in _missed(target, result)
    ]


def inside_warnings(targets: Sequence[Target], result: Result) -> list[str]:
    notes = []
    for target in targets:
        if found := undecided(target, result):
            measure, low, high = found[0]
            more = f", and likewise at {len(found) - 1:,} more" if len(found) > 1 else ""
            notes.append(
                f"the target {target.text} lies inside the interval of "
                f"{measure.name_among(result.stations)}, {low:.4g} to {high:.4g}{more}, so it may "
                f"be missed; {_advice(target, result)}"
            )
    return notes


def _advice(target: Target, result: Result) -> str:
    if result.method == SIMULATION:
        return "leave a margin"
    if Judge([target], {}).too_rare():
        return "simulation can check so small a loss only at a single station, so leave a margin"
    return "verify=True (--verify) checks it by simulation"


def check_some_loss(target: Target) -> None:
    if _losses([target]) and target.bound <= 0:
        raise ModelError(f"{target.text}: no buffer makes a loss impossible; try, say, 1e-12")


def _losses(targets: Sequence[Target]) -> list[Target]:
    return [each for each in targets if each.upper and each.measures[0].key == "loss_probability"]


class Judge:
    """Simulates a network just long enough to tell whether the targets hold.

    It gives up on a measure that is known to ``precision`` and still too near its bound.
    """

    def __init__(self, targets: Sequence[Target], options: dict[str, Any]) -> None:
        from qcore.simulation.run import budget_of, precision_of

        self.targets = targets
        self.options: dict[str, Any] = options | {"progress": False}
        self.fixed = options.get("completions") is not None
        key = "completions" if self.fixed else "max_completions"
        self.options[key] = self.length = budget_of(
            _BUDGET if options.get(key) is None else options[key]
        )
        if not self.fixed:
            given = self.options.pop("precision", None)
            self.precision = _PRECISION if given is None else precision_of(given)
            self.split_precisions = (_SPLIT_PRECISIONS[0], given) if given else _SPLIT_PRECISIONS
        self.split = [each for each in _losses(targets) if self._can_split(each)]

    def _can_split(self, target: Target) -> bool:
        small = target.bound <= max(_SMALL_LOSS, _LEAST_LOSSES / self.length)
        return small and not self.fixed and all(each.station for each in target.measures)

    def too_rare(self) -> list[Target]:
        """The targets on losses that a plain run of this length cannot count, nor splitting."""
        plain = (each for each in _losses(self.targets) if each not in self.split)
        return [each for each in plain if each.bound * self.length < _LEAST_LOSSES]

    def _is_settled(self, result: Result) -> bool:
        if verdict(self.targets, result) is False or not result.converged:
            return True
        for target in (each for each in self.targets if each not in self.split):
            for measure, low, high in undecided(target, result):
                scale = abs(target.bound)
                if measure.key.endswith("_cdf"):
                    scale = min(scale, 1 - scale)
                if high - low > 2 * self.precision * scale:
                    return False
        return True

    def __call__(self, network: Network) -> Result:
        from qcore.simulation import simulate

        if self.fixed:
            return simulate(network, **self.options)
        precision = max(_FIRST_PRECISION, self.precision)
        while True:
            result = simulate(network, precision=precision, **self.options)
            if self._is_settled(result) or self.too_rare() or precision < _FINEST:
                return self._with_small_losses(network, result)
            precision /= _REFINEMENT

    def _with_small_losses(self, network: Network, result: Result) -> Result:
        from qcore.simulation.diagnosis import NO_LOSS_SEEN
        from qcore.simulation.run import simulate_loss

        seed, workers = self.options["seed"], self.options.get("workers", 1)
        options = {"seed": seed, "workers": workers, "max_completions": self.length}
        for precision in self.split_precisions:
            doubtful = (found for target in self.split for found in undecided(target, result))
            for name in dict.fromkeys(str(measure.station) for measure, *_ in doubtful):
                result = simulate_loss(network, name, result, precision, **options)
                notes = tuple(note for note in result.warnings if NO_LOSS_SEEN not in note)
                result = dataclasses.replace(result, warnings=notes)
            if not result.converged:
                break
        return result
