/* Matrix products: register-blocked loops for small factors, BLAS for large ones. */
#ifndef QCORE_GEMM_H
#define QCORE_GEMM_H

#include <stddef.h>
#include <string.h>

#include "simd.h"

#if defined(__GNUC__)
#define QCORE_SHARED static __attribute__((unused))
#define QC_LANES 4
#define QC_UNROLL _Pragma("GCC unroll 36")
#define QC_ROLLED _Pragma("GCC unroll 1")
typedef double qc_vector __attribute__((vector_size(32), aligned(8), may_alias));
#else
#define QCORE_SHARED static
#define QC_LANES 1
#define QC_UNROLL
#define QC_ROLLED
typedef double qc_vector;
#endif
#define QC_AT(pointer) (*(qc_vector *)(pointer))

typedef void (*qc_dgemm)(const char *, const char *, int *, int *, int *, double *, const double *,
                         int *, const double *, int *, double *, double *, int *);

/* Defined in dense.pxd, which can reach SciPy's BLAS. */
static inline qc_dgemm qc_blas_dgemm(void);

/* `rows` x `vectors` accumulators. The last vector starts at column `last`, and may overlap the
   one before it: that covers any width without a scalar remainder. */
QCORE_INLINE void qc_tile(const int rows, const int vectors, ptrdiff_t last, ptrdiff_t k,
                          double alpha, const double *A, ptrdiff_t lda, const double *B,
                          ptrdiff_t ldb, double beta, double *C, ptrdiff_t ldc) {
    qc_vector sum[4][3], b[3], zero = {0};
#define QC_COLUMN(v) ((v) == vectors - 1 ? last : (v) * QC_LANES)
#define QC_EACH_ROW QC_UNROLL for (int r = 0; r < rows; r++)
#define QC_EACH_VECTOR QC_UNROLL for (int v = 0; v < vectors; v++)
    QC_EACH_ROW QC_EACH_VECTOR sum[r][v] = zero;
    for (ptrdiff_t p = 0; p < k; p++, B += ldb) {
        QC_EACH_VECTOR b[v] = QC_AT(B + QC_COLUMN(v));
        QC_EACH_ROW QC_EACH_VECTOR sum[r][v] += A[r * lda + p] * b[v];
    }
    if (alpha != 1) {
        QC_EACH_ROW QC_EACH_VECTOR sum[r][v] *= alpha;
    }
    if (beta != 0) {
        QC_EACH_ROW QC_EACH_VECTOR sum[r][v] += beta * QC_AT(C + r * ldc + QC_COLUMN(v));
    }
    QC_EACH_ROW QC_EACH_VECTOR QC_AT(C + r * ldc + QC_COLUMN(v)) = sum[r][v];
}

QCORE_INLINE void qc_strip(const int vectors, ptrdiff_t last, ptrdiff_t m, ptrdiff_t k,
                           double alpha, const double *A, ptrdiff_t lda, const double *B,
                           ptrdiff_t ldb, double beta, double *C, ptrdiff_t ldc) {
    for (; m >= 4; m -= 4, A += 4 * lda, C += 4 * ldc)
        qc_tile(4, vectors, last, k, alpha, A, lda, B, ldb, beta, C, ldc);
    for (; m > 0; m--, A += lda, C += ldc)
        qc_tile(1, vectors, last, k, alpha, A, lda, B, ldb, beta, C, ldc);
}

QCORE_INLINE void qc_narrow(const int n, ptrdiff_t m, ptrdiff_t k, double alpha, const double *A,
                            ptrdiff_t lda, const double *B, ptrdiff_t ldb, double beta, double *C,
                            ptrdiff_t ldc) {
    for (; m > 0; m--, A += lda, C += ldc) {
        double sum[3] = {0, 0, 0};
        for (ptrdiff_t p = 0; p < k; p++)
            for (int j = 0; j < n; j++) sum[j] += A[p] * B[p * ldb + j];
        for (int j = 0; j < n; j++) C[j] = alpha * sum[j] + (beta != 0 ? beta * C[j] : 0);
    }
}

