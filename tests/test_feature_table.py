"""The manual's table of features is what the methods do with a small model that has each.

``python -m tests.test_feature_table`` prints the table.
"""

import functools
import itertools
import re
import warnings
from pathlib import Path

import pytest
from scipy import stats

import qcore as qc
from qcore.analysis.methods import METHODS
from qcore.network.features import Feature

PAGE = Path(__file__).parent.parent / "docs" / "methods.md"
COLUMNS = {
    "`multiscale`": ["multiscale"],
    "`blocking`": ["blocking"],
    "`exact`": ["exact"],
    "`jackson`, `mva`": ["jackson", "mva"],
    "`marie`": ["marie"],
    "`qna`": ["qna"],
    "`fifiqueues`": ["fifiqueues"],
    "`three-moments`": ["three-moments"],
    "`joint-moments`, `truncation`": ["joint-moments", "truncation"],
    "`slotted`": ["slotted"],
    "`simulate`": ["simulate"],
}


class Half:
    """A sampler that Numba does not stop to compile."""

    def __call__(self, rng):
        return 0.5


SMOOTH = qc.Erlang(2, mean=2)
FAILURES = {"up": {"mean": 20}, "repair": {"mean": 2}}
OPEN, CLASSES = {"closed": False}, {"classes": True}
# Each row: the keys that it gives to the stations of `model`, and what kind of model it needs.
ROWS = {
    "Open networks": [({}, OPEN)],
    "Closed networks": [({}, {"closed": True})],
    "Open and closed classes together": [({"mixed": True}, OPEN | CLASSES)],
    "Slotted time": [({"slotted": True}, {})],
    "Open queues without a `capacity`": [({"b": {"capacity": None}}, OPEN)],
    "Loss at a `capacity`": [({"b": {"capacity": 1}}, OPEN)],
    "Merges and loops": [({"b": {"routes": {"c": 1}}}, {}), ({"b": {"routes": {"a": 1}}}, {})],
    "Several `servers`": [({"b": {"servers": 2}}, {})],
    "Delays: infinitely many `servers`, no `capacity`": [
        ({"b": {"servers": "infinite", "capacity": None}}, {})
    ],
    "Non-exponential service at an FCFS queue": [({"b": {"service": SMOOTH}}, {})],
    "Batch arrivals": [({"a": {"arrivals": qc.BMAP([[[-0.05]], [[0]], [[0.05]]])}}, OPEN)],
    "`overflow` by shares": [({"b": {"capacity": 1, "overflow": {"c": 1}}}, {})],
    "`overflow` as a list": [({"b": {"capacity": 1, "overflow": ["c", "a"]}}, {})],
    "Blocking": [({"b": {"capacity": 1, "when_full": "block"}}, {})],
    "Saturated stations": [({"a": {"arrivals": "saturated"}}, OPEN)],
    "`failures`": [({"b": {"failures": FAILURES}}, {})],
    "Classes, and switching": [
        ({}, CLASSES),
        ({"b": {"classes": {"x": {"becomes": {"y": 0.5}}, "y": {"becomes": {"x": 0.5}}}}}, CLASSES),
    ],
    '`"lcfs"`': [({"b": {"discipline": "lcfs"}}, {})],
    '`"ps"`': [({"b": {"discipline": "ps", "service": SMOOTH}}, {})],
    '`"priority"`, `"preemptive"`': [
        ({"b": {"discipline": each}}, CLASSES) for each in ("priority", "preemptive")
    ],
    "`patience`": [({"b": {"patience": {"mean": 2}, "abandon": {"c": 1}}}, {})],
    "`speeds`": [({"b": {"speeds": [1, 1.5]}}, {})],
    "Instant stations": [({"a": {"service": "instant", "capacity": None}}, {})],
    "`routing` rules": [
        ({"a": {"routing": each}}, {}) for each in ("round-robin", "shortest-queue", "power-of-two")
    ],
    "`multiplier`": [({"a": {"multiplier": 2}}, OPEN)],
    "Samplers, and laws of infinite variance": [
        ({"b": {"service": each}}, {}) for each in (Half(), stats.lomax(1.9))
    ],
}


def in_slots(value):
    if isinstance(value, dict):
        if "mean" in value:
            return qc.Geometric(mean=value["mean"])
        return {key: in_slots(item) for key, item in value.items()}
    return qc.MMBP(0.8, 0.8, 0.7, 0.3) if value is SMOOTH else value


