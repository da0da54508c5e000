import pytest

import qcore as qc
from qcore.studies.measures import measures_named
from qcore.studies.parameters import parameter, with_values
from tests.network.test_classes import MODEL, changed

NETWORK = qc.Network.from_dict(MODEL)


@pytest.mark.parametrize(
    ("name", "value", "changes"),
    [
        ("classes.video.arrivals.rate", 0.3, {"classes.video.arrivals.rate": 0.3}),
        ("classes.*.arrivals.speed", 2, {"classes.video.arrivals.rate": 0.4}),
        ("classes.*.population", 5, {"classes.report.population": 5}),
        ("classes.video.priority", -2, {"classes.video.priority": -2}),
        ("cpu.classes.web.service.mean", 0.1, {"stations.cpu.classes.web.service.mean": 0.1}),
        ("cpu.classes.video.service.mean", 0.1, {"stations.cpu.classes.video.service.mean": 0.1}),
        ("*.classes.*.arrivals.rate", 3, {"stations.cpu.classes.web.arrivals": {"rate": 3}}),
        ("cpu.classes.web.becomes.video", 0.5, {"stations.cpu.classes.web.becomes.video": 0.5}),
        ("link.multiplier", 0.5, {"stations.link.multiplier": 0.5}),
        (
            "cpu.service.speed",
            2,
            {"stations.cpu.service": {"rate": 5}, "stations.cpu.classes.web.service": {"rate": 10}},
        ),
    ],
)
def test_a_parameter_changes_just_its_place(name, value, changes):
    varied = with_values(NETWORK, [parameter(NETWORK, name)], [value])
    assert varied.to_dict() == {"version": 2, **changed(changes)}
    assert NETWORK.to_dict() == {"version": 2, **MODEL}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("population", "classes.NAME.population"),
        ("classes.vido.arrivals.rate", "did you mean 'video'"),
        ("classes.web.arrivals.rate", "class 'web' has no arrivals"),
        ("classes.web.population", "has no population"),
        ("classes.web.priorty", "did you mean 'priority'"),
        ("link.service.rate", "link.classes.NAME.service"),
        ("cpu.classes.web.becomes.x", "no class 'x'"),
        ("cpu.patience.mean", "has no patience"),
    ],
)
def test_a_wrong_parameter_is_explained(name, message):
    with pytest.raises(qc.ModelError, match=message):
        parameter(NETWORK, name)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("cpu.classes.video.mean_wait", None),
        ("classes.video.response_quantile(0.99)", None),
        ("*.classes.report.mean_jobs", [f"{s}.classes.report.mean_jobs" for s in ("cpu", "disk")]),
        ("classes.*e*o*.throughput", [f"classes.{c}.throughput" for c in ("video", "report")]),
    ],
)
def test_measures_by_class_are_named(text, names):
    found = [each.name_among(NETWORK.stations) for each in measures_named(text, NETWORK)]
    assert found == (names or [text])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("disk.classes.web.mean_jobs", "never comes to 'disk'"),
        ("classes.web.mean_wait", "cpu.classes.web.mean_wait"),
        ("classes.wb.mean_jobs", "did you mean 'web'"),
        ("cp.classes.web.mean_jobs", "did you mean 'cpu'"),
    ],
)
def test_a_wrong_measure_is_explained(text, message):
    with pytest.raises(qc.ModelError, match=message):
        measures_named(text, NETWORK)
