# Anderson's acceleration of a fixed-point iteration x <- g(x): the combination of recent iterates
# whose residual is least.

cimport dense
from arena cimport Arena, numbers, zeros


cdef struct History:
    Py_ssize_t size, memory
    Py_ssize_t seen  # the iterates since the last fresh start
    double* image  # the latest, and its residual
    double* residual
    double* image_steps  # the differences of the last `memory` pairs, in a ring
    double* residual_steps
    double* gram
    int* pivots


cdef inline int begin_history(
    History* h, Arena* arena, Py_ssize_t size, Py_ssize_t memory
) except -1 nogil:
    h.size, h.memory, h.seen = size, memory, 0
    h.image = numbers(arena, (2 * memory + 2) * size + memory * (memory + 1))
    h.residual, h.image_steps = h.image + size, h.image + 2 * size
    h.residual_steps = h.image_steps + memory * size
    h.gram = h.residual_steps + memory * size
    h.pivots = <int*>zeros(arena, memory, sizeof(int))
    return 0


cdef inline void propose(
    History* h, const double* point, const double* image, const double* weights, double* proposal
) noexcept nogil:
    # `image` is g(`point`), and `weights` scale the residual.
    cdef Py_ssize_t i, a, b, n = h.size, at
    cdef double now = 0, before = 0, x
    for i in range(n):
        x = weights[i] * (image[i] - point[i])
        now += x * x
        x = weights[i] * h.residual[i]
        before += x * x
    if now > 4 * before:
        h.seen = 0  # the last leap went wrong: start afresh
    cdef Py_ssize_t steps = min(h.seen, h.memory)
    if steps:
        at = (h.seen - 1) % h.memory * n
        for i in range(n):
            h.image_steps[at + i] = image[i] - h.image[i]
            h.residual_steps[at + i] = image[i] - point[i] - h.residual[i]
    for i in range(n):
        h.image[i], h.residual[i] = image[i], image[i] - point[i]
    h.seen += 1
    cdef double* mix = h.gram + steps * steps
    for a in range(steps):
        for i in range(n):
            proposal[i] = weights[i] * (weights[i] * h.residual_steps[a * n + i])
        mix[a] = dense.dot(n, proposal, h.residual)
        for b in range(a + 1):
            x = dense.dot(n, proposal, h.residual_steps + b * n)
            h.gram[a * steps + b] = h.gram[b * steps + a] = x
        h.gram[a * steps + a] = x * (1 + 1e-10) + 1e-300
    dense.copy(n, image, proposal)
    if steps and not dense.lu_factor(steps, h.gram, h.pivots):
        dense.lu_solve(steps, h.gram, h.pivots, mix)
        for a in range(steps):
            dense.axpy(n, -mix[a], h.image_steps + a * n, proposal)
