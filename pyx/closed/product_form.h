/* Weights on the numbers of jobs, kept only where they matter, and their convolution. */
#ifndef QCORE_PRODUCT_FORM_H
#define QCORE_PRODUCT_FORM_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "simd.h"

#define QC_RUN 32

/* at[n - low] is the weight of n jobs, for low <= n < high. QC_RUN entries on either side can be
   read too: they are zero, or too small or too far out to matter. `memory` is what to free. */
typedef struct {
    ptrdiff_t low, high;
    double *at, *memory;
} qc_weights;

static inline void qc_weights_free(qc_weights *w) {
    free(w->memory);
    w->memory = NULL;
}

/* Zeros on a range that is never empty. Returns 0 if there is no memory. */
static inline int qc_weights_new(qc_weights *w, ptrdiff_t low, ptrdiff_t high) {
    free(w->memory);
    w->low = low;
    w->high = high > low ? high : low + 1;
    w->memory = (double *)calloc((size_t)(w->high - low) + 2 * QC_RUN, sizeof(double));
    w->at = w->memory ? w->memory + QC_RUN : NULL;
    return w->memory != NULL;
}

/* Scales the largest weight to 1, and drops those at the ends that are below `cutoff`. */
static QCORE_CLONES void qc_weights_trim(qc_weights *w, double cutoff) {
    ptrdiff_t count = w->high - w->low;
    double largest = 1e-300, *at = w->at;
#pragma omp simd reduction(max : largest)
    for (ptrdiff_t n = 0; n < count; n++) largest = at[n] > largest ? at[n] : largest;
    double factor = 1 / largest;
    for (ptrdiff_t n = 0; n < count; n++) at[n] *= factor;
    while (w->high - w->low > 1 && w->at[w->high - w->low - 1] < cutoff) w->high--;
    while (w->high - w->low > 1 && w->at[0] < cutoff) w->at++, w->low++;
}

/* y(n) += sum over k of f(k) x(n - sign k): a convolution for sign 1, a correlation for -1. */
static QCORE_CLONES void qc_weights_combine(const qc_weights *f, const qc_weights *x, int sign,
                                            qc_weights *y) {
    for (ptrdiff_t first = y->low; first < y->high; first += QC_RUN) {
        double sums[QC_RUN] = {0};
        /* The shifts that meet x somewhere in this run. */
        ptrdiff_t least = first - x->high + 1, most = first + QC_RUN - 1 - x->low;
        ptrdiff_t from = sign > 0 ? f->low : 1 - f->high, to = sign > 0 ? f->high - 1 : -f->low;
        ptrdiff_t count = y->high - first < QC_RUN ? y->high - first : QC_RUN;
        double *target = y->at + (first - y->low);
        from = from > least ? from : least;
        to = to < most ? to : most;
#ifdef __GNUC__
        /* Shifts that are four apart read the same vectors, so each is loaded once for four uses. */
        typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
        four parts[QC_RUN / 4] = {{0}};
        for (; from + 15 <= to; from += 16)
            for (ptrdiff_t shift = from; shift < from + 4; shift++) {
                const four *source = (const four *)(x->at + (first - shift - x->low));
                const double *factors = f->at + (sign * shift - f->low);
#pragma GCC unroll 11
                for (int v = -3; v < QC_RUN / 4; v++) {
                    four loaded = source[v];
#pragma GCC unroll 4
                    for (int k = 0; k < 4; k++)
                        if (v + k >= 0 && v + k < QC_RUN / 4)
                            parts[v + k] += factors[4 * k * sign] * loaded;
                }
            }
        for (int v = 0; v < QC_RUN / 4; v++) ((four *)sums)[v] = parts[v];
#endif
        for (ptrdiff_t shift = from; shift <= to; shift++) {
            double factor = f->at[sign * shift - f->low];
            const double *source = x->at + (first - shift - x->low);
#pragma omp simd
            for (int j = 0; j < QC_RUN; j++) sums[j] += factor * source[j];
        }
        for (ptrdiff_t j = 0; j < count; j++) target[j] += sums[j];
    }
}

#endif