QCORE_SHARED QCORE_CLONES void qc_gemm_loops(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, double alpha,
                                             const double *A, ptrdiff_t lda, const double *B,
                                             ptrdiff_t ldb, double beta, double *C, ptrdiff_t ldc) {
#define QC_OPERANDS m, k, alpha, A, lda, B, ldb, beta, C, ldc
    if (n < QC_LANES) {
        if (n == 1) qc_narrow(1, QC_OPERANDS);
        if (n == 2) qc_narrow(2, QC_OPERANDS);
        if (n == 3) qc_narrow(3, QC_OPERANDS);
        return;
    }
    while (n > 0) {
        /* Four vectors go as two and two, so that a ragged end has a neighbour to overlap. */
        ptrdiff_t width = n > 4 * QC_LANES ? 3 * QC_LANES : n > 3 * QC_LANES ? 2 * QC_LANES : n;
        if (width > 2 * QC_LANES) qc_strip(3, width - QC_LANES, QC_OPERANDS);
        else if (width > QC_LANES) qc_strip(2, width - QC_LANES, QC_OPERANDS);
        else qc_strip(1, 0, QC_OPERANDS);
        n -= width, B += width, C += width;
    }
}

/* OpenBLAS wakes its threads from 64^3 multiplications on. Until far larger sizes they gain
   little, and lose much if the cores are busy, as they are while NumPy's own OpenBLAS spins.
   Its number of threads belongs to the whole process, so it is read but never set: products
   between these sizes are done in ways that wake no thread. */
#define QC_THREADS_WAKE 262144
#define QC_THREADS_PAY 5e8

#if defined(__GNUC__) && (defined(__linux__) || defined(__APPLE__))
#include <dlfcn.h>

/* A function of the library that SciPy's dgemm is linked with, or NULL. */
QCORE_SHARED void *qc_blas_symbol(const char *bundled_name) {
    Dl_info info;
    if (!dladdr((void *)qc_blas_dgemm(), &info)) return NULL;
    void *library = dlopen(info.dli_fname, RTLD_LAZY);
    void *found = library ? dlsym(library, bundled_name) : NULL;
    return found || !library ? found : dlsym(library, bundled_name + sizeof "scipy_" - 1);
}

/* OpenBLAS's number of threads; 1 for another BLAS. `avx2` says whether it has chosen kernels for
   AVX2, and not wider ones. */
QCORE_SHARED int qc_blas_threads(int *avx2) {
    static void *count;
    static int searched, haswell;
    if (!__atomic_load_n(&searched, __ATOMIC_ACQUIRE)) {
        void *name = qc_blas_symbol("scipy_openblas_get_corename");
        const char *core = name ? ((const char *(*)(void))name)() : "";
        haswell = !strcmp(core, "Haswell") || !strcmp(core, "Zen");
        count = qc_blas_symbol("scipy_openblas_get_num_threads");
        __atomic_store_n(&searched, 1, __ATOMIC_RELEASE);
    }
    *avx2 = haswell;
    return count ? ((int (*)(void))count)() : 1;
}
#else
static inline int qc_blas_threads(int *avx2) { return 1; }
#endif

/* The length of the fewest near-equal pieces of at most `most`, a multiple of 8. */
static inline int qc_piece(int length, int most) {
    int pieces = (length + most - 1) / most;
    return ((length + pieces - 1) / pieces + 7) & ~7;
}

static inline int qc_least(int a, int b) { return a < b ? a : b; }

