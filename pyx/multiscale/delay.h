/* What a station with a server for every job does to a stream (29 of docs/multiscale.md).

   It displaces the jobs independently, so the gap between two of them changes by the difference of
   two services. Bursts that are longer than that difference survive, however long the delay is. */
#ifndef QCORE_DELAY_H
#define QCORE_DELAY_H

#include "multiscale/interpolation.h"
#include "multiscale/outflow.h"

static void qc_act_as_delay(double mean, double passed, double refused, qc_outflow *out) {
    const int n = out->count;
    const double rate = passed + refused;
    out->rates[0] = passed, out->rates[1] = refused;
    memset(out->profiles, 0, qc_rows(out) * n * (n + 1) * sizeof(double));
    for (int i = 0; i < n; i++) {
        out->gains[i] = passed / rate / sqrt(1 + out->frequency[i] * mean);
        out->gains[n + i] = refused / rate;
    }
}

/* In place, the transform of a density whose lag is moved by a two-sided exponential time. */
static void qc_blur(int size, const double *grid, double spread, int stride, double *c) {
    const double position = log(grid[0] * spread) / log(grid[0] / grid[1]);
    const double pivot = qc_spline(c, size, stride, position);
    /* The limit of the quotient below, where 1 / spread is on the grid. */
    const double tangent =
        (qc_spline(c, size, stride, position + 1e-6) - pivot) / (1e-6 * log(grid[0] / grid[1]));
    for (int i = 0; i < size; i++) {
        const double x = grid[i] * spread;
        const double slope = fabs(1 - x) > 1e-7 ? (c[i * stride] - pivot) / (1 - x) : tangent;
        c[i * stride] = (c[i * stride] + x * slope) / (1 + x);
    }
}

/* The profile that leaves, if a share `kept` of the jobs stay for times that differ by `spread` on
   average.

   Of three such times, neighbours differ by only 3/4 of that. But a fit would read so much c3 as
   bursts of other sizes, whereas the full spread keeps their number, which matters more. */
static void qc_displace(int size, const double *grid, const double *arriving, double kept,
                        double spread, double *leaving) {
    double *c3 = leaving + size;
    for (int i = 0; i < size * (size + 1); i++)
        leaving[i] = kept * kept * (i < size ? 1 : kept) * arriving[i];
    if (!(spread > 0)) return;
    qc_blur(size, grid, spread, 1, leaving);
    for (int i = 0; i < size; i++) qc_blur(size, grid, spread, 1, c3 + i * size);
    for (int i = 0; i < size; i++) qc_blur(size, grid, spread, size, c3 + i);
}

#endif
