"""The services that lower layers get from higher ones, imported when they are first needed."""

import importlib
from types import ModuleType

# The modules for "views", "files", "tables" and "simulation". `qcore.__init__` fills this in.
MODULES: dict[str, str] = {}


def provider(role: str) -> ModuleType:
    return importlib.import_module(MODULES[role])


class Viewable:
    """An object that the report layer prints, and shows in a notebook."""

    def __repr__(self) -> str:
        return provider("views").text(self)

    def _repr_html_(self) -> str:
        return provider("views").html(self)
