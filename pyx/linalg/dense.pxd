# Dense algebra for kernels. Matrices are row-major, and packed unless a stride is given. Outputs
# come last and must not overlap inputs. Routines find their own scratch memory (the stack, for
# small orders). Those that return an int return a status.

from scipy.linalg.cython_blas cimport dgemm

from interrupt cimport check_interrupt


cdef extern from "linalg/dense.h" nogil:
    enum:
        OK "QC_OK"
        SINGULAR "QC_SINGULAR"
        NO_MEMORY "QC_NO_MEMORY"
        NOT_CONVERGED "QC_NOT_CONVERGED"

    ctypedef void* qc_dgemm

    # C (m x n) = alpha A (m x k) B (k x n) + beta C. With beta = 0, C is not read.
    void gemm "qc_gemm"(
        Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha, const double* A, Py_ssize_t lda,
        const double* B, Py_ssize_t ldb, double beta, double* C, Py_ssize_t ldc)
    # C (m x n) = A (m x k) B (k x n), and C += A B
    void multiply "qc_multiply"(
        Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* A, const double* B, double* C)
    void add_product "qc_add_product"(
        Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* A, const double* B, double* C)

    # For A (m x n): y = A x, y = x A, y = A 1 and B = A'
    void matvec "qc_matvec"(Py_ssize_t m, Py_ssize_t n, const double* A, const double* x, double* y)
    void vecmat "qc_vecmat"(Py_ssize_t m, Py_ssize_t n, const double* x, const double* A, double* y)
    void row_sums "qc_row_sums"(Py_ssize_t m, Py_ssize_t n, const double* A, double* y)
    void transpose "qc_transpose"(Py_ssize_t m, Py_ssize_t n, const double* A, double* B)
    void identity "qc_identity"(Py_ssize_t n, double* A)

    void copy "qc_copy"(Py_ssize_t n, const double* x, double* y)
    void zero "qc_zero"(Py_ssize_t n, double* x)
    void scale "qc_scale"(Py_ssize_t n, double a, double* x)
    void axpy "qc_axpy"(Py_ssize_t n, double a, const double* x, double* y)  # y += a x
    double total "qc_sum"(Py_ssize_t n, const double* x)
    double dot "qc_dot"(Py_ssize_t n, const double* x, const double* y)
    double norm "qc_norm"(Py_ssize_t n, const double* x)  # the sum of the magnitudes

    # Any matrix, in place, with partial pivoting. For many right-hand sides, invert and multiply.
    int invert "qc_invert"(Py_ssize_t n, double* A)
    int lu_factor "qc_lu_factor"(Py_ssize_t n, double* A, int* pivots)
    # x := A^-1 x, and x := x A^-1
    void lu_solve "qc_lu_solve"(Py_ssize_t n, const double* LU, const int* pivots, double* x)
    void lu_solve_left "qc_lu_solve_left"(
        Py_ssize_t n, const double* LU, const int* pivots, double* x)

    # Generators. T (n x n) is given by its off-diagonal entries W and by exits = -T 1; the diagonal
    # of W is ignored. Nothing is subtracted, so every entry of the answer has full relative
    # accuracy. If an entry of W or exits is negative, these pivot instead.
    # W := (-T)^-1
    int invert_generator "qc_invert_generator"(Py_ssize_t n, double* W, const double* exits)
    # X := X (-T)^-1, where X is `rows` further rows stored right after W. Destroys W.
    int solve_generator "qc_solve_generator"(
        Py_ssize_t n, Py_ssize_t rows, double* W, const double* exits)
    # pi Q = 0, pi 1 = 1. Destroys Q. Transient states get 0; two closed classes are SINGULAR.
    int stationary "qc_stationary"(Py_ssize_t n, double* Q, double* pi)

    # mode = flush_subnormals(); ...; restore_subnormals(mode)
    size_t flush_subnormals "qc_flush_subnormals"()
    size_t keep_subnormals "qc_keep_subnormals"()
    void restore_subnormals "qc_restore_subnormals"(size_t mode)
    # Adds to a count of operations (start it at 0), and checks for Ctrl-C now and then.
    int tick "qc_tick"(double* spent, double operations) except -1


# The headers call these two.
cdef inline qc_dgemm blas_dgemm "qc_blas_dgemm"() noexcept nogil:
    return <qc_dgemm>dgemm


cdef inline int poll "qc_poll"() except -1 nogil:
    # The caller's signal handlers run here, and must not inherit a kernel's arithmetic.
    cdef size_t mode = keep_subnormals()
    try:
        return check_interrupt()
    finally:
        restore_subnormals(mode)
