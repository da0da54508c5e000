"""A plain Markov chain for small models with classes, in which nothing is lumped.

Every job and every server is listed on its own. Times come from the first moments of the jobs'
ages, and not from a tagged job. It reads a model's table, whose laws are `ph` or exponential and
whose failures are exponential. It has no paths, and no multipliers where a server can be blocked.
"""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


class TooLarge(Exception):
    pass


@dataclass(eq=False)
class Job:
    kind: str
    origin: str
    status: str = "waits"  # or "paused", "served", "held"
    phase: int = 0
    server: int = -1
    bound_for: tuple = ()  # a held job's target, its class there, and its place in the line
    born: object = None  # where it was in the state before, if anywhere
    came: object = None  # the same, unless it has since moved

    def frozen(self):
        return self.kind, self.origin, self.status, self.phase, self.server, self.bound_for


def matrices(law):
    if "T" in law:
        return law["alpha"], law["T"]
    return [1.0], [[-law["rate"]]]


def moves(law, phase):
    """Pairs of a next phase, or None for the end, and its rate."""
    row = matrices(law)[1][phase]
    return [(j, x) for j, x in [*enumerate(row), (None, -sum(row))] if x > 1e-12]


class Instant:
    """One way in which an event can go. `script` holds its first choices."""

    def __init__(self, model, state, script):
        self.stations, self.classes = model["stations"], model["classes"]
        jobs, down, counters = state
        self.jobs = {
            s: [Job(*job, (s, n), (s, n)) for n, job in enumerate(own)]
            for s, own in zip(self.stations, jobs, strict=True)
        }
        self.down, self.counters = set(down), defaultdict(int, counters)
        self.script, self.made, self.chance, self.log = script, [], 1.0, []

    def frozen(self):
        jobs = tuple(tuple(job.frozen() for job in own) for own in self.jobs.values())
        return jobs, frozenset(self.down), frozenset(x for x in self.counters.items() if x[1])

    def pick(self, options):
        options = [(x, p) for x, p in options if p > 1e-12]
        taken = self.script[len(self.made)] if len(self.made) < len(self.script) else 0
        self.made.append((taken, len(options)))
        self.chance *= options[taken][1]
        return options[taken][0]

    def any_of(self, things):
        return self.pick((x, 1 / len(things)) for x in things)

    def by_shares(self, shares):
        return self.pick([*shares.items(), (None, 1 - sum(shares.values()))])

    def key(self, s, kind, key, default=None):
        station = self.stations[s]
        return station.get("classes", {}).get(kind, {}).get(key, station.get(key, default))

    def rule(self, s):
        return self.stations[s].get("discipline", "fcfs")

    def rank(self, s, job):
        ranked = self.rule(s) in ("priority", "preemptive")
        return self.classes[job.kind].get("priority", 0) * ranked

    def up(self, s):
        return [n for n in range(self.stations[s].get("servers", 1)) if (s, n) not in self.down]

    def full(self, s):
        return len(self.jobs[s]) >= self.stations[s].get("capacity", 1e9)

    def share(self, s, job):
        if self.rule(s) == "ps":
            return min(1, len(self.up(s)) / len(self.jobs[s]))
        return float(job.server >= 0)

    def first_phase(self, s, job, key):
        return self.pick(enumerate(matrices(self.key(s, job.kind, key))[0]))

    def start(self, s, job, server):
        if job.status == "waits":
            job.phase = self.first_phase(s, job, "service")
        job.status, job.server = "served", server

    def dispatch(self, s):
        line = [job for job in self.jobs[s] if job.status in ("waits", "paused")]
        if not line:
            return
        job = max(line[::-1] if self.rule(s) == "lcfs" else line, key=lambda x: self.rank(s, x))
        if self.rule(s) == "ps":
            self.start(s, job, -1)
            return
        if free := [n for n in self.up(s) if all(other.server != n for other in self.jobs[s])]:
            self.start(s, job, self.any_of(free) if "failures" in self.stations[s] else free[0])
            return
        running = [x for x in self.jobs[s] if x.status == "served" and x.server in self.up(s)]
        if self.rule(s) == "preemptive" and running:
            victim = min(running[::-1], key=lambda x: self.rank(s, x))
            if self.rank(s, victim) < self.rank(s, job):
                self.start(s, job, victim.server)
                victim.status, victim.server = "paused", -1

    def enter(self, s, job, holder=None):
        self.log.append(("accepted", s, job.kind, None))
        if self.stations[s].get("service") == "instant":
            self.log.append(("served", s, job.kind, None))
            self.send_on(s, job, holder)
            return
        job = Job(job.kind, job.origin, born=job.born)
        self.jobs[s].append(job)
        self.dispatch(s)
        if job.status == "waits" and self.key(s, job.kind, "patience"):
            job.phase = self.first_phase(s, job, "patience")

    def offer(self, s, job):
        overflow = self.stations[s].get("overflow", {})
        for tried in [s, *overflow] if isinstance(overflow, list) else [s]:
            if not self.full(tried):
                self.enter(tried, job)
                return
            self.log.append(("refused", tried, job.kind, None))
        self.offer_or_lose({} if isinstance(overflow, list) else overflow, job)

    def offer_or_lose(self, shares, job):
        if target := self.by_shares(shares):
            self.offer(target, job)
        else:
            self.log.append(("lost", None, job.origin, None))

    def leave(self, s, job):
        self.jobs[s].remove(job)
        self.log.append(("served", s, job.kind, job.came))
        if self.key(s, job.kind, "arrivals") == "saturated":
            self.log.append(("accepted", s, job.kind, None))
            self.jobs[s].append(Job(job.kind, job.kind))
            self.start(s, self.jobs[s][-1], job.server)
        self.dispatch(s)

    def target(self, s, kind, holder):
        routes, rule = self.key(s, kind, "routes", {}), self.stations[s].get("routing", "random")
        if rule == "random" or len(routes) < 2:
            return self.by_shares(routes)
        if not self.by_shares({"on": sum(routes.values())}):
            return None
        names = list(routes)
        if rule == "round-robin":
            turn = "turn", s, kind * (routes is not self.stations[s].get("routes"))
            self.counters[turn] = (self.counters[turn] + 1) % len(names)
            return names[self.counters[turn] - 1]
        if rule == "power-of-two":
            names = self.any_of(list(permutations(names, 2)))
        sizes = [len(self.jobs[t]) - (bool(holder) and holder[0] == t) for t in names]
        return self.any_of([t for t, n in zip(names, sizes, strict=True) if n == min(sizes)])

    def send_on(self, s, job, holder):
        gain = Fraction(self.stations[s].get("multiplier", 1)).limit_denominator(10)
        copies, self.counters["left", s] = divmod(self.counters["left", s] + gain, 1)
        if holder and gain != 1:
            holder = self.leave(*holder)
        for _ in range(copies):
            kind = self.by_shares(self.key(s, job.kind, "becomes", {})) or job.kind
            copy, target = Job(kind, job.origin, born=job.born), self.target(s, kind, holder)
            station = self.stations.get(target, {})
            if station.get("service") == "instant":
                self.enter(target, copy, holder)
                continue
            if holder and holder[0] != target and station.get("when_full") and self.full(target):
                holder[1].status, holder[1].phase = "held", 0
                holder[1].bound_for = target, kind, len(self.line(target))
                return
            if holder:
                self.leave(*holder)
            if target:
                self.offer(target, copy)
            else:
                self.log.append(("finished", None, job.origin, job.born))

    def line(self, target):
        held = [(s, x) for s, own in self.jobs.items() for x in own if x.bound_for[:1] == (target,)]
        return sorted(held, key=lambda pair: pair[1].bound_for[2])

    def unblock(self, target):
        if (line := self.line(target)) and not self.full(target):
            for _, job in line:
                job.bound_for = *job.bound_for[:2], job.bound_for[2] - 1
            s, job = line[0]
            self.leave(s, job)
            self.enter(target, Job(job.bound_for[1], job.origin, born=job.born))
            self.unblock(s)

    def arrive(self, s, kind, size):
        for _ in range(size):
            self.offer(s, Job(kind, kind))

    def advance(self, s, n, phase):
        job = self.jobs[s][n]
        if phase is not None:
            job.phase = phase
        elif job.status == "served":
            self.send_on(s, job, (s, job))
        else:
            self.jobs[s].remove(job)
            self.log.append(("abandoned", s, job.kind, None))
            self.offer_or_lose(self.stations[s].get("abandon", {}), job)
        self.unblock(s)

    def flip(self, s, server):
        self.down ^= {(s, server)}
        self.dispatch(s)

    def events(self):
        for s, station in self.stations.items():
            for kind, table in station.get("classes", {}).items():
                if isinstance(law := table.get("arrivals"), dict):
                    batches = law["D"][1:] if "D" in law else [[[law["rate"]]]]
                    for size, [[rate]] in enumerate(batches, 1):
                        yield rate, Instant.arrive, (s, kind, size)
            own, speeds = self.jobs[s], station.get("speeds", [1])
            for n, job in enumerate(own):
                if job.status == "served" and (s, job.server) not in self.down:
                    pace = self.share(s, job) * speeds[min(len(own), len(speeds)) - 1]
                    for phase, rate in moves(self.key(s, job.kind, "service"), job.phase):
                        yield pace * rate, Instant.advance, (s, n, phase)
                elif job.status == "waits" and (patience := self.key(s, job.kind, "patience")):
                    for phase, rate in moves(patience, job.phase):
                        yield rate, Instant.advance, (s, n, phase)
            failures = station.get("failures")
            for server in range(station.get("servers", 1)) if failures else ():
                if (s, server) in self.down:
                    yield failures["repair"]["rate"], Instant.flip, (s, server)
                    continue
                serving = any(job.server == server and job.status == "served" for job in own)
                if self.rule(s) == "ps":
                    serving = min(1, len(own) / len(self.up(s)))
                pace = 1 if failures.get("clock") == "always" else serving
                yield pace * failures["up"]["rate"], Instant.flip, (s, server)


