/* Corrections for streams that share their past: paths that split and meet again, and loops.

   Streams are merged as if they were independent, so that their excess over Poisson traffic adds
   in power. A fluctuation that reaches a station by several paths adds in amplitude. With u[j] the
   gain from the input of station j to that of the station at hand, what is missing is, for each
   outlet upstream, its profile times (sum of share u)^2 - sum of (share u)^2; cubes for c3.
   Numbers in brackets are the equations of docs/multiscale.md. */
#ifndef QCORE_DEPENDENCE_H
#define QCORE_DEPENDENCE_H

#include "multiscale/outflow.h"
#include "multiscale/realisation.h"

/* An outlet of the sender feeds the input of the receiver. Both are places in a neighbourhood, in
   which the station itself is 0. Links are sorted by sender and outlet. */
typedef struct {
    int sender, outlet, receiver;
    double share;
} qc_link;

/* What a station last did, on the network's whole grid of `size` frequencies: its two gains, and
   its profiles in the rows of outflow.h. `outlets` is 0 before its first visit, and `primary`
   is the station whose overflow it took, or -1. */
typedef struct {
    const double *gains, *profiles;
    int outlets, primary;
} qc_response;

typedef struct {
    int stations, links;
    const int *station;
    const qc_link *link;
} qc_neighbourhood;

/* Adds a profile to the target, which starts at frequency `first` of the grid. */
QCORE_INLINE void qc_add_profile(const double *profile, int size, int first, const double *second,
                                 const double *third, double sign, qc_target *t) {
    const int n = t->count;
    double root[QC_POINTS];
    for (int i = 0; i < n; i++) {
        t->c2[i] += sign * second[i] * profile[first + i];
        root[i] = sqrt(third[i] > 0 ? third[i] : 0);
    }
    for (int i = 0; i < n; i++) {
        const double *__restrict from = profile + size * (first + i + 1) + first;
        double *__restrict to = t->c3 + i * n;
        for (int j = 0; j < n; j++) to[j] += sign * root[i] * root[j] * from[j];
    }
}

/* Solves (8) for u, over the paths that do not pass the station itself. */
QCORE_INLINE void qc_path_gains(const qc_neighbourhood *near, const qc_response *responses,
                                int size, int first, int n, double tol, double *u) {
    for (int i = 0; i < near->stations * n; i++) u[i] = i < n;
    for (int pass = 0, settled = 0; pass < QC_PATH_SWEEPS && !settled; pass++) {
        settled = 1;
        for (int at = 0; at < near->links;) {
            const int sender = near->link[at].sender;
            const double *gains = responses[near->station[sender]].gains + first;
            double sum[QC_POINTS];
            for (int i = 0; i < n; i++) sum[i] = 0;
            for (; at < near->links && near->link[at].sender == sender; at++) {
                const qc_link *link = near->link + at;
                const double *gain = gains + link->outlet * size, *onward = u + link->receiver * n;
                for (int i = 0; i < n; i++) sum[i] += link->share * gain[i] * onward[i];
            }
            if (!sender) continue;
            settled &= fabs(sum[n - 1] - u[sender * n + n - 1]) < tol;
            for (int i = 0; i < n; i++) u[sender * n + i] = sum[i] < 1 ? sum[i] : 1;
        }
    }
}

/* How much of a return with this gain is allowed to amplify (11). In full, a tight loop would feed
   on the errors of the linear response. */
static double qc_amplifying_share(double gain) {
    const double whole = QC_WHOLE_RETURN, tightest = QC_TIGHTEST_RETURN;
    if (gain <= whole) return 1;
    return (tightest + (whole - tightest) * (1 - gain) / (1 - whole)) / gain;
}

/* Corrects the target, and takes out of it what the station's own departures bring back.
   `returning` gets the gain of that return, as far as it may amplify, and the answer is its
   whole gain at the lowest frequency. `u` is scratch, two rows for each neighbour. */
QCORE_CLONES static double qc_correct_dependence(const qc_neighbourhood *near,
                                                 const qc_response *responses, int size, int first,
                                                 double *u, qc_target *t, double *returning) {
    const int n = t->count, row = size * (size + 1);
    double *departures = u + near->stations * n, loop_gain = 0;
    memset(departures, 0, near->stations * n * sizeof(double));
    qc_path_gains(near, responses, size, first, n, t->tol, u);
    for (int at = 0; at < near->links;) {
        const int sender = near->link[at].sender;
        const qc_response *response = responses + near->station[sender];
        double sums[2][QC_POINTS], squares[2][QC_POINTS], cubes[2][QC_POINTS];
        double second[QC_POINTS], third[QC_POINTS];
        int branches[2] = {0, 0};
        for (; at < near->links && near->link[at].sender == sender; at++) {
            const qc_link *link = near->link + at;
            const int o = link->outlet;
            if (!branches[o]++)
                for (int i = 0; i < n; i++) sums[o][i] = squares[o][i] = cubes[o][i] = 0;
            for (int i = 0; i < n; i++) {
                const double gain = link->share * u[link->receiver * n + i];
                sums[o][i] += gain, squares[o][i] += gain * gain, cubes[o][i] += gain * gain * gain;
            }
        }
        if (sender && branches[0]) memcpy(departures + sender * n, sums[0], n * sizeof(double));
        if (!sender && branches[0]) { /* (11), and the subtraction of (12) */
            loop_gain = qc_interpolate(sums[0], n, t->lowest - 1);
            const double kept = qc_amplifying_share(loop_gain);
            for (int i = 0; i < n; i++) returning[i] = kept * sums[0][i];
            if (response->outlets)
                qc_add_profile(response->profiles, size, first, squares[0], cubes[0], -1, t);
        }
        if (!sender || !response->outlets) continue;
        for (int o = 0; o < 2; o++) { /* (9) */
            if (branches[o] < 2 || o >= response->outlets) continue;
            for (int i = 0; i < n; i++) {
                second[i] = sums[o][i] * sums[o][i] - squares[o][i];
                third[i] = sums[o][i] * sums[o][i] * sums[o][i] - cubes[o][i];
            }
            qc_add_profile(response->profiles + 3 * o * row, size, first, second, third, 1, t);
        }
        /* (10) */
        for (int o = 0; o < 2 && branches[0] && branches[1] && response->outlets > 1; o++) {
            for (int i = 0; i < n; i++) {
                second[i] = sums[0][i] * sums[1][i];
                third[i] = second[i] * sums[o][i];
            }
            qc_add_profile(response->profiles + (1 + o) * row, size, first, second, third, 1, t);
        }
    }
    /* (10) for a primary and a secondary station, with the cross terms of (31) */
    for (int secondary = 1; secondary < near->stations; secondary++) {
        const qc_response *response = responses + near->station[secondary];
        for (int primary = 1; response->primary >= 0 && primary < near->stations; primary++) {
            if (near->station[primary] != response->primary) continue;
            double second[QC_POINTS], third[QC_POINTS];
            for (int i = 0; i < n; i++) {
                second[i] = departures[primary * n + i] * departures[secondary * n + i];
                third[i] = second[i] * departures[secondary * n + i];
            }
            qc_add_profile(response->profiles + QC_WITH_CARRIED * row, size, first, second, third,
                           1, t);
        }
    }
    return loop_gain;
}

#endif