/* The loops, on strips of B copied to fit the first cache. They keep up with BLAS for AVX2. */
QCORE_SHARED QCORE_CLONES void qc_gemm_packed(int m, int n, int k, double alpha, const double *A,
                                              ptrdiff_t lda, const double *B, ptrdiff_t ldb,
                                              double beta, double *C, ptrdiff_t ldc) {
    enum { ROWS = 256, DEPTH = 128, WIDTH = 3 * QC_LANES, WIDEST = 4 * QC_LANES };
    double room[DEPTH * WIDEST + 8], *strip = room + (-(size_t)room % 64) / sizeof(double);
    const int rows = qc_piece(m, ROWS), depth = qc_piece(k, DEPTH);
    for (int i = 0; i < m; i += rows)
        for (int p = 0; p < k; p += depth)
            for (int j = 0, width; j < n; j += width) {
                const int terms = qc_least(depth, k - p);
                const double *row = B + p * ldb + j;
                width = n - j > WIDEST ? WIDTH : n - j;
                for (int q = 0; q < terms; q++, row += ldb) {
                    if (width == WIDTH) memcpy(strip + q * WIDTH, row, WIDTH * sizeof(double));
                    else memcpy(strip + q * width, row, width * sizeof(double));
                }
                qc_gemm_loops(qc_least(rows, m - i), width, terms, alpha, A + i * lda + p, lda,
                              strip, width, p ? 1 : beta, C + i * ldc + j, ldc);
            }
}

/* BLAS, on pieces too small for its threads. */
QCORE_SHARED void qc_gemm_pieces(int m, int n, int k, double alpha, const double *A, int lda,
                                 const double *B, int ldb, double beta, double *C, int ldc) {
    const int rows = qc_piece(m, 64), columns = qc_piece(n, 64), depth = qc_piece(k, 64);
    for (ptrdiff_t j = 0; j < n; j += columns)
        for (ptrdiff_t p = 0; p < k; p += depth)
            for (ptrdiff_t i = 0; i < m; i += rows) {
                int height = qc_least(rows, m - (int)i), width = qc_least(columns, n - (int)j);
                int terms = qc_least(depth, k - (int)p);
                double kept = p ? 1 : beta;
                qc_blas_dgemm()("N", "N", &width, &height, &terms, &alpha, B + p * ldb + j, &ldb,
                                A + i * lda + p, &lda, &kept, C + i * ldc + j, &ldc);
            }
}

QCORE_SHARED void qc_gemm_blas(int m, int n, int k, double alpha, const double *A, int lda,
                               const double *B, int ldb, double beta, double *C, int ldc) {
    double size = (double)m * n * k;
    int avx2 = 0;
    if (size <= QC_THREADS_WAKE || size >= QC_THREADS_PAY || qc_blas_threads(&avx2) == 1)
        /* Row-major C = A B is column-major C' = B' A'. */
        qc_blas_dgemm()("N", "N", &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
    else if (avx2 && QCORE_BUILT_FOR_AVX2)
        qc_gemm_packed(m, n, k, alpha, A, lda, B, ldb, beta, C, ldc);
    else
        qc_gemm_pieces(m, n, k, alpha, A, lda, B, ldb, beta, C, ldc);
}

static inline void qc_gemm(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, double alpha, const double *A,
                           ptrdiff_t lda, const double *B, ptrdiff_t ldb, double beta, double *C,
                           ptrdiff_t ldc) {
    if (m < 16 || n < 32 || k < 32 || n * k < 48 * 48)
        qc_gemm_loops(m, n, k, alpha, A, lda, B, ldb, beta, C, ldc);
    else
        qc_gemm_blas((int)m, (int)n, (int)k, alpha, A, (int)lda, B, (int)ldb, beta, C, (int)ldc);
}

/* X := X B, for at most eight columns. */
static inline void qc_multiply_in_place(ptrdiff_t m, ptrdiff_t n, double *X, ptrdiff_t ldx,
                                        const double *B, ptrdiff_t ldb) {
#if QC_LANES == 4
    /* One tile spans the row, and reads all of it before it writes. */
    qc_gemm_loops(m, n, n, 1, X, ldx, B, ldb, 0, X, ldx);
#else
    for (double row[8]; m > 0; m--, X += ldx) {
        for (ptrdiff_t j = 0; j < n; j++) row[j] = X[j];
        qc_gemm_loops(1, n, n, 1, row, n, B, ldb, 0, X, ldx);
    }
#endif
}

#endif
