"""The dense algebra of dense.pxd, for Python callers and for its tests."""

import numpy as np

cimport dense


cdef double[:, ::1] square_copy(matrix):
    result = np.array(matrix, dtype=np.float64, order="C")
    if result.ndim != 2 or result.shape[0] != result.shape[1] or not result.size:
        raise ValueError(f"expected a square matrix, not shape {result.shape}")
    return result


cdef double[::1] vector_copy(vector, Py_ssize_t n):
    return np.array(vector, dtype=np.float64).reshape(n)


cdef answer(int status, values):
    if status == dense.NO_MEMORY:
        raise MemoryError
    return None if status else np.asarray(values)


def gemm(double alpha, const double[:, ::1] A, const double[:, ::1] B, double beta,
         double[:, ::1] C):
    """C := alpha A B + beta C."""
    cdef Py_ssize_t m = A.shape[0], k = A.shape[1], n = B.shape[1]
    if B.shape[0] != k or C.shape[0] != m or C.shape[1] != n or not m * n * k:
        raise ValueError("the shapes do not make a product")
    with nogil:
        dense.gemm(m, n, k, alpha, &A[0, 0], k, &B[0, 0], n, beta, &C[0, 0], n)


def inverse(matrix):
    """The inverse, or None if there is none."""
    cdef double[:, ::1] A = square_copy(matrix)
    cdef int status
    with nogil:
        status = dense.invert(A.shape[0], &A[0, 0])
    return answer(status, A)


def solve(matrix, vector, bint left=False):
    """x with A x = b, or with x A = b; None if A is singular."""
    cdef double[:, ::1] A = square_copy(matrix)
    cdef Py_ssize_t n = A.shape[0]
    cdef double[::1] x = vector_copy(vector, n)
    cdef int[::1] pivots = np.empty(n, dtype=np.intc)
    cdef int status
    with nogil:
        status = dense.lu_factor(n, &A[0, 0], &pivots[0])
        if status == dense.OK and left:
            dense.lu_solve_left(n, &A[0, 0], &pivots[0], &x[0])
        elif status == dense.OK:
            dense.lu_solve(n, &A[0, 0], &pivots[0], &x[0])
    return answer(status, x)


def generator_inverse(rates, exits):
    """(-T)^-1 from T's off-diagonal entries and exits = -T 1; None if T is singular."""
    cdef double[:, ::1] W = square_copy(rates)
    cdef double[::1] leaving = vector_copy(exits, W.shape[0])
    cdef int status
    with nogil:
        status = dense.invert_generator(W.shape[0], &W[0, 0], &leaving[0])
    return answer(status, W)


def stationary(generator):
    """The stationary vector, from the off-diagonal entries; None if it is not unique."""
    cdef double[:, ::1] Q = square_copy(generator)
    cdef double[::1] pi = np.empty(Q.shape[0])
    cdef int status
    with nogil:
        status = dense.stationary(Q.shape[0], &Q[0, 0], &pi[0])
    return answer(status, pi)
