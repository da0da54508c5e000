"""The names under which earlier releases pickled things that have moved since."""

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from qcore import _checks as check

# Within ``qcore``: the module that a pickle names, and the one that holds its classes today.
MOVED_MODULES = {
    "analysis.chain_layout": "analysis.ctmc.layout",
    "analysis.driver": "analysis.decomposition.driver",
    "analysis.end_to_end": "analysis.measures.end_to_end",
    "analysis.exact": "analysis.ctmc.exact",
    "analysis.marie": "analysis.closed.marie",
    "analysis.mva": "analysis.product_form.mva",
}
RENAMED_ATTRIBUTES = {
    "_spec": "table",
    "_exits": "exit_rates",
    "_chain": "chain",
    "_reference": "reference",
    "_outcomes": "outcomes",
    "_picked": "picked",
}


class _Alias(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # a scan of ``sys.modules`` must import nothing
            raise AttributeError(name)
        home = MOVED_MODULES[self.__name__.removeprefix("qcore.")]
        return getattr(importlib.import_module(f"qcore.{home}"), name)


def alias_moved_modules(package: str) -> None:
    """Let pickles find the modules that were in this package. It is called as that is imported."""
    for old in MOVED_MODULES:
        name = f"qcore.{old}"
        if name.rpartition(".")[0] == package:
            sys.modules[name] = _Alias(name)


class Restorable:
    """An object that takes the attributes of a pickle under their present names."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(value, np.ndarray):  # arrays come back writable
                check.frozen(value)
            self.__dict__[RENAMED_ATTRIBUTES.get(name, name)] = value
