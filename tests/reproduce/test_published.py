import pytest

from tests.published import CASES, case_ids
from tests.reproduce.__main__ import main
from tests.reproduce.cases import RUNNERS, SLOW, agrees, runner


def test_every_case_has_a_runner_and_every_runner_a_case():
    assert [name for name in CASES if runner(name) is None] == []
    assert [prefix for prefix in (*RUNNERS, *SLOW) if not case_ids(prefix)] == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name.startswith(SLOW) else name
        for name in CASES
    ],
)
def test_case_is_within_its_tolerance(name):
    case = CASES[name]
    computed = runner(name)(case)
    for key, expected in case["recomputed"].items():
        assert agrees(case, key, computed[key]), f"{key}: {computed[key]}, not {expected}"


def test_the_command_prints_printed_against_computed(capsys):
    assert main(["horvath2008-I-a-moments"]) == 0
    assert ["n=2", "0.93967", "0.9396696", "0.9396696", "ok"] in map(
        str.split, capsys.readouterr().out.splitlines()
    )


def test_the_command_fails_on_a_wrong_value(capsys, monkeypatch):
    monkeypatch.setitem(RUNNERS, "horvath2008-I-a-moments", lambda case: {"n=2": 1, "n=3": 1})
    assert main(["horvath2008-I-a-moments"]) == 1
    assert "0 of 1 cases" in capsys.readouterr().out
