"""Builds the kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

# Listed by hand: a glob that matches nothing would build a wheel without kernels.
KERNELS = [
    "blocking/blocking",
    "closed/closed_galerkin",
    "closed/marie",
    "closed/mva",
    "closed/smooth_ring",
    "clusters/galerkin",
    "ctmc/sparse_chain",
    "ctmc/state_space",
    "decomposition/outlets",
    "decomposition/residuals",
    "fit/absorption",
    "fit/acyclic",
    "fit/em",
    "fit/probes",
    "linalg/dense",
    "multiscale/multiscale",
    "multiscale/neighbourhoods",
    "qbd/mg1",
    "qbd/qbd",
    "simulation/sampling",
    "simulation/simulator",
    "station/servers",
    "station/station",
    "tails/tails",
]

CHECKED = os.environ.get("QCORE_CHECKED") == "1"
NO_CLONES = os.environ.get("QCORE_NO_CLONES") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]


def compiler_flags() -> list[str]:
    if sys.platform == "win32":
        return ["/O2"]
    if CHECKED:
        return ["-O1", "-g", "-fopenmp-simd", "-fno-omit-frame-pointer", *SANITIZERS]
    optimised = ["-O3", "-g0", "-fopenmp-simd", "-fno-trapping-math", "-fno-math-errno"]
    return [*optimised, "-Wno-unused-function"]  # no module uses all of a shared header


def extensions(names: list[str]) -> list[Extension]:
    macros = [("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")]
    if NO_CLONES:
        macros.append(("QCORE_NO_CLONES", "1"))
    modules = [
        Extension(
            f"qcore._kernels.{Path(name).name}",
            [f"pyx/{name}.pyx"],
            include_dirs=["pyx", np.get_include()],
            depends=sorted(path.as_posix() for path in Path("pyx").rglob("*.h")),
            define_macros=macros,
            extra_compile_args=compiler_flags(),
            extra_link_args=SANITIZERS if CHECKED else [],
        )
        for name in names
    ]
    return cythonize(
        modules,
        nthreads=0 if sys.platform == "win32" else min(os.cpu_count() or 1, len(names)),
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=[".", "pyx", *sorted({f"pyx/{Path(name).parent}" for name in KERNELS})],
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
