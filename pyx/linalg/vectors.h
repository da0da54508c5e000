/* Statuses, scratch memory, and operations on vectors and whole matrices. */
#ifndef QCORE_VECTORS_H
#define QCORE_VECTORS_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "linalg/gemm.h"

enum {
    QC_INTERRUPTED = -1,
    QC_OK = 0,
    QC_SINGULAR = 1,
    QC_NO_MEMORY = 2,
    QC_NOT_CONVERGED = 3
};

/* Defined in dense.pxd: -1, with the exception set, after Ctrl-C. */
static inline int qc_poll(void);

/* Polls once some 1e8 operations have been reported, since polling takes the GIL. */
static inline int qc_tick(double *spent, double operations) {
    if ((*spent += operations) < 1e8) return QC_OK;
    *spent = 0;
    return qc_poll();
}

/* Between operations on blocks so large that each takes a noticeable time. */
static inline int qc_pause(ptrdiff_t order) { return order >= 512 ? qc_poll() : QC_OK; }

/* Arithmetic on subnormal numbers is many times slower, and long chains are full of them. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
static inline size_t qc_flush_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
static inline size_t qc_keep_subnormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode & ~0x8040u);
    return mode;
}
static inline void qc_restore_subnormals(size_t mode) { _mm_setcsr((unsigned)mode); }
#else
static inline size_t qc_flush_subnormals(void) { return 0; }
static inline size_t qc_keep_subnormals(void) { return 0; }
static inline void qc_restore_subnormals(size_t mode) { (void)mode; }
#endif

/* Scratch memory: on the stack if it is small. */
#define QC_STACK_DOUBLES 768
typedef struct {
    double *heap, stack[QC_STACK_DOUBLES];
} qc_scratch;

static inline double *qc_reserve(qc_scratch *scratch, size_t count) {
    scratch->heap = NULL;
    if (count <= QC_STACK_DOUBLES) return scratch->stack;
    scratch->heap = (double *)malloc(count * sizeof(double) + 64);
    return scratch->heap ? (double *)(((size_t)scratch->heap + 63) & ~(size_t)63) : NULL;
}

static inline int qc_release(qc_scratch *scratch, int status) {
    free(scratch->heap);
    return status;
}

static inline double *qc_take(double **cursor, size_t count) {
    *cursor += count;
    return *cursor - count;
}

QCORE_INLINE void qc_copy(size_t n, const double *x, double *y) { memcpy(y, x, n * sizeof *x); }
QCORE_INLINE void qc_zero(size_t n, double *x) { memset(x, 0, n * sizeof *x); }

QCORE_INLINE void qc_scale(ptrdiff_t n, double a, double *x) {
    for (ptrdiff_t i = 0; i < n; i++) x[i] *= a;
}

QCORE_INLINE void qc_axpy(ptrdiff_t n, double a, const double *x, double *y) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) y[i] += a * x[i];
}

QCORE_INLINE double qc_sum(ptrdiff_t n, const double *x) {
    double total = 0;
    ptrdiff_t i = 0;
    if (n >= 4) {
        double part[4] = {0, 0, 0, 0};
        for (; i + 4 <= n; i += 4)
            for (int j = 0; j < 4; j++) part[j] += x[i + j];
        total = (part[0] + part[2]) + (part[1] + part[3]);
    }
    for (int j = 0; j < 3; j++)
        if (i + j < n) total += x[i + j];
    return total;
}

QCORE_INLINE double qc_dot(ptrdiff_t n, const double *x, const double *y) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += x[i] * y[i];
    return total;
}

/* The sum of the magnitudes; unlike a maximum, it keeps a NaN. */
QCORE_INLINE double qc_norm(ptrdiff_t n, const double *x) {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (ptrdiff_t i = 0; i < n; i++) total += fabs(x[i]);
    return total;
}

QCORE_SHARED QCORE_CLONES void qc_row_sums(ptrdiff_t m, ptrdiff_t n, const double *A, double *y) {
    if (n == 1) qc_copy(m, A, y);
    else if (n == 2) for (ptrdiff_t i = 0; i < m; i++) y[i] = qc_sum(2, A + 2 * i);
    else if (n == 4) for (ptrdiff_t i = 0; i < m; i++) y[i] = qc_sum(4, A + 4 * i);
    else for (ptrdiff_t i = 0; i < m; i++) y[i] = qc_sum(n, A + i * n);
}

QCORE_SHARED QCORE_CLONES void qc_matvec(ptrdiff_t m, ptrdiff_t n, const double *A,
                                         const double *x, double *y) {
    for (ptrdiff_t i = 0; i < m; i++) y[i] = qc_dot(n, A + i * n, x);
}

static inline void qc_multiply(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const double *A,
                               const double *B, double *C) {
    qc_gemm(m, n, k, 1, A, k, B, n, 0, C, n);
}

static inline void qc_add_product(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const double *A,
                                  const double *B, double *C) {
    qc_gemm(m, n, k, 1, A, k, B, n, 1, C, n);
}

static inline void qc_vecmat(ptrdiff_t m, ptrdiff_t n, const double *x, const double *A,
                             double *y) {
    qc_gemm(1, n, m, 1, x, m, A, n, 0, y, n);
}

static inline void qc_transpose(ptrdiff_t m, ptrdiff_t n, const double *A, double *B) {
    for (ptrdiff_t i = 0; i < m; i++)
        for (ptrdiff_t j = 0; j < n; j++) B[j * m + i] = A[i * n + j];
}

static inline void qc_identity(ptrdiff_t n, double *A) {
    qc_zero(n * n, A);
    for (ptrdiff_t i = 0; i < n; i++) A[i * n + i] = 1;
}

QCORE_INLINE void qc_swap(ptrdiff_t n, double *x, double *y) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double kept = x[i];
        x[i] = y[i];
        y[i] = kept;
    }
}

QCORE_SHARED QCORE_CLONES int qc_any_negative(ptrdiff_t n, const double *x) {
    double least = 0;
#pragma omp simd reduction(min : least)
    for (ptrdiff_t i = 0; i < n; i++) least = x[i] < least ? x[i] : least;
    return least < 0;
}

#endif
