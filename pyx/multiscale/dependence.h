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

/* The window's n frequencies, which start at `first` on the grid, in groups of lanes. The last
   group overlaps the one before it, so that nothing is read beyond the window. */
typedef struct {
    int groups, n, size, first;
} qc_window;

#define QC_GROUPS (QC_POINTS / QC_LANES)
#define QC_EACH_GROUP(g) for (int g = 0; g < w.groups; g++)

QCORE_INLINE int qc_group_start(const qc_window w, int g) {
    return g < w.groups - 1 ? g * QC_LANES : w.n - QC_LANES;
}

/* Adds a profile to `sum`, which has a row of groups for c2 and then one for each row of c3. */
QCORE_INLINE void qc_add_profile(const qc_window w, const double *profile, const lanes *second,
                                 const lanes *third, double sign, lanes *sum) {
    lanes root[QC_GROUPS];
    double factor[QC_POINTS];
    for (int i = 0; i < w.groups * QC_LANES; i++)
        ((double *)root)[i] = sqrt(qc_max(((const double *)third)[i], 0));
    profile += w.first;
    QC_EACH_GROUP(g) {
        sum[g] += sign * second[g] * QC_AT(profile + qc_group_start(w, g));
        QC_AT(factor + qc_group_start(w, g)) = sign * root[g];
    }
    profile += w.size * (w.first + 1), sum += w.groups;
    QC_SHORT(i, w.n) {
        const double weight = factor[i];
        QC_EACH_GROUP(g) sum[g] += weight * root[g] * QC_AT(profile + qc_group_start(w, g));
        profile += w.size, sum += w.groups;
    }
}

