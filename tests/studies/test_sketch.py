"""The coarse model that leads a search among many variables."""

import numpy as np
import pytest

import qcore as qc
from benchmarks.blocking_networks import job_shop, line
from qcore.network.model import graph_of
from qcore.studies.measures import measures_named
from qcore.studies.optimize.sketch import ROOM, TIME, Sketch, fit_of

NAMES = ("throughput", "loss_probability", "mean_jobs", "mean_response")
NETWORKS = {
    "dropping": lambda: qc.example("generated", stations=12),
    "line": lambda: line(np.random.default_rng(3), 6, (0.5, 1.0)),
    "shop": lambda: job_shop(np.random.default_rng(1)),
}


def sketch_of(network):
    graph, result = graph_of(network), qc.solve(network, effort=1)
    measures = [measures_named(name, network)[0] for name in NAMES]
    sketch = Sketch(graph, fit_of(graph, result), measures)
    assert sketch.settle(sketch.fit.traits)
    return sketch, [measure.read(result) for measure in measures]


def test_it_is_exact_for_one_exponential_queue():
    network = qc.Network()
    network.add_station("q", arrivals={"rate": 0.8}, service={"rate": 1}, capacity=6)
    sketch, _ = sketch_of(network)
    traits = sketch.traits.copy()
    assert traits[ROOM] == pytest.approx([6])
    traits[ROOM], traits[TIME] = 9, 1.5
    assert sketch.settle(traits)
    assert sketch.readings()[1] == pytest.approx(1.2**9 * 0.2 / (1.2**10 - 1), rel=1e-7)


@pytest.mark.parametrize("name", NETWORKS)
def test_it_matches_its_result_and_its_adjoint_gives_its_slopes(name):
    sketch, readings = sketch_of(NETWORKS[name]())
    assert sketch.readings() == pytest.approx(readings, rel=0.05)
    traits, step = sketch.traits, 1e-4
    directions = np.random.default_rng(0).uniform(0, 1, traits.shape)
    above, below = traits * (1 + step * directions), traits * (1 - step * directions)
    change = sketch.local_change(above) - sketch.local_change(below)
    slopes = [(sketch.prices(weights) * change).sum() for weights in np.eye(len(NAMES))]
    ends = [sketch.settle(each) and sketch.readings() for each in (above, below)]
    assert slopes == pytest.approx(ends[0] - ends[1], rel=2e-3)
