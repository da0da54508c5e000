"""``qcore size``."""

import argparse

from qcore.analysis.methods import METHODS
from qcore.cli import common, console
from qcore.errors import ModelError
from qcore.io import load, save
from qcore.report.sections import as_text
from qcore.report.studies import sizing_rows, sizing_sections
from qcore.studies.size import size
from qcore.studies.verification import SIMULATION


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    common.add_vary(
        parser, "PARAMETER", "cpu.capacity, cpu.servers, cpu.arrivals.rate, or '*.capacity' for all"
    )
    parser.add_argument(
        "--until",
        required=True,
        action="append",
        metavar="TARGET",
        help="such as 'cpu.loss_probability<=1e-6' or 'cpu.wait_cdf(20)>=0.8'; may be repeated",
    )
    parser.add_argument(
        "--goal",
        choices=("least", "greatest"),
        help="default: the least capacity, servers or service rate, the greatest arrival rate",
    )
    common.add_method(parser, (*METHODS, SIMULATION))
    common.add_precision(parser)
    parser.add_argument(
        "--verify", action="store_true", help="simulate the answer, and correct it if it misses"
    )
    common.add_workers(parser, "multiscale: threads")
    parser.add_argument("--save", metavar="FILE", help="write the sized model")
    common.add_listing(parser)
    common.add_output(parser)


def run(arguments: argparse.Namespace) -> None:
    if len(arguments.vary) > 1:
        raise ModelError("size varies one parameter; name several stations with *, or use sweep")
    network = load(arguments.model)
    common.check_destinations(arguments)
    options = common.given(
        arguments, "goal", "method", "effort", "workers", *common.PRECISION_OPTIONS
    )
    sizing = size(network, arguments.vary[0], arguments.until, verify=arguments.verify, **options)
    console.warn(sizing.warnings)
    text = as_text(sizing_sections(sizing, everything=arguments.all))
    common.emit(arguments, data=sizing.to_dict(), rows=sizing_rows(sizing), text=text)
    if arguments.save is not None:
        save(sizing.network, arguments.save)
