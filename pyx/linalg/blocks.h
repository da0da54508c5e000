/* Square blocks of `lanes` whose order `a` is known at compile time, so that every loop over a
   block unrolls and its sums stay in registers. */
#ifndef QCORE_BLOCKS_H
#define QCORE_BLOCKS_H

#include "linalg/gemm.h"
#include "linalg/lanes.h"

#define QC_BLOCK_ORDER 6
#define QC_EACH(i, count) QC_UNROLL for (int i = 0; i < (count); i++)

/* Calls `function` with `order`, from 1 to QC_BLOCK_ORDER, as a constant first argument. */
#define QC_WITH_ORDER(order, function, ...)       \
    switch (order) {                              \
        case 1: function(1, __VA_ARGS__); break;  \
        case 2: function(2, __VA_ARGS__); break;  \
        case 3: function(3, __VA_ARGS__); break;  \
        case 4: function(4, __VA_ARGS__); break;  \
        case 5: function(5, __VA_ARGS__); break;  \
        default: function(6, __VA_ARGS__);        \
    }

QCORE_INLINE void block_rows(const int a, const int rows, ptrdiff_t terms, const lanes *A,
                             const lanes *B, const lanes *start, lanes *C) {
    lanes sums[3][QC_BLOCK_ORDER];
    QC_EACH(i, rows) QC_EACH(j, a) sums[i][j] = start ? start[i * a + j] : SPREAD(0.0);
    QC_ROLLED for (ptrdiff_t k = 0; k < terms; k++, A += a * a)
        QC_ROLLED for (int p = 0; p < a; p++, B += a)
            QC_EACH(i, rows) QC_EACH(j, a) sums[i][j] += A[i * a + p] * B[j];
    QC_EACH(i, rows) QC_EACH(j, a) C[i * a + j] = sums[i][j];
}

/* C = start + the sum of A[k] B[k] over so many `terms`. `start` may be NULL, or C itself. */
QCORE_INLINE void block_product(const int a, ptrdiff_t terms, const lanes *A, const lanes *B,
                                const lanes *start, lanes *C) {
    const int rows = a == 3 ? 3 : 2, whole = a / rows * rows;
    QC_ROLLED for (int at = 0; at < whole * a; at += rows * a)
        block_rows(a, rows, terms, A + at, B, start ? start + at : NULL, C + at);
    if (whole < a)
        block_rows(a, 1, terms, A + whole * a, B, start ? start + whole * a : NULL, C + whole * a);
}

/* y += A x */
QCORE_INLINE void block_apply(const int a, const lanes *A, const lanes *x, lanes *y) {
    QC_EACH(j, a) QC_EACH(i, a) y[i] += A[i * a + j] * x[j];
}

/* y += x A */
QCORE_INLINE void block_apply_left(const int a, const lanes *x, const lanes *A, lanes *y) {
    QC_EACH(i, a) QC_EACH(j, a) y[j] += x[i] * A[i * a + j];
}

QCORE_INLINE void block_clear(const int count, lanes *x) { QC_EACH(i, count) x[i] = SPREAD(0.0); }

QCORE_INLINE void block_copy(const int count, const lanes *x, lanes *y) {
    QC_EACH(i, count) y[i] = x[i];
}

/* Gauss-Jordan in place, without pivoting. */
QCORE_INLINE void block_invert(const int a, lanes *A) {
    QC_EACH(p, a) {
        const lanes inverse = 1.0 / A[p * a + p];
        lanes pivot[QC_BLOCK_ORDER];
        A[p * a + p] = SPREAD(1.0);
        QC_EACH(j, a) A[p * a + j] = pivot[j] = A[p * a + j] * inverse;
        QC_EACH(i, a) {
            if (i == p) continue;
            const lanes factor = A[i * a + p];
            QC_EACH(j, a) if (j != p) A[i * a + j] -= factor * pivot[j];
            A[i * a + p] = -factor * inverse;
        }
    }
}

#endif
