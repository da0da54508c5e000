/* Elimination in a band matrix, and products with a list of moves. */
#ifndef QCORE_BAND_H
#define QCORE_BAND_H

#include <stddef.h>

#include "simd.h"

/* Each row holds the `reach` entries on either side of its diagonal. */
typedef struct {
    double *rows, *pivots;
    ptrdiff_t size, reach;
} band;

/* Indexed by the column. */
QCORE_INLINE double *band_row(const band *m, ptrdiff_t i) {
    return m->rows + i * 2 * m->reach + m->reach;
}

QCORE_INLINE ptrdiff_t band_first(const band *m, ptrdiff_t i) {
    return i > m->reach ? i - m->reach : 0;
}

QCORE_INLINE ptrdiff_t band_after(const band *m, ptrdiff_t i) {
    return m->size - 1 - i < m->reach ? m->size - 1 - i : m->reach;
}

QCORE_INLINE void band_add(ptrdiff_t n, double a, const double *__restrict x, double *__restrict y) {
    ptrdiff_t j = 0;
    for (; j + 4 <= n; j += 4)
        for (int k = 0; k < 4; k++) y[j + k] += a * x[j + k];
    for (int k = 0; k < 3; k++)
        if (j + k < n) y[j + k] += a * x[j + k];
}

QCORE_INLINE double band_dot(ptrdiff_t n, const double *x, const double *y) {
    double part[4] = {0, 0, 0, 0};
    ptrdiff_t j = 0;
    for (; j + 4 <= n; j += 4)
        for (int k = 0; k < 4; k++) part[k] += x[j + k] * y[j + k];
    for (int k = 0; k < 3; k++)
        if (j + k < n) part[0] += x[j + k] * y[j + k];
    return (part[0] + part[2]) + (part[1] + part[3]);
}

/* Eliminates the states from `top` down to, but without, `bottom`. */
QCORE_CLONES static void band_eliminate(const band *m, ptrdiff_t top, ptrdiff_t bottom) {
    for (ptrdiff_t k = top; k > bottom; k--) {
        const double *own = band_row(m, k), leaving = m->pivots[k];
        ptrdiff_t first = band_first(m, k);
        while (first < k && own[first] == 0) first++;
        double pivot = leaving;
        for (ptrdiff_t j = first; j < k; j++) pivot += own[j];
        m->pivots[k] = pivot;
        pivot = 1 / pivot;
        for (ptrdiff_t i = band_first(m, k); i < k; i++) {
            double *other = band_row(m, i);
            if (other[k] == 0) continue;
            const double share = other[k] *= pivot;
            m->pivots[i] += share * leaving;
            band_add(k - first, share, own + first, other + first);
        }
    }
}

QCORE_CLONES static void band_spread(const band *m, double *x) {
    for (ptrdiff_t i = 0; i < m->size - 1; i++)
        band_add(band_after(m, i), x[i], band_row(m, i) + i + 1, x + i + 1);
}

QCORE_CLONES static void band_gather(const band *m, double *x) {
    for (ptrdiff_t k = m->size - 1; k >= 0; k--) {
        const ptrdiff_t first = band_first(m, k);
        band_add(k - first, x[k] /= m->pivots[k], band_row(m, k) + first, x + first);
    }
}

QCORE_CLONES static void band_right(const band *m, double *x) {
    for (ptrdiff_t k = m->size - 1; k >= 0; k--)
        x[k] += band_dot(band_after(m, k), band_row(m, k) + k + 1, x + k + 1);
    for (ptrdiff_t k = 0; k < m->size; k++) {
        const ptrdiff_t first = band_first(m, k);
        x[k] = (x[k] + band_dot(k - first, band_row(m, k) + first, x + first)) / m->pivots[k];
    }
}

/* Each move adds its rate times its target's row of `values`, less `own` times its origin's. */
QCORE_CLONES static void moves_apply(ptrdiff_t count, const ptrdiff_t *origins,
                                     const ptrdiff_t *targets, const double *rates, double own,
                                     ptrdiff_t width, const double *values, double *sums) {
    for (ptrdiff_t e = 0; e < count; e++) {
        const double rate = rates[e];
        if (rate == 0) continue;
        const double *to = values + targets[e] * width, *from = values + origins[e] * width;
        double *sum = sums + origins[e] * width;
#pragma omp simd
        for (ptrdiff_t j = 0; j < width; j++) sum[j] += rate * (to[j] - own * from[j]);
    }
}

#endif
