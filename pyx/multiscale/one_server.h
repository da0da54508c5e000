/* The solves of resolvent.h for the common station: one server of a few phases that starts every
   job alike, and arrivals of a few phases.

   Every matrix is then made of blocks of the arrivals' order, which is made a constant. V is a
   weighted sum of blocks. In most laws a phase leads only to the next one, if to any. A is then
   block bidiagonal, and A^-1 is applied by substitution. To keep that shape, the share q of jobs
   that start again at once is put into Y. With Z = I - V Y, a level needs

       Y = P X[n+1] + q A^-1 U,   G = (1 - q) Z^-1 V A^-1 U,   X[n] = (1 - q) A^-1 U + Y G,

   and since G = V X[n], one block of X[n] comes without a product. */
#ifndef QCORE_ONE_SERVER_H
#define QCORE_ONE_SERVER_H

#include "multiscale/constants.h"
#include "multiscale/resolvent.h"

#define QC_SERVER_PHASES 8

/* How the phases of a generator S are joined. In a series, or in a mixture, each leads at most to
   the next; `alike` says that they all do so at the same rates. */
typedef struct {
    int series, alike;
} qc_shape;

QCORE_INLINE qc_shape qc_shape_of(ptrdiff_t b, const double *S) {
    qc_shape shape = {1, 1};
    for (ptrdiff_t x = 0; x < b; x++)
        for (ptrdiff_t y = 0; y < b; y++) {
            if (y == x || y == x + 1) shape.alike &= S[x * b + y] == S[y - x];
            else shape.series &= S[x * b + y] == 0;
        }
    return shape;
}

QCORE_INLINE int qc_server_kind(ptrdiff_t level, ptrdiff_t top) {
    return (level > 0) + (level == top);
}

/* No job starts in a phase from this one on. */
QCORE_INLINE ptrdiff_t qc_starts(const qc_queue *q) {
    ptrdiff_t count = q->states;
    while (count > 1 && q->restart[count - 1] == 0) count--;
    return count;
}

#define real double
#define pack lanes
#define QC_TYPED(name) name##_double
#include "linalg/blocks.h"
#include "multiscale/server_levels.h"

QCORE_INLINE int qc_is_one_server(const qc_queue *q) {
    return q->rank == 1 && !q->start && q->kinds == 2 && q->phases <= QC_BLOCK_ORDER &&
           q->states <= QC_SERVER_PHASES;
}

QCORE_INLINE void qc_server_rise(const int a, const server_factors *f, const double *flow,
                                 double *pi) {
    const ptrdiff_t b = f->queue->states, top = f->queue->capacity, starts = qc_starts(f->queue);
    lanes levels[2][QC_SERVER_PHASES * QC_BLOCK_ORDER];
    for (ptrdiff_t n = 0; n <= top; n++) {
        lanes *level = levels[n & 1];
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++)
            QC_EACH(i, a) level[x * a + i] = f->start[x] * (n ? 0 : flow[i]);
        server_climb(a, f, b, starts, qc_server_kind(n, top), n, levels[~n & 1], level);
        qc_keep_level(a * b, n, level, pi);
    }
}

/* As qc_steady_state. */
QC_BLOCK_CLONES static void qc_server_steady_state(const server_factors *f, const double *flow,
                                                   double *pi) {
    QC_WITH_ORDER(f->queue->phases, qc_server_rise, f, flow, pi)
}

QCORE_INLINE void qc_server_departs(const int a, const qc_queue *q, double rate, const lanes *x,
                                    lanes *y) {
    const ptrdiff_t b = q->states, m = a * b, starts = qc_starts(q), end = (q->capacity + 1) * m;
    lanes start[QC_SERVER_PHASES], finish[QC_SERVER_PHASES], started[QC_BLOCK_ORDER];
    for (ptrdiff_t k = 0; k < b; k++)
        start[k] = SPREAD(q->restart[k]), finish[k] = SPREAD(q->finish[b + k]);
    for (ptrdiff_t i = 0; i < m; i++) y[i] = -rate * x[i];
    for (ptrdiff_t at = m; at < end;) {
        server_started(a, starts, start, x + at - m, started);
        QC_ROLLED for (ptrdiff_t k = 0; k < b; k++, at += a)
            QC_EACH(i, a) y[at + i] = finish[k] * started[i] - rate * x[at + i];
    }
}

