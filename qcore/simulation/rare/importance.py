"""Learns the importance of a state: the logarithm of the losses that are to come from it.

A pilot knows which copies descend from which, and so what each state went on to lose. A Poisson
regression of that on the state's readings gives the importance. It matches the states that lead to
losses with those that splitting favours, and errs on the side of favouring too many.
"""

import numpy as np

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.simulation.plan import CAPACITY
from qcore.simulation.rare.ensemble import LOWEST, Importance, Record
from qcore.simulation.rare.part import Part

# These trade speed only: the estimate is unbiased with any importance.
_BANDS_PER_NAT = 1.0
_FIRST_BANDS, _FIRST_BONUS = 32, 2
_TARGET_PIECES = 6  # straight ones, over the target's jobs
_KNOT_RATIO = 3  # between the knots of any other count or age
_MOST_PHASE_PIECES = 7
_BENT_STATIONS = 5  # the nearest, whose terms depend on the target's jobs too
_EVENLY_CUT = kernel.READ_SERVICE_PHASE, kernel.READ_GAP_PHASE, kernel.READ_DOWN
_AGES = kernel.READ_SERVICE_AGE, kernel.READ_REPAIR_AGE, kernel.READ_GAP_AGE
# Ridge penalties, for data in which each band counts as 1.
_TARGET_PENALTY, _HEIGHT_PENALTY, _BEND_PENALTY, _KINK_PENALTY = 1e-5, 0.005, 0.02, 0.01
_ROUNDS, _TRUST = 12, 0.35
_HORIZONS = 4  # in a pilot; a loss counts 1/e as much for each that lies before it
_LARGEST_LOG = 200
_STAND_IN = 0.98  # a quantile of the target's jobs


def first_importance(part: Part) -> Importance:
    """The target's jobs, and a little for busy phases of sources and for servers that are down."""
    capacity = part.stations[part.target, CAPACITY]
    ramps = [(kernel.READ_JOBS, 0, 1 / capacity, min(capacity, _FIRST_BANDS), 0, 0)]
    for reading in np.flatnonzero(part.units[: _BENT_STATIONS * kernel.READINGS]).tolist():
        if reading % kernel.READINGS in (kernel.READ_GAP_PHASE, kernel.READ_DOWN):
            ramps.append((reading, 0, 1, _FIRST_BONUS, 0, 0))
    return Importance(np.array(ramps, dtype=float), 0.5)


def highest_level(record: Record) -> int:
    """The most jobs that the target was seen to hold."""
    return int(record.seen[:, :, 2 + kernel.READ_JOBS].max())


class _Lineage:
    """The states at which a pilot looked, look after look, and what became of each."""

    def __init__(self, record: Record) -> None:
        (steps, copies), looks = record.losses.shape, len(record.seen)
        every, seen = steps // looks, record.seen.reshape(looks * copies, -1)
        self.weights, self.readings = seen[:, 0], seen[:, 2:]
        self.bands = np.clip(seen[:, 1], 0, kernel.BANDS - 1).astype(int)
        self.discount = (1 - _HORIZONS / steps) ** every
        # What each state's descendants lose before the next look, and whose each of those is.
        # A line ends in the lowest band: what it loses later says nothing of where it came from.
        self.losses = np.zeros((looks, copies))
        self.ancestors = np.empty((looks - 1, copies), dtype=np.intp)
        for look in range(looks - 1):
            line, first = np.arange(copies), (look + 1) * every
            for step in range(first, first + every):
                line = line[record.parents[step - 1]]
                if step > first:
                    line[: int(record.tallies[step - 1, LOWEST])] = copies
                self.losses[look] += np.bincount(line, record.losses[step], copies + 1)[:-1]
            self.ancestors[look] = np.where(self.bands.reshape(looks, -1)[look + 1], line, copies)
        # The weight with which each state went on, after resampling.
        children = (record.parents[every - 1 :: every] + copies * np.arange(looks)[:, None]).ravel()
        groups = self.bands + kernel.BANDS * np.repeat(np.arange(looks), copies)
        shares = np.bincount(groups, self.weights)[groups] / np.bincount(groups[children])[groups]
        self.exposures = shares * np.bincount(children, minlength=len(groups))
        if not self.losses.any():  # the highest levels stand in for a loss
            levels = self.readings[:, kernel.READ_JOBS]
            highest = levels >= np.quantile(levels, _STAND_IN)
            self.losses[:-1] = (self.exposures * highest).reshape(looks, copies)[:-1]

    def futures(self, fitted: Array, trust: float) -> Array:
        """Each state's weighted losses to come. At every later look, the share ``trust`` of them
        is taken from the ``fitted`` ones, and the rest from what happened."""
        fitted, futures = fitted.reshape(self.losses.shape), self.losses.copy()
        futures[-1] = fitted[-1]
        for look in range(len(futures) - 2, -1, -1):
            later = trust * fitted[look + 1] + (1 - trust) * futures[look + 1]
            passed_on = np.bincount(self.ancestors[look], later, len(later) + 1)[:-1]
            futures[look] += self.discount * passed_on
        return futures.ravel()

    def band_means(self, futures: Array) -> Array:
        """For each state, the logarithm of the mean future loss in its band."""
        masses, sums = np.bincount(self.bands, self.weights), np.bincount(self.bands, futures)
        fruitful = np.flatnonzero(sums)
        return np.interp(self.bands, fruitful, np.log(sums[fruitful] / masses[fruitful]))

    def emphasis(self, futures: Array) -> Array:
        """Factors with which the rare bands count as much as the common ones."""
        sums = np.bincount(self.bands, futures)
        return 1 / np.maximum(sums, np.median(sums[sums > 0]))[self.bands]


