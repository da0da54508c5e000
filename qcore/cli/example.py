"""``qcore example``."""

import argparse
from pathlib import Path

from qcore.cli import common
from qcore.errors import ModelError
from qcore.examples.catalogue import EXAMPLES, example, options_of
from qcore.io.model_files import file_text, save


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", metavar="NAME", help=f"{', '.join(EXAMPLES)}; without one, list them"
    )
    parser.add_argument("--rate", type=float, help="the rate of the arrivals")
    parser.add_argument("--stations", type=int, metavar="N", help="generated: its size (100)")
    parser.add_argument("--seed", type=int, metavar="N", help="generated: which network (1)")
    parser.add_argument(
        "--feedback", action="store_const", const=True, help="generated: add routes that lead back"
    )
    parser.add_argument(
        "--format",
        choices=("table", "toml", "json", "csv"),
        help="default: what the name of --output ends in, otherwise table for the list and toml "
        "for a model",
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write here, not to standard output")


def run(arguments: argparse.Namespace) -> None:
    given = {key: getattr(arguments, key) for key in ("rate", "stations", "seed", "feedback")}
    options = {key: value for key, value in given.items() if value is not None}
    if arguments.name is None:
        if options or arguments.format == "toml":
            raise ModelError(f"name an example to write out: {', '.join(EXAMPLES)}")
        rows = [
            {
                "name": name,
                "model": summary,
                "options": " ".join(f"--{o}" for o in options_of(name)),
            }
            for name, (_, summary) in EXAMPLES.items()
        ]
        common.emit(arguments, data=rows, rows=rows)
        return
    if arguments.format == "csv":
        raise ModelError("a model can be written as toml or json, but not as csv")
    network = example(arguments.name, **options)
    if arguments.format is None and arguments.output not in (None, "-"):
        save(network, arguments.output)
    else:
        syntax = "json" if arguments.format == "json" else "toml"
        common.write(file_text(network, syntax, Path()), arguments.output)
