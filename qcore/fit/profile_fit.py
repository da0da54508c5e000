"""The search for a small MAP with a trace's profile."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from qcore._checks import Array
from qcore.fit.least_squares import minimise
from qcore.fit.profile import Profile
from qcore.fit.regimes import Family, Start, ring, switches, with_steady_switch

# A misfit this small is at the level of the probes' own noise.
_ENOUGH = 0.02
# Analysis is cubic in the size of the MAP, so each state must take this much off the misfit.
_STATE_PRICE = 0.0012
# A further switch is worthwhile if it cuts the misfit to this share.
_WORTHWHILE = 0.85
_MOST_MODULATED_STATES = 24
# Below this misfit, the costly families are not tried.
_GOOD = 0.045
# Above this one, a cascade that has stopped improving is the wrong kind of family.
_POOR = 0.09
# A start is dropped if a short run leaves it this far behind the best family so far.
_PROMISING = 1.5
_RING = 6
# The most phases in series that time the stays of a cascade's slowest switch.
_MOST_STEPS = 4
_TRIAL_ITERATIONS, _ITERATIONS = 6, 25


@dataclass(frozen=True)
class Candidate:
    family: Family
    parameters: Array
    misfit: float

    @property
    def cost(self) -> float:
        return self.misfit + _STATE_PRICE * self.family.states


def _improved(profile: Profile, family: Family, start: Array, iterations: int) -> Candidate:
    def residuals(parameters: Array) -> Array:
        return profile.residuals(*family.matrices(parameters))

    found = minimise(residuals, start, max_iter=iterations, enough=_ENOUGH / 2, stall=0.01)
    return Candidate(family, *found)


def _cascades(profile: Profile, stages: int, count: int) -> Iterator[Start]:
    """Switches spread over the time scales on which the dispersion grows."""
    first = int(np.argmin(profile.dispersion[:4]))
    times, levels = (
        1 / profile.frequencies[first:],
        np.maximum.accumulate(profile.dispersion[first:]),
    )
    growth = np.log(levels / levels[0]) + 1e-3 * np.arange(len(levels))
    for share, place in ((0.4, 0.7), (0.1, 0.4)):
        marks = (np.arange(count) + place) / count * growth[-1]
        chosen = np.exp(np.interp(marks, growth, np.log(times))) * 2.0 ** np.arange(count)
        if count and levels[0] > 2:  # it is bursty below the shortest scale measured
            chosen[0] = times[0]
        reached = np.exp(np.interp(np.log(chosen), np.log(times), np.log(levels)))
        powers = np.maximum(np.diff(reached, prepend=1 / stages), 0.1) / chosen
        powers /= np.cumprod(np.append(1, 1 + powers))[:-1]
        yield switches(stages, chosen, powers, share)


def _rings(profile: Profile, stages: int, regimes: int) -> Iterator[Start]:
    peak = int(np.argmax(profile.dispersion))
    period = max(4 * profile.dispersion[peak], 2 / profile.frequencies[peak])
    yield ring(stages, regimes, period, regimes // 2, 0.5)
    yield ring(stages, regimes, 2 * profile.dispersion[peak], regimes // 2, 0.05)


def _steadier(cascades: list[Candidate], room: int) -> Iterator[Start]:
    for each in sorted(cascades, key=lambda candidate: candidate.cost)[:2]:
        steps = min(room // each.family.states, _MOST_STEPS)
        yield with_steady_switch(each.family, each.parameters, steps)


def _best_of(profile: Profile, starts: Iterable[Start], to_beat: float) -> Candidate:
    trials = [_improved(profile, *start, _TRIAL_ITERATIONS) for start in starts]
    leader = min(trials, key=lambda trial: trial.cost)
    if leader.misfit < _PROMISING * to_beat:
        leader = _improved(profile, leader.family, leader.parameters, _ITERATIONS)
    return leader


def _candidates(profile: Profile, max_states: int) -> Iterator[Candidate]:
    """The best member of each family, from small families to large."""
    # The slowest scales fit into the trace too few times to tell regularity from chance.
    reliable = profile.dispersion[: max(len(profile.dispersion) - 4, 3)]
    least = min(reliable.min(), profile.local_scv)
    stages = min(math.ceil(0.9 / least), max_states)
    room = min(max_states, _MOST_MODULATED_STATES)
    best = _best_of(profile, islice(_cascades(profile, stages, 0), 1), math.inf)
    yield best
    record, cascades = best.misfit, list[Candidate]()
    for count in (1, 2, 3):
        clock = min(stages, room >> count)
        if not clock or (count == 3 and clock > 1 and record < _GOOD):
            break
        found = _best_of(profile, _cascades(profile, clock, count), record)
        yield found
        cascades.append(found)
        stalled = count > 1 and record > _POOR and found.misfit > _WORTHWHILE * record
        record = min(record, found.misfit)
        if stalled:
            break
    sharper = min(3 * stages, room // 2)
    if 1 < stages < sharper and record > _ENOUGH:
        # Gaps that are mostly regular, with some very short ones, look less regular than they are.
        found = _best_of(profile, _cascades(profile, sharper, 1), record)
        yield found
        cascades.append(found)
        record = min(record, found.misfit)
    if room >= _RING and record > _GOOD:
        clock = min(stages, room // _RING)
        found = _best_of(profile, _rings(profile, clock, _RING), record)
        yield found
        steps = room // found.family.states
        if steps > 1 and found.misfit < _PROMISING * record:
            steadier = replace(found.family, steps=steps)
            yield (found := _best_of(profile, [(steadier, found.parameters)], record))
        record = min(record, found.misfit)
    roomy = [each for each in cascades if 2 * each.family.states <= room]
    if roomy and record > _GOOD:
        yield _best_of(profile, _steadier(roomy, room), record)


def fit_profile(profile: Profile, max_states: int) -> tuple[Candidate, int]:
    """A small MAP whose queues behave like the trace's, and the number of families tried."""
    candidates = _candidates(profile, max_states)
    best, tried = next(candidates), 1
    while best.misfit > _ENOUGH and (found := next(candidates, None)):
        best = min(best, found, key=lambda candidate: candidate.cost)
        tried += 1
    return best, tried
