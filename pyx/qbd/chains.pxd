# QBD solvers for other kernels. They return a status of dense.pxd, and raise only on Ctrl-C.
# The diagonal of a `local` block is ignored: rows are taken to sum to zero. So the blocks of a
# discrete-time chain can be passed as they are. Negative rates are allowed, and bring pivoting.

cimport dense


cdef extern from "qbd/chains.h" nogil:
    enum:
        AUTO "QC_AUTO"
        ELIMINATION "QC_ELIMINATION"
        CYCLIC "QC_CYCLIC"
        LOW_RANK "QC_LOW_RANK"
        LOGARITHMIC "QC_LOGARITHMIC"
        SUBSTITUTION "QC_SUBSTITUTION"

    # `repeat` equal levels (0 skips the entry) of `order` states each. `down` and `up` have a
    # column for each state of the level they lead to, so a level that repeats needs neighbours of
    # its own order. The first level's `down` and the last one's `up` are not read; neither repeats.
    ctypedef struct Level "qc_level":
        Py_ssize_t order
        Py_ssize_t repeat
        const double* down
        const double* local
        const double* up

    # Writes the stationary probabilities, level after level, to `pi`, and each level's total to
    # `mass` unless that is NULL. SINGULAR means that there are several closed classes.
    int solve_finite "qc_solve_finite"(
        Py_ssize_t count, const Level* levels, int method, double* pi, double* mass) except -1

    ctypedef struct Iteration "qc_iteration":
        int method  # in: AUTO
        int max_iter  # in: 0 for the default
        double tol  # in: 0 for full precision
        int iterations
        int used  # the method that ran
        # Long-run rates of steps up and down: the chain is positive recurrent if rise < fall.
        # Both are NaN if the phases form several closed classes.
        double rise
        double fall

    # The minimal G and R (either may be NULL) with down + local G + up G^2 = 0 and
    # up + R local + R^2 down = 0, whether or not the chain is recurrent.
    int fundamental "qc_fundamental"(
        Py_ssize_t m, const double* down, const double* local, const double* up,
        Iteration* iteration, double* G, double* R) except -1
