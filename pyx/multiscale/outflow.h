/* The time-scale profiles of a finite queue's departures (outlet 0) and refusals (outlet 1).

   With E the rate matrix of an outlet's events less its mean rate, and R(s) the resolvent,
   c2(s) = pi E R(s) E 1 and c3(s, t) = pi E R(s) E R(t) E 1. An outlet's gain H(s) is the
   transform of the extra events that follow from one extra arrival. Numbers in brackets are the
   equations of docs/multiscale.md. */
#ifndef QCORE_OUTFLOW_H
#define QCORE_OUTFLOW_H

#include "multiscale/constants.h"
#include "multiscale/one_server.h"
#include "multiscale/side_by_side.h"

/* The carried traffic passes the station by, but moves with its arrivals: it is the departures of
   the primary station, whose overflow this one takes. */
enum { QC_DEPARTURES, QC_REFUSALS, QC_CARRIED, QC_STREAMS };

/* A row holds c2 and then c3. The first four sum the terms in which so many of the events are
   refusals and the rest departures (c2 is in rows 0, 1 and 3). */
enum {
    QC_BEFORE_REFUSAL = 4, /* c2 of (departure, refusal), c3 of (refusal, departure, refusal) */
    QC_AFTER_REFUSAL,      /* c2 of (refusal, departure) */
    QC_WITH_CARRIED,       /* one carried job, and the rest departures */
    QC_ROWS
};

typedef struct {
    ptrdiff_t outlets;       /* in: how many to describe, 0 to 2 */
    ptrdiff_t count;         /* in: of frequencies; with s = 0 they fill whole groups of lanes */
    const double *frequency; /* in */
    const double *carried;   /* in: its rates on the arrivals' phases, less their mean; or NULL */
    double within_burst;     /* in: the chance that an extra job comes beside another (25) */
    double rates[2];
    double *mass;     /* capacity + 1 */
    double *gains;    /* outlets x count */
    double *profiles; /* qc_rows of them */
} qc_outflow;

QCORE_INLINE int qc_rows(const qc_outflow *out) {
    return out->carried ? QC_ROWS : out->outlets > 1 ? QC_WITH_CARRIED : (int)out->outlets;
}

/* The row of a term with these events, the second of three being -1 for c2; or -1 for none. */
QCORE_INLINE int qc_row_of(int first, int middle, int last) {
    const int pair = middle < 0, sum = first + (pair ? 0 : middle) + last;
    if (first == QC_CARRIED || middle == QC_CARRIED || last == QC_CARRIED)
        return sum == QC_CARRIED ? QC_WITH_CARRIED : -1;
    if (pair) return sum == 2 ? 3 : sum == 0 ? 0 : first ? QC_AFTER_REFUSAL : QC_BEFORE_REFUSAL;
    return sum == 2 && !middle ? QC_BEFORE_REFUSAL : sum;
}

/* A queue, and the room in which it is solved. Vectors have `size` entries. */
typedef struct {
    qc_queue open, closed; /* without the loop (22), and with it */
    double loop;
    int one_server;
    qc_side_by_side service;
    ptrdiff_t size, groups;
    qc_factors factors;
    server_factors_double server;
    lanes *memory;         /* of the factors */
    lanes *lefts, *rights; /* pi E R(s) and R(s) E 1, by stream and group */
    lanes *moved;          /* a vector for each group */
    double *pi, *ones, *perturbation, *spare, *flow;
    double *left, *right; /* pi E and E 1, by stream */
} qc_chain;