def outcomes(model, state, action, arguments):
    script = []
    while True:
        instant = Instant(model, state, script)
        action(instant, *arguments)
        yield instant
        made = instant.made
        while made and made[-1][0] + 1 == made[-1][1]:
            made = made[:-1]
        if not made:
            return
        script = [taken for taken, _ in made[:-1]] + [made[-1][0] + 1]


def first_state(model):
    instant = Instant(model, ([()] * len(model["stations"]), (), ()), [])
    for kind, table in model["classes"].items():
        for _ in range(table.get("population", 0)):
            instant.enter(table["reference"], Job(kind, kind))
        for s, station in model["stations"].items():
            if instant.key(s, kind, "arrivals") == "saturated":
                for _ in range(station.get("servers", 1)):
                    instant.enter(s, Job(kind, kind))
    return instant.frozen()


def explore(model, most):
    states, steps = [first_state(model)], []
    numbers = {states[0]: 0}
    for number, state in enumerate(states):
        for rate, action, arguments in Instant(model, state, []).events():
            for after in outcomes(model, state, action, arguments) if rate else ():
                if (following := after.frozen()) not in numbers:
                    numbers[following] = len(states)
                    states.append(following)
                steps.append((number, numbers[following], rate * after.chance, after))
        if len(states) > most:
            raise TooLarge
    return states, steps


