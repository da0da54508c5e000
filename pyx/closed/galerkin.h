/* Galerkin's equations for a closed network; docs/closed.md has the mathematics.

A product is a function of the whole state: one local function for each of a few stations. An
expectation given the population is a sum over points z of a contour, and at each point the stations
are independent. A "run" holds a complex number for each point: all real parts, then all imaginary.
The points fill whole groups of lanes. */
#ifndef QCORE_GALERKIN_H
#define QCORE_GALERKIN_H

#include "linalg/spectral.h"

enum { QC_BODIES = 3, QC_SUBSETS = 1 << QC_BODIES };
/* What is done to the test function: nothing, the station's own moves, a departure, an arrival. */
enum { QC_PLAIN, QC_OWN, QC_SEND, QC_RECEIVE, QC_KINDS };

typedef struct {
    ptrdiff_t stations, points, products;
    const double *routing;       /* stations x stations, without self-loops */
    const double *const *tables; /* for each station: runs by kind, test and trial function */
    const ptrdiff_t *widths;     /* for each station: its number of local functions */
    const ptrdiff_t *members;    /* for each product: its stations, then -1 */
    const ptrdiff_t *functions;  /* for each product: those stations' local functions */
    const ptrdiff_t *factors;    /* for each product and subset of its members: that product */
} qc_basis;

static inline const double *qc_entry(const qc_basis *b, ptrdiff_t i, int kind, ptrdiff_t test,
                                     ptrdiff_t trial) {
    return b->tables[i] + ((kind * b->widths[i] + test) * b->widths[i] + trial) * 2 * b->points;
}

/* z = keep z + scale x y, where z may be x. */
QCORE_INLINE void qc_run_product(ptrdiff_t n, double scale, const double *x, const double *y,
                                 int keep, double *z) {
    QC_ACROSS(f, n) {
        lanes re = scale * (QC_AT(x + f) * QC_AT(y + f) - QC_AT(x + n + f) * QC_AT(y + n + f));
        lanes im = scale * (QC_AT(x + f) * QC_AT(y + n + f) + QC_AT(x + n + f) * QC_AT(y + f));
        if (keep) re += QC_AT(z + f), im += QC_AT(z + n + f);
        QC_AT(z + f) = re, QC_AT(z + n + f) = im;
    }
}

static inline void qc_run_add(ptrdiff_t n, double scale, const double *x, double *y) {
#pragma omp simd
    for (ptrdiff_t f = 0; f < 2 * n; f++) y[f] += scale * x[f];
}

/* Adds scale x . y to the lanes of `sum`. */
QCORE_INLINE void qc_run_dot(ptrdiff_t n, double scale, const double *x, const double *y, lanes *sum) {
    lanes re = SPREAD(0.0), im = SPREAD(0.0);
    QC_ACROSS(f, n) re += QC_AT(x + f) * QC_AT(y + f), im += QC_AT(x + n + f) * QC_AT(y + n + f);
    *sum += scale * (re + im);
}

static inline int qc_bodies(const qc_basis *b, ptrdiff_t product) {
    int count = 0;
    while (count < QC_BODIES && b->members[product * QC_BODIES + count] >= 0) count++;
    return count;
}

/* For each product, 1 + QC_BODIES runs: its mean, and its covariance with each member's output. */
static QCORE_CLONES void qc_product_means(const qc_basis *b, double *means) {
    ptrdiff_t n = b->points, run = 2 * n, stride = (1 + QC_BODIES) * run;
    for (ptrdiff_t f = 0; f < run; f++) means[f] = f < n;
    for (ptrdiff_t p = 1; p < b->products; p++) {
        int count = qc_bodies(b, p);
        double *mean = means + p * stride;
        for (int s = 0; s < count; s++) {
            ptrdiff_t i = b->members[p * QC_BODIES + s], a = b->functions[p * QC_BODIES + s];
            const double *rest =
                means + b->factors[p * QC_SUBSETS + ((1 << count) - 1 - (1 << s))] * stride;
            if (s == 0) qc_run_product(n, 1, rest, qc_entry(b, i, QC_PLAIN, 0, a), 0, mean);
            qc_run_product(n, 1, rest, qc_entry(b, i, QC_SEND, 0, a), 0, mean + (1 + s) * run);
            qc_run_product(n, -1, mean, qc_entry(b, i, QC_SEND, 0, 0), 1, mean + (1 + s) * run);
        }
    }
}

/* The drift of a test product, under a trial product on the same stations. `out` gets a run for all
   moves with the other stations at their mean output `inflow`, then one for an arrival at each
   member. They are conjugated, so that a dot product gives the real part of a product. */
