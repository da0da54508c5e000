"""``qcore convert``."""

import argparse
from pathlib import Path

from qcore.cli import common
from qcore.errors import ModelError
from qcore.io.model_files import SYNTAXES, file_text, load


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    parser.add_argument("target", nargs="?", metavar="FILE", help="the same as --output")
    parser.add_argument(
        "--format",
        choices=("toml", "json", "jmt", "jmva"),
        help="default: what the name of the output ends in, otherwise toml",
    )
    parser.add_argument("--output", "-o", metavar="FILE", help="write here, not to standard output")


def run(arguments: argparse.Namespace) -> None:
    if arguments.target and arguments.output:
        raise ModelError("name the output once: as FILE or with --output")
    output = arguments.target or arguments.output
    file = Path(output or "-")
    syntax = arguments.format or SYNTAXES.get(file.suffix.lower())
    if syntax is None and file.suffix:
        raise ModelError(f"{output}: end the name in {', '.join(SYNTAXES)}, or give --format")
    common.write(file_text(load(arguments.model), syntax or "toml", file.parent), output)