def solve(model, most=1500):
    """Sums by (what, station, class); the station is None where the class is the first one."""
    states, steps = explore(model, most)
    generator = np.zeros((len(states),) * 2)
    for source, target, rate, _ in steps:
        generator[source, target] += rate
    leaving = generator.sum(axis=1)
    system = (generator - np.diag(leaving)).T
    system[0] = 1
    pi = np.linalg.solve(system, np.eye(len(states))[0])
    sums, places = defaultdict(float), {}
    for number, state in enumerate(states):
        instant = Instant(model, state, [])
        for s, own in instant.jobs.items():
            sums["down", s, None] += pi[number] * sum(t == s for t, _ in instant.down)
            for job in own:
                places[number, job.came] = len(places), 1 - instant.share(s, job), job.origin
                sums["jobs", s, job.kind] += pi[number]
                sums["jobs", None, job.origin] += pi[number]
                sums["squares", s, job.kind] += pi[number] * sum(x.kind == job.kind for x in own)
                if (s, job.server) not in instant.down:
                    sums[job.status + " share", s, job.kind] += pi[number] * instant.share(s, job)

    def ages(link, pace):
        """E[a job's age; the state], for each place in each state."""
        entries = [(leaving[number], row, row) for (number, _), (row, _, _) in places.items()]
        for source, target, rate, after in steps:
            for s, own in after.jobs.items():
                for n, job in enumerate(own):
                    closed = "population" in model["classes"][job.origin]
                    if (before := getattr(job, link)) and not (closed and link == "born"):
                        entries.append(
                            (-rate, places[target, (s, n)][0], places[source, before][0])
                        )
        if not entries:
            return None
        values, rows, columns = zip(*entries, strict=True)
        known = [pi[number] * pace(idle) for (number, _), (_, idle, _) in places.items()]
        return np.atleast_1d(spsolve(sparse.csc_array((values, (rows, columns))), np.array(known)))

    times = {
        "served": {"response": ages("came", lambda _: 1), "wait": ages("came", lambda x: x)},
        "finished": {"response": ages("born", lambda _: 1)},
    }
    for source, _, rate, after in steps:
        for what, s, kind, place in after.log:
            sums[what, s, kind] += pi[source] * rate
            for name, age in times[what].items() if place else ():
                sums[name, s, kind] += age[places[source, place][0]] * rate
    return sums
