/* Small matrices whose entries hold several frequencies side by side, one in each SIMD lane. */
#ifndef QCORE_LANES_H
#define QCORE_LANES_H

#include <stddef.h>

#include "linalg/gemm.h"

#if defined(__GNUC__)
#define QC_LANES 4
typedef double lanes __attribute__((vector_size(8 * QC_LANES), aligned(8), may_alias));
#define SPREAD(scalar) ((lanes){scalar, scalar, scalar, scalar})
#else
#define QC_LANES 1
typedef double lanes;
#define SPREAD(scalar) (scalar)
#endif

/* A loop too short to be worth vectors. The empty assembly keeps compilers from trying. */
#if defined(__GNUC__)
#define QC_SHORT(j, count) \
    QC_ROLLED for (ptrdiff_t j = 0; j < (count); __extension__({ __asm__(""); j++; }))
#else
#define QC_SHORT(j, count) for (ptrdiff_t j = 0; j < (count); j++)
#endif

/* Unlike fmax and fmin, these need no call. A NaN in `x` gives `y`. */
QCORE_INLINE double qc_max(double x, double y) { return x > y ? x : y; }
QCORE_INLINE double qc_min(double x, double y) { return x < y ? x : y; }

#define LANE(value, index) (((double *)&(value))[index])

/* x = min(x, 1) in each lane */
QCORE_INLINE void lanes_at_most_one(lanes *x) {
#if QC_LANES > 1
    const __typeof__(*x < *x) below = *x < SPREAD(1.0);
    *x = (lanes)((below & (__typeof__(below))*x) | (~below & (__typeof__(below))SPREAD(1.0)));
#else
    *x = qc_min(*x, 1);
#endif
}

/* Columns [0, width) of c += a B, for one row a of length k. With a constant width, c stays in
   registers. */
QCORE_INLINE void lanes_strip(const int width, ptrdiff_t k, const lanes *__restrict a,
                              const lanes *__restrict B, ptrdiff_t stride, const lanes *start,
                              lanes *c) {
    lanes sums[8];
    for (int j = 0; j < width; j++) sums[j] = start ? start[j] : SPREAD(0.0);
    for (ptrdiff_t p = 0; p < k; p++)
        for (int j = 0; j < width; j++) sums[j] += a[p] * B[p * stride + j];
    for (int j = 0; j < width; j++) c[j] = sums[j];
}

/* The same for two rows at once, which halves the loads and hides the latency of the sums. */
QCORE_INLINE void lanes_double_strip(const int width, ptrdiff_t k, const lanes *__restrict a,
                                     const lanes *__restrict B, ptrdiff_t stride,
                                     const lanes *start, lanes *c) {
    lanes first[6], second[6];
    for (int j = 0; j < width; j++) {
        first[j] = start ? start[j] : SPREAD(0.0);
        second[j] = start ? start[stride + j] : SPREAD(0.0);
    }
    for (ptrdiff_t p = 0; p < k; p++)
        for (int j = 0; j < width; j++) {
            first[j] += a[p] * B[p * stride + j];
            second[j] += a[k + p] * B[p * stride + j];
        }
    for (int j = 0; j < width; j++) c[j] = first[j], c[stride + j] = second[j];
}

QCORE_INLINE void lanes_columns(const int width, ptrdiff_t m, ptrdiff_t n, ptrdiff_t k,
                                const lanes *A, const lanes *B, const lanes *start, lanes *C) {
    ptrdiff_t i = 0;
    for (; i + 1 < m; i += 2)
        lanes_double_strip(width, k, A + i * k, B, n, start ? start + i * n : NULL, C + i * n);
    if (i < m) lanes_strip(width, k, A + i * k, B, n, start ? start + i * n : NULL, C + i * n);
}

