# What the driver asks of a method. It lies here because Cython finds a class that modules share by
# the module's full name.

from arena cimport Arena


# Streams stay with the operations, in numbered slots. With n stations, the latest stream of outlet
# o is in slot o and its guess in GUESSES n + o; station i has SOURCES n + i and ARRIVALS n + i.
cdef enum:
    GUESSES = 2
    SOURCES = 4
    ARRIVALS = 5
    SLOTS = 6


cdef struct Part:
    Py_ssize_t slot
    double share


cdef class Operations:
    cdef readonly object method
    cdef Py_ssize_t count
    cdef Arena arena
    # Whether they mostly do without the GIL, and take the stations in any order of the flow.
    cdef bint compiled
    cdef char* filled  # by slot
    cdef double* offered  # the arrival rate at each station's last visit
    cdef double* tol  # that of each station's loop, as a share of its own rate; or 0
    cdef char* rough  # how many sweeps of each station's loop may still be rough, this one included
    cdef const Py_ssize_t* next_member  # of a station's group, or -1
    cdef dict streams
    cdef readonly dict visits  # a `Report` for each station whose last visit was Python's
    cdef object post

    cdef object stream_at(self, Py_ssize_t slot)
    cdef int put(self, Py_ssize_t slot, stream) except -1
    cdef int record(self, Py_ssize_t i, visit) except -1

    cdef int clear(self, Py_ssize_t slot) except -1 nogil
    cdef int copy(self, Py_ssize_t slot, Py_ssize_t to) except -1 nogil
    cdef int source(self, Py_ssize_t i) except -1 nogil
    cdef int poisson(self, double rate, Py_ssize_t to) except -1 nogil
    cdef double rate(self, Py_ssize_t slot) except? -1 nogil
    cdef int merge(self, Py_ssize_t i, const Part* parts, Py_ssize_t count) except -1 nogil
    cdef int thin(self, Py_ssize_t slot, double share) except -1 nogil
    cdef int serve(self, Py_ssize_t i) except -1 nogil
    cdef int rough_sweeps(self, const Py_ssize_t* loop, Py_ssize_t count) noexcept nogil
    cdef int pass_over(self, Py_ssize_t i) except -1 nogil
    cdef int conclude(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil
    cdef int retire(self, Py_ssize_t i) except -1 nogil
    cdef Py_ssize_t width(self, Py_ssize_t slot) except -1 nogil
    cdef int coordinates(self, Py_ssize_t slot, Py_ssize_t width, double* values) except -1 nogil
    cdef int restore(
        self, double rate, Py_ssize_t width, const double* values, Py_ssize_t like, Py_ssize_t to
    ) except -1 nogil
