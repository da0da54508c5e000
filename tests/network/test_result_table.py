import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest

from qcore.network.result_table import COLUMNS, ResultTable, table_of
from qcore.network.results import UNVISITED, Measures, NetworkResult, StationResult

NAMES = ["a", "b", "c"]
PLAIN = {
    "a": StationResult(1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0),
    "b": UNVISITED,
    "c": StationResult(*map(float, range(3, 11)), blocked_share=0.1, abandon_probability=0.3),
}


def stations(detail=None):
    values = np.zeros((3, len(COLUMNS)))
    values[0, :8], values[1] = np.arange(1, 9), 5
    values[2] = *np.arange(3, 11), 0.1, 0, 0.3
    return ResultTable(values, detail, {1: UNVISITED}).named(NAMES)


def test_only_the_stations_that_are_asked_for_are_made():
    asked = []
    measures = Measures(stations(asked.append), NetworkResult(1.0, 0.0, 1.0, 1.0))
    assert measures.to_dict()["stations"] == {name: x.to_dict() for name, x in PLAIN.items()}
    assert (list(measures.stations), asked) == (NAMES, [])
    assert measures.stations["c"] is measures.stations.get("c")
    assert asked == [2]
    with pytest.raises(KeyError, match="there is no station 'd'"):
        measures.stations["d"]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x,
        dict,
        lambda x: {**x},
        lambda x: {} | x,
        lambda x: x | {},
        lambda x: x.copy(),
        copy.copy,
        copy.deepcopy,
        lambda x: dict(x.items()),
        lambda x: dict(zip(x, x.values(), strict=True)),
        lambda x: {name: x.pop(name) for name in NAMES},
        lambda x: pickle.loads(pickle.dumps(x)),
    ],
)
def test_it_reads_as_a_dict(read):
    assert isinstance(stations(), dict)
    assert read(stations()) == PLAIN
    assert PLAIN == read(stations()) == stations()


def test_libraries_see_the_values():
    assert json.loads(json.dumps(stations(), default=StationResult.to_dict))["a"]["var_jobs"] == 6
    measures = Measures(stations(), NetworkResult(1.0, 0.0, 1.0, 1.0))
    assert dataclasses.asdict(measures)["stations"]["c"]["blocked_share"] == 0.1
    assert repr(stations()) == repr(PLAIN)


def test_a_change_reaches_the_columns():
    results = stations()
    results["a"] = PLAIN["c"]
    assert table_of(results).column("throughput").tolist() == [4, 0, 4]
    assert results.columns()["throughput"].tolist() == [4, 0, 4]