/* C (m x n) = start + A (m x k) B (k x n). `start` may be NULL, or C itself. */
QCORE_CLONES static void lanes_product(ptrdiff_t m, ptrdiff_t n, ptrdiff_t k, const lanes *A,
                                       const lanes *B, const lanes *start, lanes *C) {
    for (ptrdiff_t j = 0; j < n;) {
        const ptrdiff_t width = n - j > 6 ? 4 : n - j;
        const lanes *from = start ? start + j : NULL;
        switch (width) {
            case 1: lanes_columns(1, m, n, k, A, B + j, from, C + j); break;
            case 2: lanes_columns(2, m, n, k, A, B + j, from, C + j); break;
            case 3: lanes_columns(3, m, n, k, A, B + j, from, C + j); break;
            case 4: lanes_columns(4, m, n, k, A, B + j, from, C + j); break;
            case 5: lanes_columns(5, m, n, k, A, B + j, from, C + j); break;
            default: lanes_columns(6, m, n, k, A, B + j, from, C + j);
        }
        j += width;
    }
}

/* y = start + A (m x n) x */
QCORE_INLINE void lanes_apply(ptrdiff_t m, ptrdiff_t n, const lanes *__restrict A,
                              const lanes *__restrict x, const lanes *start, lanes *y) {
    ptrdiff_t i = 0;
    for (; i + 3 < m; i += 4) {
        lanes sums[4];
        for (int row = 0; row < 4; row++) sums[row] = start ? start[i + row] : SPREAD(0.0);
        for (ptrdiff_t j = 0; j < n; j++)
            for (int row = 0; row < 4; row++) sums[row] += A[(i + row) * n + j] * x[j];
        for (int row = 0; row < 4; row++) y[i + row] = sums[row];
    }
    for (; i < m; i++) {
        lanes sum = start ? start[i] : SPREAD(0.0);
        for (ptrdiff_t j = 0; j < n; j++) sum += A[i * n + j] * x[j];
        y[i] = sum;
    }
}

/* y = x A (m x n) */
QCORE_INLINE void lanes_apply_left(ptrdiff_t m, ptrdiff_t n, const lanes *x, const lanes *A,
                                   lanes *y) {
    ptrdiff_t j = 0;
    for (; j + 8 <= n; j += 8) lanes_strip(8, m, x, A + j, n, NULL, y + j);
    for (; j + 4 <= n; j += 4) lanes_strip(4, m, x, A + j, n, NULL, y + j);
    if (n - j == 3) lanes_strip(3, m, x, A + j, n, NULL, y + j);
    else if (n - j == 2) lanes_strip(2, m, x, A + j, n, NULL, y + j);
    else if (n - j == 1) lanes_strip(1, m, x, A + j, n, NULL, y + j);
}

/* Gauss-Jordan in place. The lanes cannot pivot apart, so the caller checks what comes of it. */
QCORE_INLINE void lanes_invert_order(ptrdiff_t n, lanes *A) {
    for (ptrdiff_t p = 0; p < n; p++) {
        lanes *__restrict pivot = A + p * n;
        const lanes inverse = 1.0 / pivot[p];
        for (ptrdiff_t j = 0; j < n; j++) pivot[j] *= inverse;
        pivot[p] = inverse;
        for (ptrdiff_t i = 0; i < n; i++) {
            lanes *__restrict row = A + i * n;
            if (i == p || (n > 6 && LANE(row[p], 0) == 0 && LANE(row[p], QC_LANES - 1) == 0))
                continue;
            const lanes factor = row[p];
            for (ptrdiff_t j = 0; j < n; j++) row[j] -= factor * pivot[j];
            row[p] = -factor * inverse;
        }
    }
}

QCORE_CLONES static void lanes_invert(ptrdiff_t n, lanes *A) {
    switch (n) {
        case 2: lanes_invert_order(2, A); break;
        case 3: lanes_invert_order(3, A); break;
        case 4: lanes_invert_order(4, A); break;
        case 5: lanes_invert_order(5, A); break;
        default: lanes_invert_order(n, A);
    }
}

#endif