/* y = E x, with E of (24) */
QCORE_CLONES static void qc_events(const qc_chain *c, const qc_outflow *out, int stream,
                                   const lanes *x, lanes *y) {
    const qc_queue *q = &c->closed;
    const ptrdiff_t m = q->phases * q->states, top = q->capacity;
    const double rate = stream == QC_CARRIED ? 0 : out->rates[stream];
    if (stream == QC_DEPARTURES && c->one_server) {
        qc_server_departures(q, rate, x, y);
        return;
    }
    for (ptrdiff_t i = 0; i < c->size; i++) y[i] = -rate * x[i];
    if (stream == QC_REFUSALS) qc_add_phase_moves(q, q->D1, 0, x + top * m, y + top * m);
    for (ptrdiff_t n = 0; stream == QC_CARRIED && n <= top; n++)
        qc_add_phase_moves(q, out->carried, 0, x + n * m, y + n * m);
    for (ptrdiff_t n = 1; stream == QC_DEPARTURES && n <= top; n++) {
        qc_restart(q, 1, x + (n - 1) * m, c->factors.spare);
        qc_mix(q->states, q->rank, q->finish + qc_kind(q, n) * q->states * q->rank, q->rank, 1,
               q->phases, c->factors.spare, 1, y + n * m);
    }
}

/* Continues x up to `size` entries with copies of its first `period`. */
QCORE_INLINE void qc_repeat(ptrdiff_t period, ptrdiff_t size, double *x) {
    for (; period < size; period *= 2)
        qc_copy(2 * period < size ? period : size - period, x, x + period);
}

/* y += w x, where the entries of both lie `stride` apart */
QCORE_INLINE void qc_add_strided(ptrdiff_t count, ptrdiff_t stride, double w, const double *x,
                                 double *y) {
    QC_ROLLED for (ptrdiff_t i = 0; i < count * stride; i += stride) y[i] += w * x[i];
}

/* Sets left = pi D and right = D 1 for the rates D that lead a level down. */
QCORE_INLINE void qc_departure_vectors(const qc_queue *q, const double *pi, double *left,
                                       double *right) {
    const ptrdiff_t a = q->phases, b = q->states, m = a * b, top = q->capacity;
    const ptrdiff_t last = qc_kind(q, top);
    for (ptrdiff_t n = 1; n <= last; n++) {
        const ptrdiff_t levels = n < last ? 1 : top - last + 1;
        for (ptrdiff_t x = 0; x < b; x++)
            for (ptrdiff_t k = 0; k < q->rank; k++) {
                const double ends = q->finish[(n * b + x) * q->rank + k];
                if (ends == 0) continue;
                qc_add_strided(a, 1, ends, q->ones, right + n * m + x * a);
                for (ptrdiff_t y = 0; y < b; y++) {
                    const double weight = ends * q->restart[k * b + y];
                    for (ptrdiff_t i = 0; weight != 0 && i < a; i++)
                        qc_add_strided(levels, m, weight, pi + n * m + x * a + i,
                                       left + (n - 1) * m + y * a + i);
                }
            }
        qc_repeat(m, levels * m, right + n * m);
    }
}

/* Sets left = pi D and right = D 1 for rates D on the arrivals' phases, in so many blocks. */
static void qc_phase_vectors(const qc_queue *q, ptrdiff_t blocks, const double *D, const double *pi,
                             double *left, double *right) {
    const ptrdiff_t a = q->phases;
    qc_multiply(blocks, a, a, pi, D, left);
    qc_matvec(a, a, D, q->ones, right);
    qc_repeat(a, blocks * a, right);
}

/* The change in the distribution that one extra arrival makes (25): beside another with
   probability `burst`, and otherwise at a random time. Returns the chance of its refusal. */
QCORE_INLINE double qc_arrival_perturbation(const qc_chain *c, double burst, double rate) {
    const qc_queue *q = &c->closed;
    const ptrdiff_t a = q->phases, b = q->states, m = a * b, top = q->capacity;
    const double *seen = c->pi;
    double *change = c->perturbation;
    if (burst != 0) {
        qc_gemm((top + 1) * b, a, a, burst / rate, c->pi, a, q->D1, a, 0, c->spare, a);
        qc_axpy(c->size, 1 - burst, c->pi, c->spare);
        seen = c->spare;
    }
    qc_zero(m, change);
    qc_copy(top * m, seen, change + m);
    for (ptrdiff_t n = 0; n < top && qc_start(q, n); n++) {
        double *to = change + (n + 1) * m;
        qc_zero(m, to);
        for (ptrdiff_t x = 0; x < b; x++)
            for (ptrdiff_t y = 0; y < b; y++)
                qc_axpy(a, qc_start(q, n)[x * b + y], seen + n * m + x * a, to + y * a);
    }
    qc_axpy(top * m, -1, seen, change);
    return qc_dot(m, seen + top * m, c->ones);
}

