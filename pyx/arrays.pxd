# NumPy arrays without the cost of a memoryview, for kernels that are called very often.

cimport numpy as cnp


cdef inline cnp.ndarray empty(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline double* values_of(cnp.ndarray array) noexcept nogil:
    return <double*>cnp.PyArray_DATA(array)


cdef inline const double* data_of(array, Py_ssize_t size) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"expected {size} float64 values in C order")
    return <const double*>cnp.PyArray_DATA(array)
