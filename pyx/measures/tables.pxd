# A network's arrays and its stations' results, as the kernels of this folder read them.

cimport numpy as cnp

from arrays cimport data_of


cdef struct Rows:  # SparseLinks, or Groups if there are no shares
    Py_ssize_t count
    const Py_ssize_t* starts
    const Py_ssize_t* stations
    const double* shares


cdef struct Figures:  # a row of ResultTable.values
    double arrival_rate
    double throughput
    double loss
    double utilization
    double mean_jobs
    double var_jobs
    double mean_wait
    double mean_response
    double blocked_share
    double down_share
    double abandoned


cdef inline const Py_ssize_t* indices_of(array, Py_ssize_t size) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), cnp.NPY_INTP)
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"expected {size} indices in C order")
    return <const Py_ssize_t*>cnp.PyArray_DATA(array)


cdef inline Rows rows_of(parts) except *:
    """It points into the tuple's arrays, so the caller must keep those."""
    cdef Rows rows
    rows.count = len(parts[0]) - 1
    rows.starts = indices_of(parts[0], rows.count + 1)
    rows.stations = indices_of(parts[1], rows.starts[rows.count])
    rows.shares = data_of(parts[2], rows.starts[rows.count]) if len(parts) > 2 else NULL
    return rows


cdef inline const Figures* figures_of(values, Py_ssize_t count) except NULL:
    return <const Figures*>data_of(values, count * (sizeof(Figures) // sizeof(double)))


cdef inline cnp.ndarray zeros(cnp.npy_intp rows, cnp.npy_intp columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
