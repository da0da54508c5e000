"""What a release stored keeps opening. Its fixtures were written by the release itself."""

import json
import pickle
import zipfile
from pathlib import Path

import pytest

import qcore as qc
from tests.releases.stored import reading

RELEASES = sorted((Path(__file__).parents[1] / "data" / "releases").iterdir())
READINGS = {each: json.loads((each / "readings.json").read_text()) for each in RELEASES}
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def every_file(*patterns):
    files = sorted(file for each in RELEASES for pattern in patterns for file in each.glob(pattern))
    return pytest.mark.parametrize("file", files, ids=lambda f: f"{f.parent.name} {f.name}")


def unpickled(release, entry):
    with zipfile.ZipFile(release / "pickles.zip") as archive:
        return pickle.loads(archive.read(entry))


def stored_table(file):
    return READINGS[file.parent][file.stem.replace("-", " ", 1)]["table"]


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
@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in READINGS[release]],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_pickle_opens_whole(release, name, state):
    value = unpickled(release, f"{name}/{state}")
    assert_holds(reading(value), READINGS[release][name])
    assert_holds(reading(pickle.loads(pickle.dumps(value))), READINGS[release][name])


@every_release
def test_a_pickled_network_can_be_changed_solved_and_simulated(release):
    network = unpickled(release, "network blocking/read")
    network.update_station("b", capacity=2)
    fresh = qc.Network.from_dict(network.to_dict())
    assert qc.solve(network).to_dict() == qc.solve(fresh).to_dict()
    runs = [qc.simulate(each, completions=5_000, seed=1).to_dict() for each in (network, fresh)]
    assert runs[0] == runs[1]


@every_file("network-*.toml", "network-*.json")
def test_a_model_file_opens_and_is_saved_as_it_was(file, tmp_path):
    network = qc.load(file)
    assert network.to_dict() == stored_table(file)
    qc.save(network, tmp_path / file.name)
    assert (tmp_path / file.name).read_text() == file.read_text()


@every_release
def test_an_exported_jmt_model_opens(release):
    stored = READINGS[release]["result closed exact"]["table"]["network"]
    assert_holds(
        qc.solve(qc.load(release / "network-closed.jsimg"), "exact").network.to_dict(), stored
    )


@every_file("fit-*.toml")
def test_a_fitted_process_opens(file):
    assert qc.load_process(file).to_dict() == stored_table(file)["process"]


@pytest.mark.parametrize("name", [x for x in READINGS[RELEASES[0]] if x.startswith("result")])
def test_a_result_from_before_service_levels_has_them(name):
    result = unpickled(RELEASES[0], f"{name}/fresh")
    for station in result.stations.values():
        if station.detail is None:
            with pytest.raises(qc.UnsupportedError, match="means only"):
                station.wait_cdf(1)
            continue
        assert station.wait_probability == pytest.approx(1 - station.wait_cdf(0), abs=1e-9)
        for kind in ("wait", "response"):
            cdf, time = getattr(station, f"{kind}_cdf"), getattr(station, f"{kind}_quantile")(0.9)
            assert cdf(0.99 * time - 1e-9) < 0.9 <= cdf(1.01 * time)