def _knots(part: Part, reading: int, most: float) -> Array:
    unit = part.units[reading]
    if reading == kernel.READ_JOBS:
        even = np.linspace(1, most, _TARGET_PIECES + 1).round()
        return np.unique([0, *even, max(most - 1, 0)])
    if reading % kernel.READINGS in _EVENLY_CUT:
        return np.unique(np.linspace(0, most, _MOST_PHASE_PIECES + 1).round())
    if reading % kernel.READINGS in _AGES:
        unit /= _KNOT_RATIO
    powers = np.arange(np.log(most / unit) / np.log(_KNOT_RATIO) - 0.5)
    return np.array([0, *unit * _KNOT_RATIO**powers, most])


def _ramps(part: Part, readings: Array) -> Array:
    """Level beyond what was seen, so that no reading draws the copies on for ever."""
    rows, most = [], readings.max(axis=0)
    for reading in np.flatnonzero((part.units > 0) & (most > readings.min(axis=0)) & (most > 0)):
        knots = _knots(part, int(reading), most[reading])
        rows += [
            (reading, *piece, 0, 0, 0) for piece in zip(knots, 1 / np.diff(knots), strict=False)
        ]
    return np.array(rows, dtype=float).reshape(-1, 6)


def _improved(x: Array, terms: Array, exposures: Array, futures: Array, penalties: Array) -> Array:
    """A Newton step on Σ exposure exp(terms x) - future (terms x), plus the ridge."""

    def objective(x: Array) -> tuple[float, Array]:
        logs = terms @ x
        expected = exposures * np.exp(np.minimum(logs, _LARGEST_LOG))
        return expected.sum() - futures @ logs + x @ penalties @ x / 2, expected

    value, expected = objective(x)
    slope = terms.T @ (expected - futures) + penalties @ x
    rooted = terms * np.sqrt(expected)[:, None]
    move = np.linalg.lstsq(rooted.T @ rooted + penalties, slope)[0]
    for halvings in range(20):
        if objective(closer := x - move / 2**halvings)[0] < value:
            return closer
    return x


def _fit(lineage: _Lineage, terms: Array, penalties: Array) -> Array:
    """Few lines ever reach a loss, so each round leans on the last for all but the near future."""
    guesses = lineage.band_means(lineage.futures(np.zeros(len(terms)), 0))
    share = _FIRST_BANDS / len(terms)
    x: Array = np.linalg.solve(
        share * terms.T @ terms + penalties, share * terms.T @ guesses
    ).astype(float)
    known = np.flatnonzero(lineage.exposures[: lineage.ancestors.size])
    known_terms = terms[known]
    for _ in range(_ROUNDS):
        fitted = lineage.weights * np.exp(np.minimum(terms @ x, _LARGEST_LOG))
        futures = lineage.futures(fitted, _TRUST)
        emphasis = lineage.emphasis(futures + fitted)
        exposures, futures = (emphasis * lineage.exposures)[known], (emphasis * futures)[known]
        x = _improved(x, known_terms, exposures, futures, penalties)
    return x


def learn(part: Part, record: Record) -> tuple[Importance, int] | None:
    """The importance that fits a pilot, and its bands. None if no reading ever changed."""
    lineage = _Lineage(record)
    ramps = _ramps(part, lineage.readings)
    if not len(ramps) or not lineage.losses.any():
        return None
    reading, low, slope = ramps[:, 0].astype(int), ramps[:, 1], ramps[:, 2]
    rises = np.clip((lineage.readings[:, reading] - low) * slope, 0, 1)
    # What a reading adds changes as the target fills: jobs upstream matter most half-way.
    own = reading == kernel.READ_JOBS
    bent = ~own & (reading < _BENT_STATIONS * kernel.READINGS)
    capacity = part.stations[part.target, CAPACITY]
    u = 2 * lineage.readings[:, [kernel.READ_JOBS]] / capacity - 1
    terms = np.hstack([rises, rises[:, bent] * u, rises[:, bent] * u**2, np.ones_like(u)])
    heights = np.where(own, _TARGET_PENALTY, _HEIGHT_PENALTY)
    penalties = np.diag(np.r_[heights, np.full(2 * bent.sum(), _BEND_PENALTY), 0])
    if own.any():  # neighbouring pieces of the target's own term should have like slopes
        kinks = np.diff(np.eye(len(penalties))[: own.sum()] * slope[own, None], axis=0)
        penalties += _KINK_PENALTY * kinks.T @ kinks / slope[own].min() ** 2
    x = _fit(lineage, terms, penalties)[:-1]
    ramps[:, 3], ramps[bent, 4:] = x[: len(ramps)], x[len(ramps) :].reshape(2, -1).T
    values = terms[:, :-1] @ x
    # The lowest band holds half of all the weight.
    order = values.argsort()
    passed = lineage.weights[order].cumsum()
    median = values[order[np.searchsorted(passed, passed[-1] / 2)]]
    span, most = values.max() - median, lineage.readings[:, kernel.READ_JOBS].max()
    if unseen := capacity - most:  # the places not yet reached go on at the mean slope
        height = unseen * max(ramps[own, 3].sum(), 1) / max(most, 1)
        ramps = np.vstack([ramps, (kernel.READ_JOBS, most, 1 / unseen, height, 0, 0)])
        span += height
    scale = min(_BANDS_PER_NAT, (kernel.BANDS - 8) / max(span, 1))
    ramps[:, 3:] *= scale
    return Importance(ramps, 0.5 - scale * median), int(scale * span) + 1
