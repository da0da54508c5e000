"""``qcore simulate``."""

import argparse
from typing import Any

from qcore.analysis.methods import solve
from qcore.cli import common, console
from qcore.cli.main import NO_ANSWER
from qcore.cli.solve import add_result_output, emit_result
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.io import load
from qcore.network import Network, Result
from qcore.simulation import simulate

_OPTIONS = ("precision", "completions", "max_completions", "seed", "workers")


def add_options(parser: argparse.ArgumentParser) -> None:
    """The flags of a simulation."""
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--precision",
        type=float,
        metavar="SHARE",
        help="run until the 95%% half-widths are this share of the values (default 0.01)",
    )
    length.add_argument(
        "--completions", type=float, metavar="N", help="or for N services, at all stations together"
    )
    parser.add_argument(
        "--max-completions", type=float, metavar="N", help="the budget of --precision (default 1e9)"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="makes the run repeatable")
    common.add_workers(parser, "threads")
    common.add_scheduler(parser)
    parser.add_argument(
        "--warm-start", action="store_true", help="start from the analytic mean queue lengths"
    )


def options_of(arguments: argparse.Namespace, network: Network) -> dict[str, Any]:
    """The keywords of ``simulate`` that the flags ask for."""
    options = {key: getattr(arguments, key) for key in _OPTIONS}
    if arguments.warm_start:
        try:
            options["start"] = solve(network)
        except (ConvergenceError, UnsupportedError) as error:
            console.warn([f"no warm start: {error}"])
    return {key: value for key, value in options.items() if value is not None}


def status_of(arguments: argparse.Namespace, result: Result) -> int:
    """A run of a given length has done what was asked, whatever its warnings."""
    return 0 if result.converged or arguments.completions else NO_ANSWER


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    add_options(parser)
    parser.add_argument(
        "--rare",
        metavar="STATION",
        help="find this station's small loss by splitting; --precision (default 0.1) is then its",
    )
    add_result_output(parser)


def run(arguments: argparse.Namespace) -> int:
    network = load(arguments.model)
    common.check_destinations(arguments)
    options = options_of(arguments, network)
    with common.executor_of(arguments) as executor:
        result = simulate(network, executor=executor, rare=arguments.rare, **options)
    emit_result(arguments, network, result)
    return status_of(arguments, result)
