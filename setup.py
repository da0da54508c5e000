"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = sorted(Path("pyx").glob("*/*.pyx"))
if not KERNELS:  # or the wheel would be built without them
    raise SystemExit("there are no kernels under pyx/; run this from the project's top folder")

CHECKED = os.environ.get("QCORE_CHECKED") == "1"
NO_CLONES = os.environ.get("QCORE_NO_CLONES") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]


def compiler_flags() -> list[str]:
    if sys.platform == "win32":
        return ["/O2", "/std:c11", "/utf-8"]
    if CHECKED:
        return ["-O1", "-g", "-fopenmp-simd", "-fno-omit-frame-pointer", *SANITIZERS]
    optimised = ["-O3", "-g0", "-fopenmp-simd", "-fno-trapping-math", "-fno-math-errno"]
    return [*optimised, "-Wno-unused-function"]  # no module uses all of a shared header


def extensions(sources: list[Path]) -> list[Extension]:
    macros = [("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")]
    if NO_CLONES:
        macros.append(("QCORE_NO_CLONES", "1"))
    modules = [
        Extension(
            f"qcore._kernels.{source.stem}",
            [source.as_posix()],
            include_dirs=["pyx", np.get_include()],
            depends=sorted(path.as_posix() for path in Path("pyx").rglob("*.h")),
            define_macros=macros,
            extra_compile_args=compiler_flags(),
            extra_link_args=SANITIZERS if CHECKED else [],
        )
        for source in sources
    ]
    return cythonize(
        modules,
        nthreads=0 if sys.platform == "win32" else min(os.cpu_count() or 1, len(sources)),
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=[".", "pyx", *sorted({source.parent.as_posix() for source in sources})],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    )


if __name__ == "__main__":
    setup(ext_modules=extensions(KERNELS), options={"build_ext": {"parallel": os.cpu_count()}})
