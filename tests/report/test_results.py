import numpy as np
import pytest

import qcore as qc
from qcore._warnings import summarised
from qcore.report.results import bounded, estimate
from tests.studies.models import lone


def test_a_large_network_leads_with_its_worst_stations():
    result = qc.solve(qc.example("generated", stations=200), "fifiqueues")
    frame, lines = result.to_pandas(), repr(result).split("\nwarning:")[0].splitlines()
    assert lines[1].startswith(f"bottleneck: {frame.utilization.idxmax()},")
    assert lines[-10].split()[0] == frame.loss_probability.idxmax()


def test_estimates_keep_their_meaningful_digits():
    assert estimate(6.50234, 0.0541) == "6.502 ± 0.054"
    assert estimate(1.234e-9, 2.71e-10) == "1.234e-09 ± 2.7e-10"


def test_an_interval_is_shown_briefly_and_never_narrower():
    assert bounded(2.5, 2.5, 2.5) == 2.5
    assert bounded(2.5, 2.4, 2.55) == "2.5 ±5%"
    assert bounded(2.0, 1.999, 2.0043) == "2 ±0.3%"
    assert bounded(1e-7, 2.57e-9, 3.41e-6) == "1e-07 (2.5e-09 to 3.5e-06)"
    assert bounded(0.0, 0.0, 0.25) == "0 (0 to 0.25)"


def test_like_warnings_become_one():
    notes = [f"station 's{n}': misfit {n / 7:.2f}" for n in range(300)]
    assert summarised([*notes, "other"]) == [
        "station 's0': misfit 0.00 (likewise 299 more stations: 's1', 's2', 's3', …)",
        "other",
    ]


def test_names_stay_text():
    name = "<b>\x1b[2J"
    network, vary = lone(name=name), f"{name}.capacity"
    sizing = qc.size(network, vary, "loss_probability<=0.1")
    for shown in (qc.solve(network), qc.sweep(network, {vary: "1:50"}), sizing):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
        assert "\x1b" not in repr(shown)


def test_plots_draw_the_numbers_and_leave_names_alone():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    name = r"_$\nonsense{$"
    network, axes = lone(1, name=name, capacity=3), figure.subplots(4)
    assert qc.plot.network(network, ax=axes[0]) is axes[0]
    qc.plot.jobs_distribution(qc.solve(network), ax=axes[1])
    qc.plot.sweep(qc.sweep(network, {f"{name}.capacity": [3, 1]}), ax=axes[2])
    qc.plot.tail({name: qc.Exponential(1)}, ax=axes[3])
    figure.draw_without_rendering()
    assert axes[0].collections[0].get_array()[0] == pytest.approx(0.75)
    assert axes[1].lines[0].get_ydata() == pytest.approx([0.25] * 4)
    assert axes[1].get_legend().get_texts()[0].get_text().startswith("_")
    assert axes[2].lines[0].get_ydata() == pytest.approx([0.5, 0.25])
    times, tail = axes[3].lines[0].get_data()
    assert tail[:100] == pytest.approx(np.exp(-times[:100]))


def machines(first, second):
    first = {"arrivals": "saturated", "routes": {"b": 1}} | first
    second = {"capacity": 4, "when_full": "block"} | second
    return qc.Network.from_dict({"stations": {"a": first, "b": second}})


def outages(repair, clock="serving"):
    return {"up": {"mean": 10}, "repair": {"mean": repair}, "clock": clock}


@pytest.mark.parametrize(
    ("first", "second", "bottleneck"),
    [
        ({"service": {"rate": 1}}, {"service": {"rate": 1.5}}, "a"),
        ({"service": {"rate": 1}}, {"service": {"rate": 1.5}, "failures": outages(8)}, "b"),
        (
            {"service": {"rate": 1}},
            {"service": {"rate": 9}, "failures": outages(50, "always")},
            "a",
        ),
        ({"service": {"rate": 1}}, {"service": {"rate": 0.7}, "when_full": "drop"}, "b"),
        ({"service": {"rate": 1}}, {"service": {"rate": 1.5}, "when_full": "drop"}, "a"),
    ],
)
def test_the_bottleneck_is_the_station_that_holds_the_others_up(first, second, bottleneck):
    network = machines(first, second)
    for result in qc.solve(network, "exact"), qc.simulate(network, completions=10**5, seed=1):
        assert f"bottleneck: {bottleneck}," in repr(result)


def test_the_shares_are_shown_last_and_only_where_they_apply():
    rate = {"service": {"rate": 1}}
    for second, shown in (
        ({"when_full": "drop"}, []),
        ({}, ["blocked_share"]),
        ({"failures": outages(1)}, ["blocked_share", "down_share"]),
    ):
        network = machines(rate, rate | second)
        comparison = qc.compare(network, ["exact"], completions=10**5, seed=1)
        columns = list(comparison.results["exact"].to_pandas())
        ends = [f"{key}_{end}" for end in ("low", "high") for key in columns[:8] + shown]
        assert columns[8:] == shown + ends
        widths = [f"{key}_half_width" for key in shown]
        assert list(comparison.simulation.to_pandas())[16:] == shown + widths + ends
        assert ("blocked_share" in repr(comparison)) == bool(shown)
        table = qc.sweep(network, {"b.service.rate": [1, 2]}, method="exact").to_pandas()
        assert list(table)[25:] == [f"{name}.{key}" for name in "ab" for key in shown]
    assert table["b.down_share"][0] == comparison.results["exact"].stations["b"].down_share > 0


def test_a_repair_time_is_sized_and_the_shares_are_drawn():
    network = machines(
        {"service": {"rate": 1}}, {"service": {"rate": 2}, "failures": outages(1, "always")}
    )
    sizing = qc.size(network, "b.failures.repair.mean", "b.down_share<=0.2", method="exact")
    assert sizing.value == pytest.approx(2.5, rel=1e-4)
    assert "saturated" in network._repr_html_()
    pytest.importorskip("matplotlib")
    ax = qc.plot.network(network, qc.solve(network, "exact"), measure="down_share")
    assert "b\n9% down" in [text.get_text() for text in ax.texts]
