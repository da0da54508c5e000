/* The carried traffic (the departures) of a primary station, as it moves with the overflow that it
   sends to a secondary one. Numbers in brackets are the equations of docs/multiscale.md.

   When the two stations' departures meet again, a linear gain says too little about how they move
   together: the secondary station is either idle or flat out. So the carried traffic is given rates
   on the phases of the process that was fitted to the overflow, and the secondary station's own
   chain yields the cross terms. What they have beyond the linear ones is passed on. */
#ifndef QCORE_CARRIED_TRAFFIC_H
#define QCORE_CARRIED_TRAFFIC_H

#include "multiscale/outflow.h"
#include "multiscale/realisation.h"

/* `sender` holds the primary station's rows on the grid of `size` frequencies, and `share` of its
   overflow comes here. Sets the carried traffic's `rates` (30), and the cross terms that they give
   with the arrivals (31) as a row of the window. */
static int qc_fit_carried(const qc_target *t, const qc_modes *m, const double *sender, int size,
                            int first, double share, double *rates, double *cross) {
    const int n = t->count, k = m->modes, order = k + 1;
    const double *before = sender + QC_BEFORE_REFUSAL * size * (size + 1);
    const double *after = sender + QC_AFTER_REFUSAL * size * (size + 1);
    double ridge[QC_MODES], solver[QC_MODES * QC_POINTS], lead[QC_MODES], lag[QC_MODES];
    double N[QC_MODES * QC_MODES], *c3 = cross + n;
    for (int a = 0; a < k; a++)
        ridge[a] = QC_CARRIED_RIDGE + QC_CARRIED_TAPER * (1 / (m->taper[a] * m->taper[a]) - 1);
    if (qc_ridge_inverse(n, k, m->right, m->second_weight, 1e-300, ridge, solver)) return QC_SINGULAR;
    qc_matvec(k, n, solver, before + first, lead);
    if (qc_ridge_inverse(n, k, m->left, m->second_weight, 1e-300, ridge, solver)) return QC_SINGULAR;
    qc_matvec(k, n, solver, after + first, lag);
    for (int a = 0; a < k; a++) lead[a] *= share, lag[a] *= share;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            c3[i * n + j] = share * share * before[size * (first + i + 1) + first + j];
    qc_project_third(n, m, c3, N);
    rates[0] = 0;
    for (int a = 0; a < k; a++) {
        rates[a + 1] = lead[a], rates[(a + 1) * order] = lag[a];
        memcpy(rates + (a + 1) * order + 1, N + a * k, k * sizeof(double));
    }
    /* (31): the carried job comes first, in the middle or last. */
    double rows[2 * QC_POINTS * QC_MODES], columns[2 * QC_MODES * QC_POINTS], led[QC_MODES];
    for (int i = 0; i < n; i++) {
        const double *inverse = m->inverses + i * k * k, *left = m->left + i * k;
        double *row = rows + 2 * i * k, other[QC_MODES];
        qc_vecmat(k, k, lead, inverse, led);
        qc_vecmat(k, k, led, m->N, row);
        qc_vecmat(k, k, left, N, other);
        qc_axpy(k, 1, other, row);
        qc_vecmat(k, k, left, m->N, row + k);
        qc_matvec(k, k, inverse, lag, other);
        for (int a = 0; a < k; a++)
            columns[a * n + i] = m->right[i * k + a], columns[(k + a) * n + i] = other[a];
        cross[i] = qc_dot(k, lead, m->right + i * k) + qc_dot(k, left, lag);
    }
    qc_multiply(n, n, 2 * k, rows, columns, c3);
    return QC_OK;
}

/* Takes from the outflow's cross terms what the gain makes of the arrivals' ones (31). */
static void qc_keep_nonlinear_part(const double *cross, qc_outflow *out) {
    const int n = out->count;
    const double *gain = out->gains;
    double *row = out->profiles + QC_WITH_CARRIED * n * (n + 1);
    for (int i = 0; i < n; i++) {
        row[i] -= gain[i] * cross[i];
        for (int j = 0; j < n; j++) row[n * (i + 1) + j] -= gain[i] * gain[j] * cross[n * (i + 1) + j];
    }
}

#endif
