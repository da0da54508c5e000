"""``qcore compare``."""

import argparse

from qcore.analysis.methods import METHODS
from qcore.cli import common, console, simulate
from qcore.cli.main import NO_ANSWER
from qcore.io import load
from qcore.studies.compare import compare


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument(
        "--methods",
        "--method",
        action="extend",
        type=lambda names: [name.strip() for name in names.split(",")],
        metavar="NAME,NAME",
        help=f"all, or some of auto, {', '.join(METHODS)} (default: auto, qna, fifiqueues)",
    )
    simulate.add_options(parser)
    common.add_output(parser)
    common.add_plot(parser, "the methods' values beside the simulated ones")


def run(arguments: argparse.Namespace) -> int:
    network = load(arguments.model)
    common.check_destinations(arguments)
    options = simulate.options_of(arguments, network)
    with common.executor_of(arguments) as executor:
        comparison = compare(network, arguments.methods, executor=executor, **options)
    for method, result in {"simulation": comparison.simulation, **comparison.results}.items():
        console.warn(f"{method}: {warning}" for warning in result.warnings)
    console.warn(f"{method} gave no answer: {why}" for method, why in comparison.failures.items())
    common.emit(
        arguments, data=comparison.to_dict(), rows=comparison.records(), text=repr(comparison)
    )
    common.draw(arguments, "comparison_sheet", comparison)
    return simulate.status_of(arguments, comparison.simulation) if comparison.results else NO_ANSWER