/* Normalises pi, and finds the rates and all that the solves start from (24, 25). */
QCORE_CLONES static void qc_read_steady_state(const qc_chain *c, qc_outflow *out) {
    const qc_queue *q = &c->closed;
    const ptrdiff_t b = q->states, m = q->phases * b, size = c->size, full = size - m;
    double *pi = c->pi, *left = c->left, *right = c->right;
    qc_copy(q->phases, q->ones, c->ones);
    qc_repeat(q->phases, size, c->ones);
    qc_zero(q->capacity + 1, out->mass);
    for (ptrdiff_t i = 0; i < m; i++)
        if (c->ones[i] != 0)
            QC_ROLLED for (ptrdiff_t n = 0; n <= q->capacity; n++)
                out->mass[n] += c->ones[i] * pi[n * m + i];
    const double factor = 1 / qc_sum(q->capacity + 1, out->mass);
    qc_scale(q->capacity + 1, factor, out->mass);
    qc_scale(size, factor, pi);
    qc_zero((out->outlets > 1 ? 2 : 1) * size, left);
    qc_zero((out->outlets > 1 ? 2 : 1) * size, right);
    qc_departure_vectors(q, pi, left, right);
    qc_phase_vectors(q, b, q->D1, pi + full, left + size + full, right + size + full);
    out->rates[0] = qc_dot(size, pi, right);
    out->rates[1] = qc_dot(m, pi + full, right + size + full);
    if (!out->outlets) return;
    for (ptrdiff_t o = 0; o < out->outlets; o++) {
        qc_axpy(size, -out->rates[o], pi, left + o * size);
        qc_axpy(size, -out->rates[o], c->ones, right + o * size);
    }
    if (out->carried)
        qc_phase_vectors(q, (q->capacity + 1) * b, out->carried, pi, left + 2 * size,
                         right + 2 * size);
    const double refused =
        qc_arrival_perturbation(c, out->within_burst, out->rates[0] + out->rates[1]);
    for (ptrdiff_t i = 0; out->outlets > 1 && i < out->count; i++)
        out->gains[out->count + i] = refused;
}

/* Adds the first `count` lanes of x, or all if there are fewer, to `sums`. */
QCORE_INLINE void qc_add_lanes(ptrdiff_t count, const lanes *x, double *sums) {
    if (count >= QC_LANES) *(lanes *)sums += *x;
    else QC_EACH(lane, QC_LANES - 1) if (lane < count) sums[lane] += LANE(*x, lane);
}

/* Adds weights . x to `sums`, for each of `count` frequencies. */
QCORE_CLONES static void qc_add_dots(ptrdiff_t size, const double *weights, const lanes *x,
                                     ptrdiff_t count, double *sums) {
    for (ptrdiff_t at = 0; at < count; at += QC_LANES, x += size) {
        lanes parts[4] = {SPREAD(0.0), SPREAD(0.0), SPREAD(0.0), SPREAD(0.0)};
        ptrdiff_t i = 0;
        for (; i + 3 < size; i += 4) QC_EACH(k, 4) parts[k] += weights[i + k] * x[i + k];
        for (; i < size; i++) parts[0] += weights[i] * x[i];
        const lanes sum = (parts[0] + parts[1]) + (parts[2] + parts[3]);
        qc_add_lanes(count - at, &sum, sums + at);
    }
}

/* One group of `left` against so many `groups` of `right`, of which some `rows` and `columns` are
   wanted. */
