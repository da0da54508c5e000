"""Released names stay. ``python -m tests.test_public_api`` prints the lines to pin."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import qcore as qc
from qcore.cli.main import COMMANDS, _parser
from qcore.network.results import NetworkResult, StationResult

ROOT = Path(__file__).parent.parent
PINNED = ROOT / "tests" / "data" / "public_api.txt"


def signature(function):
    given = inspect.signature(function)
    kept = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in given.parameters.items()
        if name != "self" and not name.startswith("_")
    ]
    return re.sub(r"<[^>]*>", "...", str(inspect.Signature(kept)))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        fields = getattr(value, "__dataclass_fields__", {})
        built_by_users = not fields and inspect.isfunction(value.__init__)
        yield name + (signature(value.__init__) if built_by_users else "")
        for member in sorted({*dir(value), *fields} - set(dir(Exception))):
            if not member.startswith("_"):
                found = getattr(value, member, None)
                routine = inspect.isfunction(found) or inspect.ismethod(found)
                yield f"{name}.{member}" + (signature(found) if routine else "")
    else:
        yield name + (signature(value) if callable(value) else f" = {tuple(value)}")


def surface():
    yield from describe("qc", qc)
    yield from describe("station", StationResult)
    yield from describe("network", NetworkResult)
    for command in COMMANDS:
        subparsers = _parser([command])._subparsers._group_actions[0]
        for action in subparsers.choices[command]._actions:
            yield f"qcore {command} {' '.join(action.option_strings) or action.dest.upper()}"


def test_the_public_surface_is_the_pinned_one():
    assert sorted(surface()) == sorted(PINNED.read_text().splitlines())


def test_the_stub_has_the_same_names():
    stub = ast.parse((ROOT / "qcore" / "__init__.pyi").read_text())
    names = [item.asname for node in stub.body for item in getattr(node, "names", ())]
    assert sorted(names) == qc.__all__


def test_the_manual_lists_every_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in qc.__all__ if f"`{name}`" not in page] == []


def test_every_kernel_is_built_and_has_a_stub():
    sources = sorted(f"{p.parent.name}/{p.stem}" for p in (ROOT / "pyx").rglob("*.pyx"))
    listed = re.search(r"KERNELS = (\[.*?\])", (ROOT / "setup.py").read_text(), re.DOTALL)[1]
    stubs = sorted(path.stem for path in (ROOT / "qcore" / "_kernels").glob("*.pyi"))
    assert sources == ast.literal_eval(listed)
    assert sorted(Path(source).name for source in sources) == stubs


def test_solving_imports_nothing_heavy():
    heavy = ["numba", "pandas", "matplotlib", "pyarrow", "scipy.stats", "scipy.optimize"]
    program = (
        "import sys, qcore as qc; repr(qc.solve(qc.example('feedback')));"
        f"print([name for name in {heavy} if name in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


if __name__ == "__main__":
    print(*surface(), sep="\n")
