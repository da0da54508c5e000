# The compiled service side, which the station, multiscale and marie kernels all read. It lies here
# because Cython finds a class that modules share by the module's full name.

cimport cython


# The matrices of ServerStates in queues/servers.py, packed in this order in one stretch of memory.
cdef struct Pool:
    Py_ssize_t servers
    const Py_ssize_t* sizes  # for 0 to c
    const double* silent  # for 0 to c
    const double* finish  # for 1 to c
    const double* start  # for 0 to c - 1
    const double* restart
    double rate


@cython.final
cdef class Servers:
    cdef Pool pool
    cdef readonly Py_ssize_t states
    cdef Py_ssize_t[2] two_sizes
    cdef Py_ssize_t* many_sizes
    cdef double* storage

    cdef double* reserve(self, Py_ssize_t silent, Py_ssize_t finish, Py_ssize_t start) except NULL
