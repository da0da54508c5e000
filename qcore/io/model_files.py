"""Model files in TOML and JSON."""

import json
import tomllib
from pathlib import Path

from qcore.errors import ModelError
from qcore.io.files import PathLike, write_atomically
from qcore.network import Network


def load(path: PathLike) -> Network:
    """Read a model file."""
    file = Path(path)
    try:
        text = file.read_text(encoding="utf-8-sig")
        model = json.loads(text) if file.suffix.lower() == ".json" else tomllib.loads(text)
        return Network.from_dict(model, folder=file.parent)
    except (OSError, ValueError) as error:
        raise ModelError(f"{file}: {error}") from None


def save(network: Network, path: PathLike) -> None:
    """Write a model file, as JSON if its name ends in .json and otherwise as TOML."""
    import tomlkit

    model = network.to_dict()
    as_json = Path(path).suffix.lower() == ".json"
    write_atomically(path, json.dumps(model, indent=2) if as_json else tomlkit.dumps(model))
