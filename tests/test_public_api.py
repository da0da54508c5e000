"""Released names stay, and calls that worked keep working.

``python -m tests.test_public_api`` prints the lines to pin at a release.
"""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qcore as qc
from docs.site.public import HIDDEN_FIELDS, INTERNAL
from qcore.analysis.methods import METHODS, options_of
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
        internal = " ".join(names for kind, names in INTERNAL.items() if issubclass(value, kind))
        unpinned = {*dir(Exception), *HIDDEN_FIELDS, *internal.split()}
        for member in sorted({*dir(value), *fields} - unpinned):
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
    for method in METHODS:
        shown = ", ".join(f"{key}={value!r}" for key, value in options_of(method).items())
        yield f"solve:{method}({shown and '*, '}{shown})"
    for command in COMMANDS:
        subparsers = _parser([command])._subparsers._group_actions[0]
        for action in subparsers.choices[command]._actions:
            yield f"qcore {command} {' '.join(action.option_strings) or action.dest.upper()}"


def parameters(text):
    """A pinned signature's positional and keyword-only parameters, each with its default."""
    given = ast.parse(f"def f({text}: ...").body[0].args
    positional = [*given.posonlyargs, *given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    pairs = zip([*positional, *given.kwonlyargs], [*defaults, *given.kw_defaults], strict=True)
    values = {each.arg: default and ast.unparse(default) for each, default in pairs}
    return [each.arg for each in positional], values, (given.vararg, given.kwarg)


def breaks(old, new):
    """Why a call that fitted one signature may not fit the other, or None."""
    (order, defaults, rests), (new_order, new_defaults, new_rests) = map(parameters, (old, new))
    if new_order[: len(order)] != order:
        return "its positional parameters moved"
    if any(rest and not kept for rest, kept in zip(rests, new_rests, strict=True)):
        return "it takes no further arguments"
    for name, default in defaults.items():
        # A default may become None, which leaves the choice to the function.
        if name not in new_defaults or (default and new_defaults[name] not in (default, "None")):
            return f"{name} is gone, or has another default"
    required = [name for name, x in new_defaults.items() if x is None and name not in defaults]
    return f"it requires {required}" if required else None


def parts(line):
    """A line's name, and its signature or its set of choices."""
    name, kind, rest = re.fullmatch(r"(.*?)(\(| = |$)(.*)", line).groups()
    return name, set(ast.literal_eval(rest)) if kind == " = " else rest


def test_the_public_surface_is_compatible_with_the_pinned_one():
    present, broken = dict(map(parts, surface())), {}
    for name, old in map(parts, PINNED.read_text().splitlines()):
        if name not in present:
            broken[name] = "it is gone"
        elif isinstance(old, set):
            broken[name] = old - present[name]
        elif old:
            broken[name] = breaks(old, present[name])
    assert {name: reason for name, reason in broken.items() if reason} == {}


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("a, b=1, *, c=2, **more)", True),
        ("a=0, b=1, c=2, *, d=3, **more)", True),
        ("b=1, a=0, *, c=2, **more)", False),
        ("a, b=5, *, c=2, **more)", False),
        ("a, b=1, *, c=2, d, **more)", False),
        ("a, b=1, **more)", False),
        ("a, *, b=1, c=2, **more)", False),
        ("a, b=1, *, c=2)", False),
    ],
)
def test_which_changes_of_a_signature_are_compatible(new, compatible):
    assert (breaks("a, b=1, *, c=2, **more)", new) is None) == compatible


def test_the_stub_has_the_same_names():
    stub = ast.parse((ROOT / "qcore" / "__init__.pyi").read_text())
    names = [item.asname for node in stub.body for item in getattr(node, "names", ())]
    assert sorted(names) == qc.__all__


def test_the_manual_lists_every_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in qc.__all__ if f"`{name}`" not in page] == []


def test_every_kernel_is_built_and_has_a_stub():
    sources = sorted(f"{p.parent.name}/{p.stem}" for p in (ROOT / "pyx").rglob("*.pyx"))
    stubs = sorted(path.stem for path in (ROOT / "qcore" / "_kernels").glob("*.pyi"))
    assert len(sources) == len(list(ROOT.glob("pyx/*/*.pyx")))
    assert sorted(Path(source).name for source in sources) == stubs


def test_no_package_reads_the_private_members_of_another():
    defined, read = {}, {}
    for path in (ROOT / "qcore").rglob("*.py"):
        package = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = getattr(node, "attr", None) or getattr(node, "name", None)
            name = name or getattr(node, "id", None)
            if isinstance(name, str) and re.match(r"_[a-z]", name):
                loads = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load)
                (read if loads else defined).setdefault(name, set()).add(package)
    foreign = {name: read[name] - defined[name] for name in read.keys() & defined.keys()}
    assert {name: packages for name, packages in foreign.items() if packages} == {}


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
