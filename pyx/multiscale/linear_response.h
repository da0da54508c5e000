/* A station as a linear filter with a noise of its own: what leaves is its own part plus what
   arrives, times the gain squared (cubed for c3).

   The own part is found for the fitted arrivals, on the station's window of frequencies. Whatever
   the fit left out, on any time scale, then passes through the filter to the stations behind.
   Numbers in brackets are the equations of docs/multiscale.md. */
#ifndef QCORE_LINEAR_RESPONSE_H
#define QCORE_LINEAR_RESPONSE_H

#include "multiscale/outflow.h"
#include "multiscale/realisation.h"

/* The factors by which row `row` of the outflow's profiles holds the arrivals' c2 and, as an outer
   product, their c3 (26). */
QCORE_INLINE void qc_transfer(int row, int outlets, int n, const double *gains, double *second,
                              double *third) {
    for (int i = 0; i < n; i++) {
        const double d = gains[i], r = outlets > 1 ? gains[n + i] : 0;
        second[i] = row == 0 ? d * d : row == 1 ? 2 * d * r : row == 2 ? 0 : r * r;
        third[i] = sqrt(row == 0 ? d * d * d : row == 3 ? r * r * r : 3 * d * r * (row == 1 ? d : r));
    }
}

/* Turns the outflow's profiles into the station's own part (27). If the queue was solved with a
   share `feedback` of its departures returning at once, that loop is opened again. */
QCORE_CLONES static void qc_separate_own_part(const qc_target *fitted, double feedback,
                                              qc_outflow *out) {
    const int n = fitted->count, outlets = out->outlets;
    const double unthinned = 1 / (1 - feedback);
    double second[QC_POINTS], third[QC_POINTS], opened[QC_POINTS], cubed[QC_POINTS];
    for (int i = 0; i < outlets * n; i++)
        out->gains[i] = fmin(fmax(out->gains[i], 0), 1) * (i < n ? unthinned : 1);
    for (int i = 0; i < n; i++) {
        opened[i] = 1 / (1 + feedback * out->gains[i]);
        cubed[i] = opened[i] * sqrt(opened[i]);
    }
    for (int row = 0; row < (outlets > 1 ? 4 : 1); row++) {
        double *c2 = out->profiles + row * n * (n + 1), *c3 = c2 + n, scale = 1;
        for (int k = row; k < 3; k++) scale *= unthinned;
        qc_transfer(row, outlets, n, out->gains, second, third);
        for (int i = 0; i < n; i++) {
            const double whole = row == 3 ? c2[i] : c2[i] * scale / unthinned;
            c2[i] = (whole - second[i] * fitted->c2[i]) * opened[i] * opened[i];
            for (int j = 0; j < n; j++)
                c3[i * n + j] = (scale * c3[i * n + j] - third[i] * third[j] * fitted->c3[i * n + j]) *
                                cubed[i] * cubed[j];
        }
    }
    for (int i = 0; i < outlets * n; i++) out->gains[i] *= opened[i % n];
}

/* A station with a server for every job displaces them, and refuses some, independently (29). */
static void qc_act_as_delay(double mean, double rate, double refused, qc_outflow *out) {
    const int n = out->count;
    out->rates[0] = rate - refused, out->rates[1] = refused;
    memset(out->profiles, 0, qc_rows(out) * n * (n + 1) * sizeof(double));
    for (int i = 0; i < n; i++) {
        out->gains[i] = (1 - refused / rate) / sqrt(1 + out->frequency[i] * mean);
        out->gains[n + i] = refused / rate;
    }
}

#define QC_GRID 256

/* The gains and profiles on the whole grid, for the `arriving` profile (NULL if it is Poisson).
   Below the window the station's part is flat; above it, it falls like 1 / s (26, 28). */
QCORE_CLONES static void qc_extend_response(const qc_outflow *own, int size, int first,
                                            const double *grid, const double *arriving,
                                            double *gains, double *profiles) {
    const int n = own->count, outlets = own->outlets;
    double fall[QC_GRID], second[QC_GRID], third[QC_GRID];
    int nearest[QC_GRID];
    for (int i = 0; i < size; i++) {
        nearest[i] = i < first ? 0 : i < first + n ? i - first : n - 1;
        fall[i] = i < first ? grid[first] / grid[i] : 1;
        gains[i] = fall[i] * own->gains[nearest[i]];
        gains[size + i] = outlets > 1 ? own->gains[n + nearest[i]] : 0;
    }
    for (int row = 0; row < qc_rows(own); row++) {
        if (outlets < 2 && row && row != QC_WITH_CARRIED) continue;
        if (row >= QC_BEFORE_REFUSAL) arriving = NULL;
        const double *from = own->profiles + row * n * (n + 1);
        double *c2 = profiles + row * size * (size + 1);
        qc_transfer(row, outlets, size, gains, second, third);
        for (int i = 0; i < size; i++) {
            const double *restrict source = from + n * (nearest[i] + 1);
            double *restrict c3 = c2 + size * (i + 1);
            c2[i] = fall[i] * from[nearest[i]] + (arriving ? second[i] * arriving[i] : 0);
            for (int j = 0; j < size; j++) c3[j] = fall[i] * fall[j] * source[nearest[j]];
            for (int j = 0; arriving && j < size; j++)
                c3[j] += third[i] * third[j] * arriving[size * (i + 1) + j];
        }
    }
}

#endif
