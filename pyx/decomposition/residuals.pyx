"""How far the streams that close a loop have moved in a sweep."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmax

from arrays cimport data_of, empty, values_of

cnp.import_array()

cdef double RUNAWAY = 1e15
# A stream this much thinner than what enters the loop need not settle to all its digits.
cdef double FAINT = 1e-7


def weighted_moves(cnp.ndarray point not None, cnp.ndarray image not None, list scales):
    """Compare two tables, with a row for each stream: its rate, and then its shape.

    A change counts as much as the stream does where it arrives, among traffic of the rate in
    ``scales``. The answer is the weights, flat; the largest weighted change, which is infinite if
    the image has run away; its row; and the largest weighted change in a rate.
    """
    cdef Py_ssize_t row, k, worst = 0, rows = len(scales), width = image.size // rows
    cdef const double* before = data_of(point, rows * width)
    cdef const double* after = data_of(image, rows * width)
    cdef cnp.ndarray weights = empty(rows * width)
    cdef double* weight = values_of(weights)
    cdef double rate, unit, move, largest = 0, in_rate = 0
    for row in range(rows):
        rate = after[row * width]
        unit = 1 / fmax(fmax(scales[row], rate), FAINT)
        in_rate = fmax(in_rate, unit * fabs(rate - before[row * width]))
        for k in range(row * width, (row + 1) * width):
            if not fabs(after[k]) < RUNAWAY:
                return weights, INFINITY, row, INFINITY
            weight[k] = unit * rate if k % width else unit
            move = weight[k] * fabs(after[k] - before[k])
            if move > largest:
                largest, worst = move, row
    return weights, largest, worst, in_rate
