"""Check the JMT import on public models: ``python -m benchmarks.real_jmt_models FOLDER``.

Each file is loaded, exported and loaded again, and simulated beside the results that JMT stored in
it. The files belong to others and are not in this repository.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from xml.etree import ElementTree

import qcore as qc
from qcore.network.results import part_at

# JSIM numbers its measures, and JMVA names them.
MEASURES = {"0": "mean_jobs", "2": "mean_response", "5": "throughput", "Queue length": "mean_jobs"}
OF_THE_NETWORK = {"8": "mean_response", "9": "throughput", "10": "mean_jobs"}


def stored(path: Path):
    """The station, class, measure and value of each result in the file."""
    root = ElementTree.parse(path).getroot()
    if root.find("whatIf") is not None:
        return
    # A what-if analysis has a sample for each step, and any other run for each moment.
    which = -1 if root.find(".//parametric[@enabled='true']") is None else 0
    for measure in root.findall("results/measure"):
        kind, station = measure.get("type"), measure.get("referenceStation")
        if (samples := measure.findall("sample")) and kind in MEASURES | OF_THE_NETWORK:
            value = float(samples[which].get("meanValue"))
            place = (station, MEASURES[kind]) if kind in MEASURES else (None, OF_THE_NETWORK[kind])
            yield place[0], measure.get("referenceClass"), place[1], value
    for station in root.findall("solutions//stationresults"):
        for own in station:
            for measure in own.findall("measure[@measureType='Queue length']"):
                value = float(measure.get("meanValue"))
                yield station.get("station"), own.get("customerclass"), "mean_jobs", value
            for measure in own.findall("measure[@measureType='Number of Customers']"):
                value = float(measure.get("meanValue"))
                yield station.get("station"), own.get("customerclass"), "mean_jobs", value


def differences(path: Path, result: qc.Result):
    for station, job_class, key, value in stored(path):
        if value and (station is None or station in result.stations):
            own = job_class if job_class in result.classes else None
            ours = getattr(part_at(result, station, own), key)
            yield (
                abs(ours / value - 1),
                f"{station} {own} {key} {ours:.4g}/{value:.4g}",
            )


def report(path: Path, completions: int) -> str:
    try:
        network = qc.load(path)
        result = qc.simulate(network, completions=completions, seed=1)
    except qc.QcoreError as error:
        return "REFUSED " + " ".join(str(error).removeprefix(f"{path}: ").split())[:240]
    with tempfile.TemporaryDirectory() as folder:
        try:
            qc.save(network, Path(folder, "again" + path.suffix))
            again = qc.load(Path(folder, "again" + path.suffix))
            jobs = qc.simulate(again, completions=completions, seed=1).network.mean_jobs
            moved = f"{jobs / (result.network.mean_jobs or 1) - 1:+.1%} when exported"
        except qc.UnsupportedError as error:
            moved = " ".join(str(error).split())
    found = sorted(differences(path, result))
    worst = (
        f"{len(found)} results, at worst {found[-1][0]:.1%} off ({found[-1][1]})"
        if found
        else "no results"
    )
    return f"loads; {worst}; {moved}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--completions", type=int, default=2_000_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qc.QcoreWarning)
    for path in sorted(arguments.folder.glob("*.j[sm]*")):
        print(f"{path.name}: {report(path, arguments.completions)}")


if __name__ == "__main__":
    main()
