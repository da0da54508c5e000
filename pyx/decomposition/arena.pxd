# Memory that is taken piece by piece, without the GIL, and given back at once; and a check of the
# arrays that come from Python.

cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree


cdef struct Arena:
    void** last  # each piece starts with the address of the one before it


cdef inline int out_of_memory() except -1 with gil:
    raise MemoryError


cdef inline void* zeros(Arena* arena, size_t count, size_t size) except NULL nogil:
    cdef void** piece = <void**>PyMem_RawCalloc(1, 16 + count * size)
    if not piece:
        out_of_memory()
    piece[0], arena.last = arena.last, piece
    return <char*>piece + 16


cdef inline double* numbers(Arena* arena, size_t count) except NULL nogil:
    return <double*>zeros(arena, count, sizeof(double))


cdef inline Py_ssize_t* indices(Arena* arena, size_t count) except NULL nogil:
    return <Py_ssize_t*>zeros(arena, count, sizeof(Py_ssize_t))


cdef inline void give_back(Arena* arena) noexcept nogil:
    cdef void** piece
    while arena.last:
        piece, arena.last = arena.last, <void**>arena.last[0]
        PyMem_RawFree(piece)


cdef inline void* entries_of(array, int kind, Py_ssize_t size) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), kind)
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"expected {size} entries of NumPy's type {kind} in C order")
    return cnp.PyArray_DATA(array)


cdef inline Py_ssize_t* indices_in(array, Py_ssize_t size) except NULL:
    return <Py_ssize_t*>entries_of(array, cnp.NPY_INTP, size)


cdef inline char* flags_in(array, Py_ssize_t size) except NULL:
    return <char*>entries_of(array, cnp.NPY_BOOL, size)


cdef inline cnp.ndarray new_zeros(cnp.npy_intp size, int kind):
    return cnp.PyArray_ZEROS(1, &size, kind, 0)


# Compressed rows, as in `SparseLinks`.
cdef struct Rows:
    const Py_ssize_t* starts
    const Py_ssize_t* ends  # what is at the other end of each link
    const double* shares


cdef inline Rows rows_in(links, Py_ssize_t count) except *:
    starts, ends, shares = links
    cdef const Py_ssize_t* first = indices_in(starts, count + 1)
    return Rows(
        first, indices_in(ends, first[count]),
        <double*>entries_of(shares, cnp.NPY_DOUBLE, first[count]))
