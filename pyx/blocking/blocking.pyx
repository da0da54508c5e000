"""The chains of the blocking method, and the sweeps that make neighbouring ones agree.

docs/blocking.md has the mathematics, and the equations that are cited here.
"""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport exp, fabs, fmax, fmin, log, log1p, sqrt
from libc.stdint cimport int32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy

cimport chains
cimport dense
from arrays cimport empty, values_of

import numpy as np

cnp.import_array()

include "containers.pxi"
include "ports.pxi"
include "moves.pxi"
include "shapes.pxi"
include "steady_state.pxi"
include "closure.pxi"
include "pools.pxi"
include "lines.pxi"
include "sweeps.pxi"
include "waves.pxi"
