"""What a release stored keeps opening. Its fixtures were written by the release itself."""

import json
import pickle
import zipfile
from pathlib import Path

import pytest

import qcore as qc
from tests.releases.stored import reading

RELEASE = Path(__file__).parents[1] / "data" / "releases" / "1.0"
READINGS = json.loads((RELEASE / "readings.json").read_text())


def assert_holds(found, stored):
    """Later releases may add keys, but what was there stays."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value)
    elif isinstance(stored, list):
        for ours, theirs in zip(found, stored, strict=True):
            assert_holds(ours, theirs)
    else:
        assert found == (pytest.approx(stored, rel=1e-6) if type(stored) is float else stored)


@pytest.mark.filterwarnings("ignore::qcore.QcoreWarning")
@pytest.mark.parametrize("state", ["fresh", "read"])
@pytest.mark.parametrize("name", READINGS)
def test_a_pickle_opens_whole(name, state):
    with zipfile.ZipFile(RELEASE / "pickles.zip") as archive:
        value = pickle.loads(archive.read(f"{name}/{state}"))
    assert_holds(reading(value), READINGS[name])
    assert_holds(reading(pickle.loads(pickle.dumps(value))), READINGS[name])


def test_a_pickled_network_can_be_changed_solved_and_simulated():
    with zipfile.ZipFile(RELEASE / "pickles.zip") as archive:
        network = pickle.loads(archive.read("network blocking/read"))
    network.update_station("b", capacity=2)
    fresh = qc.Network.from_dict(network.to_dict())
    assert qc.solve(network).to_dict() == qc.solve(fresh).to_dict()
    runs = [qc.simulate(each, completions=5_000, seed=1).to_dict() for each in (network, fresh)]
    assert runs[0] == runs[1]


@pytest.mark.parametrize("file", ["network-finite.toml", "network-blocking.json"])
def test_a_model_file_opens_and_is_saved_as_it_was(file, tmp_path):
    network = qc.load(RELEASE / file)
    assert network.to_dict() == READINGS[Path(file).stem.replace("-", " ")]["table"]
    qc.save(network, tmp_path / file)
    assert (tmp_path / file).read_text() == (RELEASE / file).read_text()


def test_an_exported_jmt_model_opens():
    stored = READINGS["result closed exact"]["table"]["network"]
    assert_holds(
        qc.solve(qc.load(RELEASE / "network-closed.jsimg"), "exact").network.to_dict(), stored
    )


@pytest.mark.parametrize("file", sorted(RELEASE.glob("fit-*.toml")), ids=lambda file: file.stem)
def test_a_fitted_process_opens(file):
    stored = READINGS[file.stem.replace("-", " ")]["table"]["process"]
    assert qc.load_process(file).to_dict() == stored


@pytest.mark.parametrize("name", [name for name in READINGS if name.startswith("result")])
def test_a_pickled_result_has_service_levels(name):
    with zipfile.ZipFile(RELEASE / "pickles.zip") as archive:
        result = pickle.loads(archive.read(f"{name}/fresh"))
    for station in result.stations.values():
        if station.detail is None:
            with pytest.raises(qc.UnsupportedError, match="means only"):
                station.wait_cdf(1)
            continue
        assert station.wait_probability == pytest.approx(1 - station.wait_cdf(0), abs=1e-9)
        for kind in ("wait", "response"):
            cdf, time = getattr(station, f"{kind}_cdf"), getattr(station, f"{kind}_quantile")(0.9)
            assert cdf(0.99 * time - 1e-9) < 0.9 <= cdf(1.01 * time)
