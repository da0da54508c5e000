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
    enum { ROWS = QC_MODES * QC_POINTS };
    const int n = t->count, k = m->modes, order = k + 1, width = m->width;
    const double *before = sender + QC_BEFORE_REFUSAL * size * (size + 1);
    const double *after = sender + QC_AFTER_REFUSAL * size * (size + 1);
    double ridge[QC_MODES], lead[QC_MODES], lag[QC_MODES], given[QC_POINTS] = {0};
    double projected[QC_MODES * QC_MODES], N[QC_MODES * QC_MODES], c3[QC_POINTS * QC_POINTS] = {0};
    for (int a = 0; a < k; a++)
        ridge[a] = QC_CARRIED_RIDGE + QC_CARRIED_TAPER * (1 / (m->taper[a] * m->taper[a]) - 1);
    for (int i = 0; i < n; i++) given[i] = share * before[first + i];
    if (qc_regress(m, m->right, ridge, given, lead)) return QC_SINGULAR;
    for (int i = 0; i < n; i++) given[i] = share * after[first + i];
    if (qc_regress(m, m->left, ridge, given, lag)) return QC_SINGULAR;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            c3[i * width + j] = share * share * before[size * (first + i + 1) + first + j];
    qc_project_third(n, m, c3, width, projected);
    if (qc_solve_third(m, projected, N)) return QC_SINGULAR;
    rates[0] = 0;
    for (int a = 0; a < k; a++) {
        rates[a + 1] = lead[a], rates[(a + 1) * order] = lag[a];
        memcpy(rates + (a + 1) * order + 1, N + a * k, k * sizeof(double));
    }
    /* (31): the carried job comes first, in the middle or last. */
    lanes inverses[QC_POINTS / QC_LANES * QC_MODES * QC_MODES];
    double led[ROWS], lagged[ROWS], second[QC_POINTS];
    qc_responses(t, m, inverses);
    qc_respond(n, m, inverses, 1, lead, led);
    qc_respond(n, m, inverses, 0, lag, lagged);
    qc_zero(n * width, c3);
    qc_add_third(n, m, led, m->N, m->right, c3);
    qc_add_third(n, m, m->left, N, m->right, c3);
    qc_add_third(n, m, m->left, m->N, lagged, c3);
    qc_combine_rows(width, k, lead, m->right, width, given);
    qc_combine_rows(width, k, lag, m->left, width, second);
    for (int i = 0; i < n; i++) {
        cross[i] = given[i] + second[i];
        qc_copy(n, c3 + i * width, cross + n * (i + 1));
    }
    return QC_OK;
}

/* Takes from the outflow's cross terms what the gain makes of the arrivals' ones (31). */
static void qc_keep_nonlinear_part(const double *cross, qc_outflow *out) {
    const int n = out->count;
    const double *gain = out->gains;
    double *row = out->profiles + QC_WITH_CARRIED * n * (n + 1);
    for (int i = 0; i < n; i++) {
        row[i] -= gain[i] * cross[i];
        for (int j = 0; j < n; j++)
            row[n * (i + 1) + j] -= gain[i] * gain[j] * cross[n * (i + 1) + j];
    }
}

#endif
