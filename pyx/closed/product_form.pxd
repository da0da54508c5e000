# Weights on the numbers of jobs; see product_form.h. A Weights starts with memory = NULL.

cdef extern from "closed/product_form.h" nogil:
    ctypedef struct Weights "qc_weights":
        Py_ssize_t low
        Py_ssize_t high
        double* at
        double* memory

    void discard "qc_weights_free"(Weights* w)
    int qc_weights_new(Weights* w, Py_ssize_t low, Py_ssize_t high)
    void trim "qc_weights_trim"(Weights* w, double cutoff)
    void combine "qc_weights_combine"(const Weights* f, const Weights* x, int sign, Weights* y)


cdef inline int allocate(Weights* w, Py_ssize_t low, Py_ssize_t high) except -1 nogil:
    if not qc_weights_new(w, low, high):
        with gil:
            raise MemoryError
    return 0


cdef inline double weight(const Weights* w, Py_ssize_t n) noexcept nogil:
    return w.at[n - w.low] if w.low <= n < w.high else 0


cdef inline void describe(const Weights* w, double* mean, double* variance) noexcept nogil:
    cdef Py_ssize_t n
    cdef double total = 0, first = 0, second = 0
    for n in range(w.high - w.low):
        total += w.at[n]
        first += n * w.at[n]
    first /= total
    for n in range(w.high - w.low):
        second += (n - first) * (n - first) * w.at[n]
    mean[0], variance[0] = w.low + first, second / total
