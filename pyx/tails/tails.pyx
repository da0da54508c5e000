"""A station's chain, and a few phases for what leaves it. docs/tails.md has the mathematics.

Streams are given as a ``generator`` and its ``events``, a matrix for each mark. ``tilts`` have a
column for each mark. What breaks down raises ``FloatingPointError``.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, cos, exp, fabs, fmax, fmin, isfinite, log, pow, sin, sqrt
from scipy.linalg.cython_lapack cimport dgeev, dgesvd

cimport dense
from arrays cimport data_of, empty, values_of

cnp.import_array()


cdef int check(int status) except -1:
    if status == dense.NO_MEMORY:
        raise MemoryError
    if status:
        raise FloatingPointError("a chain of the tails is singular")
    return 0


include "tails_modes.pxi"
include "tails_reduction.pxi"
include "tails_chain.pxi"