QCORE_INLINE void qc_pair_tile(const int groups, ptrdiff_t size, const lanes *left,
                               const lanes *right, ptrdiff_t rows, ptrdiff_t columns,
                               ptrdiff_t stride, double *c3) {
    lanes sums[QC_LANES][3];
    QC_EACH(i, QC_LANES) QC_EACH(g, groups) sums[i][g] = SPREAD(0.0);
    for (ptrdiff_t k = 0; k < size; k++)
        QC_EACH(i, QC_LANES) QC_EACH(g, groups)
            sums[i][g] += LANE(left[k], i) * right[g * size + k];
    QC_EACH(i, QC_LANES) QC_EACH(g, groups) {
        const lanes sum = sums[i][g];
        if (i < rows) qc_add_lanes(columns - g * QC_LANES, &sum, c3 + i * stride + g * QC_LANES);
    }
}

/* Adds left_i . right_j to c3[i, j], for all pairs of `count` frequencies. */
QCORE_CLONES static void qc_add_pairs(ptrdiff_t size, const lanes *left, const lanes *right,
                                      ptrdiff_t count, double *c3) {
    for (ptrdiff_t i = 0; i < count; i += QC_LANES, left += size)
        for (ptrdiff_t j = 0, groups; j < count; j += groups * QC_LANES) {
            const lanes *from = right + j / QC_LANES * size;
            double *to = c3 + i * count + j;
            groups = (count - j + QC_LANES - 1) / QC_LANES;
            groups = groups == 4 ? 2 : groups > 3 ? 3 : groups;
            const ptrdiff_t rows = count - i, columns = count - j;
            if (groups == 3) qc_pair_tile(3, size, left, from, rows, columns, count, to);
            else if (groups == 2) qc_pair_tile(2, size, left, from, rows, columns, count, to);
            else qc_pair_tile(1, size, left, from, rows, columns, count, to);
        }
}

/* Lays the chain out, and returns the memory to be freed. */
static void *qc_place_chain(const qc_queue *q, double loop, int streams, ptrdiff_t count,
                            qc_chain *c) {
    const size_t size = c->size = (q->capacity + 1) * q->phases * q->states;
    const size_t groups = c->groups = (count + QC_LANES) / QC_LANES, r = q->phases * q->rank;
    c->open = *q, c->open.afresh = NULL, c->loop = loop, c->one_server = qc_is_one_server(q);
    if (c->one_server && q->states == 3 && !qc_shape_of(3, q->silent + 9).series)
        qc_lay_side_by_side(&c->open, &c->service);
    c->closed = c->open;
    const size_t factors = c->one_server ? server_place_double(q, loop, 1, NULL, NULL)
                                         : qc_place_factors(q, NULL, &c->factors);
    const size_t vectors = (2 * streams + 1) * groups * size;
    const size_t scalars = (2 * QC_STREAMS + 4) * size + r + qc_loop_size(q);
    void *memory = malloc((factors + vectors) * sizeof(lanes) + scalars * sizeof(double) + 64);
    if (!memory) return NULL;
    c->memory = (lanes *)(((size_t)memory + 63) & ~(size_t)63);
    c->lefts = c->memory + factors, c->rights = c->lefts + streams * groups * size;
    c->moved = c->rights + streams * groups * size;
    double *next = (double *)(c->lefts + vectors);
    c->pi = qc_take(&next, size), c->ones = qc_take(&next, size);
    c->perturbation = qc_take(&next, size), c->spare = qc_take(&next, size);
    c->left = qc_take(&next, QC_STREAMS * size), c->right = qc_take(&next, QC_STREAMS * size);
    c->flow = qc_take(&next, r);
    if (loop > 0) qc_close_loop(&c->closed, loop, next);
    if (c->one_server) server_place_double(&c->open, loop, 1, c->memory, &c->server);
    else qc_place_factors(&c->closed, c->memory, &c->factors);
    return memory;
}

/* Finds pi, and then the `lefts` and `rights` of streams of these kinds. The lowest frequencies
   come first, since their group has s = 0. */