QCORE_INLINE void qc_drift(const qc_basis *b, ptrdiff_t test, ptrdiff_t trial, const double *weights,
                           const double *inflow, double discount, double *out, double *scratch) {
    ptrdiff_t n = b->points, run = 2 * n, a[QC_BODIES] = {0};
    const ptrdiff_t *at = b->members + test * QC_BODIES, *t = b->functions + test * QC_BODIES;
    int count = qc_bodies(b, test);
    double *plain = scratch, *sent = scratch + run; /* sent[j]: one has left for member j */
    for (int s = 0; s < count; s++)
        for (int r = 0; r < QC_BODIES; r++)
            if (b->members[trial * QC_BODIES + r] == at[s]) a[s] = b->functions[trial * QC_BODIES + r];
    QC_ACROSS(f, run)
        QC_AT(plain + f) = QC_AT(weights + f), QC_AT(out + f) = -discount * QC_AT(weights + f);
    memset(sent, 0, (size_t)(count * run) * sizeof(double));
    for (int s = 0; s < count; s++) {
        const double *stay = qc_entry(b, at[s], QC_PLAIN, t[s], a[s]);
        const double *send = qc_entry(b, at[s], QC_SEND, t[s], a[s]);
        const double *receive = qc_entry(b, at[s], QC_RECEIVE, t[s], a[s]);
        qc_run_product(n, 1, out, stay, 0, out);
        qc_run_product(n, 1, plain, qc_entry(b, at[s], QC_OWN, t[s], a[s]), 1, out);
        if (s) qc_run_product(n, 1, sent + s * run, receive, 1, out);
        for (int j = 0; j < count; j++) {
            double share = b->routing[at[s] * b->stations + at[j]], *got = out + (1 + j) * run;
            if (j < s) {
                if (share) qc_run_product(n, share, got, send, 1, out);
                qc_run_product(n, 1, got, stay, 0, got);
            } else if (j > s) {
                if (s) qc_run_product(n, 1, sent + j * run, stay, 0, sent + j * run);
                if (share) qc_run_product(n, share, plain, send, 1, sent + j * run);
            }
        }
        qc_run_product(n, 1, plain, receive, 0, out + (1 + s) * run);
        qc_run_product(n, 1, plain, stay, 0, plain);
    }
    for (int j = 0; j < count; j++)
        qc_run_product(n, 1, out + (1 + j) * run, inflow + j * run, 1, out);
    for (int j = 0; j <= count; j++)
        QC_ACROSS(f, n) QC_AT(out + j * run + n + f) *= -1;
}

/* One equation: row[trial] = E[trial (Q - discount) test]. `drifts` is as large as `means`, `scratch`
   has 1 + 2 QC_BODIES runs, `known` a flag for each product, and `slots` is -1 for each station. */
static QCORE_CLONES void qc_equation(const qc_basis *b, ptrdiff_t test, const double *weights,
                                     const double *means, double discount, double *drifts,
                                     double *scratch, char *known, ptrdiff_t *slots, double *row) {
    ptrdiff_t n = b->points, run = 2 * n, stride = (1 + QC_BODIES) * run;
    const ptrdiff_t *at = b->members + test * QC_BODIES;
    int count = qc_bodies(b, test);
    double *inflow = scratch + (1 + QC_BODIES) * run;
    memset(known, 0, (size_t)b->products);
    memset(inflow, 0, (size_t)(count * run) * sizeof(double));
    for (int j = 0; j < count; j++) slots[at[j]] = j;
    for (ptrdiff_t i = 0; i < b->stations; i++)
        for (int j = 0; j < count && slots[i] < 0; j++) {
            double share = b->routing[i * b->stations + at[j]];
            if (share) qc_run_add(n, share, qc_entry(b, i, QC_SEND, 0, 0), inflow + j * run);
        }
    for (ptrdiff_t p = 0; p < b->products; p++) {
        const ptrdiff_t *own = b->members + p * QC_BODIES;
        int shared = 0, apart = 0;
        for (int s = 0; s < QC_BODIES && own[s] >= 0; s++) {
            int inside = slots[own[s]] >= 0;
            shared |= inside << s, apart |= !inside << s;
        }
        ptrdiff_t in = b->factors[p * QC_SUBSETS + shared], out = b->factors[p * QC_SUBSETS + apart];
        double *drift = drifts + in * stride;
        if (!known[in]) qc_drift(b, test, in, weights, inflow, discount, drift, scratch);
        known[in] = 1;
        const double *mean = means + out * stride;
        lanes sum = SPREAD(0.0);
        qc_run_dot(n, 1, drift, mean, &sum);
        own = b->members + out * QC_BODIES;
        for (int s = 0; s < QC_BODIES && own[s] >= 0; s++)
            for (int j = 0; j < count; j++) {
                double share = b->routing[own[s] * b->stations + at[j]];
                if (share) qc_run_dot(n, share, drift + (1 + j) * run, mean + (1 + s) * run, &sum);
            }
        row[p] = qc_lane_sum(&sum);
    }
    for (int j = 0; j < count; j++) slots[at[j]] = -1;
}

#endif
