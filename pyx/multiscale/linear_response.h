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
        third[i] =
            sqrt(row == 0 ? d * d * d : row == 3 ? r * r * r : 3 * d * r * (row == 1 ? d : r));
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
        out->gains[i] = qc_min(qc_max(out->gains[i], 0), 1) * (i < n ? unthinned : 1);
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
                c3[i * n + j] =
                    (scale * c3[i * n + j] - third[i] * third[j] * fitted->c3[i * n + j]) *
                    cubed[i] * cubed[j];
        }
    }
    for (int o = 0; o < outlets; o++)
        for (int i = 0; i < n; i++) out->gains[o * n + i] *= opened[i];
}

/* A value outside the window, as multiples of the one at its end and of the next one in (28). */
typedef struct {
    double end, next;
} qc_reach;

/* `ratio` is that of the frequency to the end's, and `step` that of neighbouring frequencies. Below
   the window a value is linear in s; above it, s times the value is linear in 1 / s. */
QCORE_INLINE qc_reach qc_reach_to(double ratio, double step) {
    const double fall = ratio > 1 ? 1 / ratio : 1;
    const double slope = (1 - (ratio > 1 ? fall : ratio)) / (step - 1);
    return (qc_reach){fall * (1 + slope), -fall * slope / (ratio > 1 ? step : 1)};
}

/* Mixes `count` values with what the two that lie `inward` of each would be extended to. */
QCORE_INLINE void qc_fade(int count, int stride, int inward, double presence, qc_reach reach,
                          double *v) {
    for (int k = 0; k < count * stride; k += stride)
        v[k] = presence * v[k] +
               (1 - presence) * (reach.end * v[k + inward] + reach.next * v[k + 2 * inward]);
}

/* As a frequency leaves the window, its values turn into those that the extension gives it (28). */
static void qc_fade_ends(const qc_target *t, qc_outflow *own) {
    const int n = own->count, middle = (int)t->lowest - 2;
    const double step = t->frequency[0] / t->frequency[1];
    for (int k = 1; k < n; k++) {
        const int i = k <= middle ? middle - k : k, inward = i < middle ? 1 : -1;
        const double presence = qc_ramp(2 * t->presence[i]);
        if (presence == 1) continue;
        const qc_reach reach = qc_reach_to(inward > 0 ? step : 1 / step, step);
        for (int o = 0; o < own->outlets; o++) {
            const qc_reach above = {o ? 1 : 1 / step, 0};
            qc_fade(1, 1, inward, presence, inward > 0 ? above : reach, own->gains + o * n + i);
        }
        for (int row = 0; row < qc_rows(own); row++) {
            double *c2 = own->profiles + row * n * (n + 1), *c3 = c2 + n;
            qc_fade(n + 1, n, inward, presence, reach, c2 + i);
            qc_fade(n, 1, inward * n, presence, reach, c3 + i * n);
        }
    }
}

#define QC_GRID 256

/* The gains and profiles on the whole grid, for the `arriving` profile (NULL if it is Poisson).
   This is (26) and (28). */
QCORE_CLONES static void qc_extend_response(const qc_outflow *own, int size, int first,
                                            const double *grid, const double *arriving,
                                            double *gains, double *profiles) {
    const int n = own->count, outlets = own->outlets, last = first + n - 1;
    double second[QC_GRID], third[QC_GRID], source[QC_POINTS];
    qc_reach reach[QC_GRID];
    int end[QC_GRID], next[QC_GRID];
    for (int i = 0; i < size; i++) {
        end[i] = i < first ? 0 : i < last ? i - first : n - 1;
        next[i] = end[i] ? end[i] - 1 : 1;
        reach[i] = (qc_reach){1, 0};
        if (i < first || i > last)
            reach[i] = qc_reach_to(grid[i] / grid[first + end[i]], grid[0] / grid[1]);
        for (int o = 0; o < 2; o++) {
            const double *known = own->gains + o * n;
            const double gain =
                o >= outlets ? 0
                : i < first  ? known[0] * (o ? 1 : grid[first] / grid[i])
                             : reach[i].end * known[end[i]] + reach[i].next * known[next[i]];
            gains[o * size + i] = gain > 0 ? (gain < 1 ? gain : 1) : 0;
        }
    }
    for (int row = 0; row < qc_rows(own); row++) {
        if (outlets < 2 && row && row != QC_WITH_CARRIED) continue;
        if (row >= QC_BEFORE_REFUSAL) arriving = NULL;
        const double *from = own->profiles + row * n * (n + 1);
        double *c2 = profiles + row * size * (size + 1);
        qc_transfer(row, outlets, size, gains, second, third);
        for (int i = 0; i < size; i++) {
            const double *outer = from + n * (end[i] + 1), *inner = from + n * (next[i] + 1);
            double *__restrict c3 = c2 + size * (i + 1);
            c2[i] = reach[i].end * from[end[i]] + reach[i].next * from[next[i]] +
                    (arriving ? second[i] * arriving[i] : 0);
            for (int j = 0; j < n; j++)
                c3[first + j] = source[j] = reach[i].end * outer[j] + reach[i].next * inner[j];
            for (int j = 0; j < first; j++)
                c3[j] = reach[j].end * source[0] + reach[j].next * source[1];
            for (int j = last + 1; j < size; j++)
                c3[j] = reach[j].end * source[n - 1] + reach[j].next * source[n - 2];
            for (int j = 0; arriving && j < size; j++)
                c3[j] += third[i] * third[j] * arriving[size * (i + 1) + j];
        }
    }
}

#endif
