"""``qcore solve``."""

import argparse

from qcore.analysis.methods import METHODS, solve
from qcore.cli import common
from qcore.io import load


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument(
        "--method", default="auto", metavar="NAME", help=f"auto (default), {', '.join(METHODS)}"
    )
    parser.add_argument(
        "--effort",
        type=int,
        metavar="N",
        help="multiscale: 1 is fastest, 3 most accurate (default 2)",
    )
    parser.add_argument("--workers", type=int, metavar="N", help="multiscale: threads (default 1)")
    common.add_output(parser)


def run(arguments: argparse.Namespace) -> None:
    given = {"effort": arguments.effort, "workers": arguments.workers}
    options = {key: value for key, value in given.items() if value is not None}
    result = solve(load(arguments.model), arguments.method, **options)
    common.warn(result.warnings)
    common.emit(arguments, data=result.to_dict(), rows=result._rows(), text=repr(result))