/* y = E x for the departures, which have this rate (24) */
QC_BLOCK_CLONES static void qc_server_departures(const qc_queue *q, double rate, const lanes *x,
                                                 lanes *y) {
    QC_WITH_ORDER(q->phases, qc_server_departs, q, rate, x, y)
}

#undef real
#undef pack
#undef QC_TYPED

/* Single precision holds two groups of frequencies in the room of one. */
#if QC_LANES > 1
typedef float qc_singles __attribute__((vector_size(8 * QC_LANES), aligned(4), may_alias));
#define real float
#define pack qc_singles
#define QC_TYPED(name) name##_single
#include "linalg/blocks.h"
#include "multiscale/server_levels.h"
#undef real
#undef pack
#undef QC_TYPED

/* The fastest rate of the queue, if single precision will do down to this `frequency`; or else 0.
   Rounding errors are of the order of FLT_EPSILON times that rate, and last for 1 / frequency. */
static double qc_single_scale(const qc_queue *q, double rate, double frequency, double tol) {
    const ptrdiff_t a = q->phases, b = q->states;
    if (tol < QC_SINGLE_TOL || a > QC_SINGLE_ORDER) return 0;
    double arrivals = 0, service = 0;
    for (ptrdiff_t i = 0; i < a * a; i++) arrivals = qc_max(fabs(q->D0[i]), arrivals);
    for (ptrdiff_t i = 0; i < b * b; i++) service = qc_max(fabs(q->silent[b * b + i]), service);
    const double fastest = arrivals + service, rounding = FLT_EPSILON * fastest;
    return rounding < QC_SINGLE_SLACK * tol * qc_min(frequency, rate) ? fastest : 0;
}

QCORE_INLINE void qc_widen(const qc_singles *x, lanes *low, lanes *high) {
    typedef double doubles __attribute__((vector_size(16 * QC_LANES)));
    const doubles wide = __builtin_convertvector(*x, doubles);
    *low = (lanes){wide[0], wide[1], wide[2], wide[3]};
    *high = (lanes){wide[4], wide[5], wide[6], wide[7]};
}

/* Two groups of `server_solve`, each of `size` entries, in single precision. `memory` is that of
   the factors, and `spare` holds 3 `size` packs. Exactly, pi right = 0 and left ones = 0. Rounding
   errors last longest in those two directions, so they are taken out again. */
QC_BLOCK_CLONES static int qc_solve_singles(const qc_queue *q, double loop, double fastest,
                                            const double *frequency, const double *pi,
                                            const double *ones, const double *row,
                                            const double *column, lanes *memory, lanes *spare,
                                            lanes *left, lanes *right) {
    const ptrdiff_t size = (q->capacity + 1) * q->phases * q->states;
    const double unit = 1 / fastest;
    server_factors_single f;
    qc_singles scaled, *lefts = (qc_singles *)spare, *rights = lefts + size;
    float *given = (float *)(rights + size);
    server_place_single(q, loop, unit, (qc_singles *)memory, &f);
    for (int i = 0; i < 2 * QC_LANES; i++) scaled[i] = (float)(unit * frequency[i]);
    if (server_factor_single(&f, &scaled, NULL)) return QC_INTERRUPTED;
    for (ptrdiff_t i = 0; i < size; i++) given[i] = (float)(unit * row[i]);
    for (ptrdiff_t i = 0; i < size; i++) given[size + i] = (float)(unit * column[i]);
    server_solve_single(&f, given, given + size, lefts, rights);
    qc_singles totals[2] = {{0}, {0}}, means[2] = {{0}, {0}};
    for (ptrdiff_t i = 0; i < size; i++) given[i] = (float)ones[i], given[size + i] = (float)pi[i];
    for (ptrdiff_t i = 0; i < size; i += 2)
        QC_EACH(k, 2) if (i + k < size) {
            totals[k] += given[i + k] * lefts[i + k];
            means[k] += given[size + i + k] * rights[i + k];
        }
    const qc_singles total = totals[0] + totals[1], mean = means[0] + means[1];
    for (ptrdiff_t i = 0; i < size; i++) {
        const qc_singles before = lefts[i] - given[size + i] * total;
        const qc_singles after = rights[i] - given[i] * mean;
        qc_widen(&before, left + i, left + size + i);
        qc_widen(&after, right + i, right + size + i);
    }
    return QC_OK;
}
#endif

#endif
