"""Anderson's acceleration, for iterations that are written in Python."""

cimport cython
cimport numpy as cnp

from acceleration cimport History, begin_history, propose
from arena cimport Arena, give_back
from arrays cimport data_of, empty, values_of

cnp.import_array()


@cython.final
cdef class Iterates:
    """The last ``memory`` steps of an iteration on vectors of this ``size``."""

    cdef Arena arena
    cdef History history

    def __cinit__(self, Py_ssize_t size, Py_ssize_t memory):
        if size < 0 or memory < 0:
            raise ValueError("the size and the memory cannot be negative")
        begin_history(&self.history, &self.arena, size, memory)

    def __dealloc__(self):
        give_back(&self.arena)

    def propose(self, point, image, weights):
        cdef Py_ssize_t n = self.history.size
        cdef cnp.ndarray proposal = empty(n)
        propose(
            &self.history, data_of(point, n), data_of(image, n), data_of(weights, n),
            values_of(proposal))
        return proposal