/* Solves (8) for u, over the paths that do not pass the station itself. */
QCORE_INLINE void qc_path_gains(const qc_window w, const qc_neighbourhood *near,
                                const qc_response *responses, double tol, lanes *u) {
    const qc_link *start = near->link, *end = start + near->links;
    const int *station = near->station;
    QC_EACH_GROUP(g) u[g] = SPREAD(1.0);
    while (start < end && !start->sender) start++;
    for (int pass = 0, settled = 0; pass < QC_PATH_SWEEPS && !settled; pass++) {
        settled = 1;
        for (const qc_link *link = start; link < end;) {
            const int sender = link->sender;
            const double *gains = responses[station[sender]].gains + w.first;
            lanes sum[QC_GROUPS], *own = u + sender * w.groups;
            QC_EACH_GROUP(g) sum[g] = SPREAD(0.0);
            do {
                const double *gain = gains + link->outlet * w.size, share = link->share;
                const lanes *onward = u + link->receiver * w.groups;
                QC_EACH_GROUP(g) sum[g] += share * QC_AT(gain + qc_group_start(w, g)) * onward[g];
            } while (++link < end && link->sender == sender);
            const lanes change = sum[w.groups - 1] - own[w.groups - 1];
            settled &= fabs(LANE(change, QC_LANES - 1)) < tol;
            QC_EACH_GROUP(g) lanes_at_most_one(sum + g), own[g] = sum[g];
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

QCORE_INLINE double qc_correct_window(const qc_window w, const qc_neighbourhood *near,
                                      const qc_response *responses, lanes *u, qc_target *t,
                                      double *returning) {
    const int n = w.n, row = w.size * (w.size + 1);
    const qc_link *link = near->link, *end = link + near->links;
    lanes *departures = u + near->stations * w.groups, added[QC_POINTS * QC_GROUPS];
    lanes second[QC_GROUPS], third[QC_GROUPS];
    double loop_gain = 0;
    memset(u, 0, 2 * near->stations * w.groups * sizeof(lanes));
    for (int i = 0; i <= n; i++) {
        const double *from = i ? t->c3 + (i - 1) * n : t->c2;
        QC_EACH_GROUP(g) added[i * w.groups + g] = QC_AT(from + qc_group_start(w, g));
    }
    qc_path_gains(w, near, responses, t->tol, u);
    while (link < end) {
        const int sender = link->sender;
        const qc_response *response = responses + near->station[sender];
        lanes sums[2][QC_GROUPS], squares[2][QC_GROUPS], cubes[2][QC_GROUPS];
        int branches[2] = {0, 0};
        QC_EACH(o, 2) {
            QC_EACH_GROUP(g) sums[o][g] = squares[o][g] = cubes[o][g] = SPREAD(0.0);
            for (; link < end && link->sender == sender && link->outlet == o; link++, branches[o]++)
                QC_EACH_GROUP(g) {
                    const lanes gain = link->share * u[link->receiver * w.groups + g];
                    sums[o][g] += gain, squares[o][g] += gain * gain;
                    cubes[o][g] += gain * gain * gain;
                }
        }
        if (sender) QC_EACH_GROUP(g) departures[sender * w.groups + g] = sums[0][g];
        if (!sender && branches[0]) { /* (11), and the subtraction of (12) */
            QC_EACH_GROUP(g) {
                QC_AT(returning + qc_group_start(w, g)) = sums[0][g];
                second[g] = squares[0][g], third[g] = cubes[0][g];
            }
            loop_gain = qc_interpolate(returning, n, t->lowest - 1);
            qc_scale(n, qc_amplifying_share(loop_gain), returning);
            if (response->outlets) qc_add_profile(w, response->profiles, second, third, -1, added);
        }
        if (!sender || !response->outlets) continue;
        QC_EACH(o, 2) { /* (9) */
            if (branches[o] < 2 || o >= response->outlets) continue;
            QC_EACH_GROUP(g) {
                second[g] = sums[o][g] * sums[o][g] - squares[o][g];
                third[g] = sums[o][g] * sums[o][g] * sums[o][g] - cubes[o][g];
            }
            qc_add_profile(w, response->profiles + 3 * o * row, second, third, 1, added);
        }
        QC_EACH(o, 2) { /* (10) */
            if (!branches[0] || !branches[1] || response->outlets < 2) continue;
            QC_EACH_GROUP(g) second[g] = sums[0][g] * sums[1][g], third[g] = second[g] * sums[o][g];
            qc_add_profile(w, response->profiles + (1 + o) * row, second, third, 1, added);
        }
    }
    /* (10) for a primary and a secondary station, with the cross terms of (31) */
    for (int secondary = 1; secondary < near->stations; secondary++) {
        const qc_response *response = responses + near->station[secondary];
        for (int primary = 1; response->primary >= 0 && primary < near->stations; primary++) {
            if (near->station[primary] != response->primary) continue;
            QC_EACH_GROUP(g) {
                const lanes gain = departures[secondary * w.groups + g];
                second[g] = departures[primary * w.groups + g] * gain, third[g] = second[g] * gain;
            }
            qc_add_profile(w, response->profiles + QC_WITH_CARRIED * row, second, third, 1, added);
        }
    }
    for (int i = 0; i <= n; i++) {
        double *to = i ? t->c3 + (i - 1) * n : t->c2;
        QC_EACH_GROUP(g) QC_AT(to + qc_group_start(w, g)) = added[i * w.groups + g];
    }
    return loop_gain;
}

/* Corrects the target, and takes out of it what the station's own departures bring back.
   `returning` gets the gain of that return, as far as it may amplify, and the answer is its
   whole gain at the lowest frequency. `u` is scratch, two padded rows for each neighbour. */
QCORE_CLONES static double qc_correct_dependence(const qc_neighbourhood *near,
                                                 const qc_response *responses, int size, int first,
                                                 double *u, qc_target *t, double *returning) {
    const int n = t->count, usual = QC_USUAL_WIDTH - 1;
    const qc_window any = {(n + QC_LANES - 1) / QC_LANES, n, size, first};
    const qc_window known = {(usual + QC_LANES - 1) / QC_LANES, usual, size, first};
    if (n == usual) return qc_correct_window(known, near, responses, (lanes *)u, t, returning);
    return qc_correct_window(any, near, responses, (lanes *)u, t, returning);
}

#endif