def model(changes, method, closed, classes):
    """Station a feeds b and c, which lead back to it if the model is closed."""
    slotted = method == "slotted" or "slotted" in changes
    common = {"service": {"mean": 2}, "routes": {"a": 1} if closed else None}
    if method == "exact" and not closed:
        common["capacity"] = 2  # its chain must be finite
    tables = {"a": common | {"routes": {"b": 0.5, "c": 0.5}}, "b": common, "c": common}
    if not closed:
        tables["a"] |= {"arrivals": {"mean": 10}}
    tables = {name: table | changes.get(name, {}) for name, table in tables.items()}
    if tables["a"].get("arrivals") == "saturated":
        tables["a"] |= {"service": {"mean": 10}}
    population = 2 if closed and not classes else None
    net = qc.Network(population=population, time="slotted" if slotted else "continuous")
    if classes:
        for priority, name in enumerate("xy"):
            net.add_class(name, priority=priority, population=1 + priority if closed else None)
        if not closed:
            own = {"x": {"arrivals": tables["a"].pop("arrivals")}}
            if own["x"] != {"arrivals": "saturated"}:
                own["y"] = {"arrivals": {"mean": 20}}
            tables["a"]["classes"] = own
    if "mixed" in changes:
        net.add_class("z", population=1, path=["b", "d"])
        tables["b"] |= {"when_full": "block"} if method == "exact" else {}
        tables["d"] = {"service": {"mean": 20}}
    for name, table in tables.items():
        net.add_station(name, **(in_slots(table) if slotted else table))
    return net


def takes(methods, changes, closed, classes):
    """Whether the methods of a column answer. `jackson` is for open models, `mva` for closed."""
    if methods == ["jackson", "mva"] and "mixed" not in changes:
        methods = ["mva" if closed else "jackson"]
    answers = set()
    for method in methods:
        try:
            net = model(changes, method, closed, classes)
            net.validate()
        except qc.ModelError:
            assert method == "slotted"  # some processes do not exist in slots
            return False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qc.QcoreWarning)
                if method == "simulate":
                    qc.simulate(net, completions=2000, seed=1)
                else:
                    qc.solve(net, method)
            answers.add(True)
        except qc.UnsupportedError:
            answers.add(False)
    (answer,) = answers
    return answer


@functools.cache
def kinds(column):
    """The pairs (closed, classes) of the plain models that a column takes."""
    pairs = itertools.product((False, True), repeat=2)
    return [pair for pair in pairs if takes(COLUMNS[column], {}, *pair)]


def cell(row, column):
    found = set()
    for changes, needs in ROWS[row]:
        pairs = [(False, True)] if "mixed" in changes else kinds(column)
        pairs = [x for x in pairs if needs.items() <= {"closed": x[0], "classes": x[1]}.items()]
        taken = [pair for pair in pairs if takes(COLUMNS[column], changes, *pair)]
        names = {
            "": [],
            "yes": pairs,
            "if open": [x for x in pairs if not x[0]],
            "if closed": [x for x in pairs if x[0]],
            "no classes": [x for x in pairs if not x[1]],
        }
        found.add(next((name for name in names if names[name] == taken), str(taken)))
    return " or ".join(sorted(found))


def line(cells):
    return re.sub(" +", " ", f"| {' | '.join(cells)} |")


def printed_row(row):
    return line([row, *(cell(row, column) for column in COLUMNS)])


def table_in_the_manual():
    section = PAGE.read_text("utf-8").split("## Which method takes what")[1].split("\n## ")[0]
    return [text for text in section.splitlines() if text.startswith("| ")]


@pytest.mark.parametrize("row", ROWS)
def test_a_row_is_true(row):
    assert printed_row(row) in table_in_the_manual()


def test_the_table_has_every_method_and_feature():
    header, *rows = table_in_the_manual()
    assert header == line(["Feature", *COLUMNS])
    assert len(rows) == len(ROWS)
    assert sorted(itertools.chain(*COLUMNS.values())) == sorted([*METHODS, "simulate"])
    used = set()
    for changes, needs in itertools.chain(*ROWS.values()):
        used |= model(changes, "simulate", **({"closed": False, "classes": False} | needs)).features
    assert used == set(Feature)


if __name__ == "__main__":
    rule = "|---" * (1 + len(COLUMNS)) + "|"
    print(line(["Feature", *COLUMNS]), rule, *map(printed_row, ROWS), sep="\n")
