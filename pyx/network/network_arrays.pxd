# Rows of links, and the arrays that hold them, without the cost of memoryviews.

cimport numpy as cnp


cdef struct Rows:
    # Row i has the entries from starts[i] to starts[i + 1].
    Py_ssize_t count
    cnp.npy_intp* starts
    cnp.npy_intp* targets
    double* shares


cdef inline cnp.ndarray zeros(cnp.npy_intp size, int kind):
    return cnp.PyArray_ZEROS(1, &size, kind, 0)


cdef inline void* entries(array, int kind, Py_ssize_t size) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), kind)
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"expected {size} values of NumPy's type {kind} in C order")
    return cnp.PyArray_DATA(array)


cdef inline double* reals(array, Py_ssize_t size) except NULL:
    return <double*>entries(array, cnp.NPY_DOUBLE, size)


cdef inline cnp.npy_intp* indices(array, Py_ssize_t size) except NULL:
    return <cnp.npy_intp*>entries(array, cnp.NPY_INTP, size)


cdef inline Rows rows_of(links) except *:
    # From (starts, targets) or (starts, targets, shares), which the caller keeps alive.
    cdef Rows rows
    rows.count = len(links[0]) - 1
    rows.starts = indices(links[0], rows.count + 1)
    rows.targets = indices(links[1], rows.starts[rows.count])
    rows.shares = reals(links[2], rows.starts[rows.count]) if len(links) > 2 else NULL
    return rows


cdef inline tuple new_links(Py_ssize_t count, Py_ssize_t size, Rows* rows):
    cdef cnp.ndarray starts = zeros(count + 1, cnp.NPY_INTP)
    cdef cnp.ndarray targets = zeros(size, cnp.NPY_INTP), shares = zeros(size, cnp.NPY_DOUBLE)
    rows.count = count
    rows.starts = <cnp.npy_intp*>cnp.PyArray_DATA(starts)
    rows.targets = <cnp.npy_intp*>cnp.PyArray_DATA(targets)
    rows.shares = <double*>cnp.PyArray_DATA(shares)
    return starts, targets, shares


cdef inline tuple trimmed(tuple links, Rows* rows):
    cdef Py_ssize_t size = rows.starts[rows.count]
    return links if size == len(links[1]) else (links[0], links[1][:size], links[2][:size])