QCORE_CLONES static int qc_solve_chain(qc_chain *c, int streams, const int *kind, double tol,
                                       qc_outflow *out) {
    const ptrdiff_t size = c->size, groups = c->groups;
    for (ptrdiff_t group = groups - 1; group >= 0; group--) {
        double *flow = group == groups - 1 ? c->flow : NULL;
#if QC_LANES > 1
        /* The single groups overwrite the factors, so they must be all that is left. */
        if (group == 1 && !flow && streams == 1 && c->one_server) {
            const double fastest =
                qc_single_scale(&c->open, out->rates[0], out->frequency[2 * QC_LANES - 1], tol);
            if (fastest)
                return qc_solve_singles(&c->open, c->loop, fastest, out->frequency, c->pi, c->ones,
                                        c->left, c->right, c->memory, c->moved, c->lefts,
                                        c->rights);
        }
#endif
        lanes frequency = SPREAD(0.0);
        for (int lane = 0; streams && lane < QC_LANES - !!flow; lane++)
            LANE(frequency, lane) = out->frequency[group * QC_LANES + lane];
        const int status = c->one_server ? server_factor_double(&c->server, &frequency, flow)
                                         : qc_factor(&c->factors, &frequency, flow);
        if (status) return status;
        if (flow) {
            if (c->one_server) qc_server_steady_state(&c->server, flow, c->pi);
            else qc_steady_state(&c->factors, flow, c->pi);
            qc_read_steady_state(c, out);
        }
        for (int o = 0; o < streams; o++) {
            const double *row = c->left + kind[o] * size, *column = c->right + kind[o] * size;
            lanes *left = c->lefts + (o * groups + group) * size;
            lanes *right = c->rights + (o * groups + group) * size;
            if (c->one_server) server_solve_double(&c->server, row, column, left, right);
            else qc_solve_left(&c->factors, row, left), qc_solve_right(&c->factors, column, right);
        }
    }
    return QC_OK;
}

/* Solves the queue, in which the share `loop` of the jobs that finish start again at once, and
   describes its outlets (22 to 25). */
static int qc_describe_outflow(const qc_queue *q, double loop, double tol, qc_outflow *out) {
    const ptrdiff_t outlets = out->outlets, count = outlets ? out->count : 0;
    const int streams = outlets + (outlets && out->carried);
    const int kind[] = {QC_DEPARTURES, outlets > 1 ? QC_REFUSALS : QC_CARRIED, QC_CARRIED};
    qc_chain c;
    void *memory = qc_place_chain(q, loop, streams, count, &c);
    if (!memory) return QC_NO_MEMORY;
    const ptrdiff_t size = c.size, each = c.groups * size, row = count * (count + 1);
    double *rows = out->profiles;
    if (outlets) qc_zero(outlets * count, out->gains), qc_zero(qc_rows(out) * row, rows);
    const int status = qc_solve_chain(&c, streams, kind, tol, out);
    for (int last = 0; !status && last < streams; last++) {
        const lanes *solved = c.rights + last * each;
        if (last < outlets)
            qc_add_dots(size, c.perturbation, solved, count, out->gains + last * count);
        for (int o = 0; o < streams; o++) {
            int to = qc_row_of(kind[o], -1, kind[last]);
            if (to >= 0) qc_add_dots(size, c.left + kind[o] * size, solved, count, rows + to * row);
            if (qc_row_of(QC_DEPARTURES, kind[o], kind[last]) < 0) continue;
            for (ptrdiff_t at = 0; at < each; at += size)
                qc_events(&c, out, kind[o], solved + at, c.moved + at);
            for (int first = 0; first < streams; first++)
                if ((to = qc_row_of(kind[first], kind[o], kind[last])) >= 0)
                    qc_add_pairs(size, c.lefts + first * each, c.moved, count,
                                 rows + to * row + count);
        }
    }
    if (outlets > 1) {
        qc_axpy(count, 1, rows + QC_BEFORE_REFUSAL * row, rows + row);
        qc_axpy(count, 1, rows + QC_AFTER_REFUSAL * row, rows + row);
        qc_axpy(count * count, 1, rows + QC_BEFORE_REFUSAL * row + count, rows + 2 * row + count);
    }
    free(memory);
    return status;
}

#endif
