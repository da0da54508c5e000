/* The time-scale profiles of a finite queue's departures (outlet 0) and refusals (outlet 1).

   With E the rate matrix of an outlet's events less its mean rate, and R(s) the resolvent,
   c2(s) = pi E R(s) E 1 and c3(s, t) = pi E R(s) E R(t) E 1. An outlet's gain H(s) is the
   transform of the extra events that follow from one extra arrival. Numbers in brackets are the
   equations of docs/multiscale.md. */
#ifndef QCORE_OUTFLOW_H
#define QCORE_OUTFLOW_H

#include "multiscale/constants.h"
#include "multiscale/one_server.h"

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

/* y = E x, with E of (24) */
QCORE_CLONES static void qc_events(const qc_factors *f, const qc_outflow *out, int stream,
                                   const lanes *x, lanes *y) {
    const qc_queue *q = f->queue;
    const ptrdiff_t m = f->m, top = q->capacity;
    const double rate = stream == QC_CARRIED ? 0 : out->rates[stream];
    if (stream == QC_DEPARTURES && qc_is_one_server(q)) {
        qc_server_departures(q, rate, x, y);
        return;
    }
    for (ptrdiff_t i = 0; i < (top + 1) * m; i++) y[i] = -rate * x[i];
    if (stream == QC_REFUSALS) qc_add_phase_moves(q, q->D1, 0, x + top * m, y + top * m);
    for (ptrdiff_t n = 0; stream == QC_CARRIED && n <= top; n++)
        qc_add_phase_moves(q, out->carried, 0, x + n * m, y + n * m);
    for (ptrdiff_t n = 1; stream == QC_DEPARTURES && n <= top; n++) {
        qc_restart(q, 1, x + (n - 1) * m, f->spare);
        qc_mix(q->states, q->rank, q->finish + qc_kind(q, n) * q->states * q->rank, q->rank, 1,
               q->phases, f->spare, 1, y + n * m);
    }
}

/* Sets left = pi E and right = E 1, and returns the outlet's rate (24). */
static double qc_event_vectors(const qc_queue *q, int outlet, const double *pi, double *left,
                               double *right) {
    const ptrdiff_t a = q->phases, b = q->states, m = a * b, top = q->capacity;
    const ptrdiff_t size = (top + 1) * m;
    memset(left, 0, size * sizeof(double));
    memset(right, 0, size * sizeof(double));
    for (ptrdiff_t at = top * m; outlet && at < size; at += a) {
        qc_vecmat(a, a, pi + at, q->D1, left + at);
        qc_matvec(a, a, q->D1, q->ones, right + at);
    }
    for (ptrdiff_t n = 1; !outlet && n <= top; n++)
        for (ptrdiff_t x = 0; x < b; x++)
            for (ptrdiff_t k = 0; k < q->rank; k++) {
                const double ends = q->finish[(qc_kind(q, n) * b + x) * q->rank + k];
                if (ends == 0) continue;
                for (ptrdiff_t i = 0; i < a; i++) right[n * m + x * a + i] += ends * q->ones[i];
                for (ptrdiff_t y = 0; y < b; y++) {
                    const double weight = ends * q->restart[k * b + y];
                    for (ptrdiff_t i = 0; weight != 0 && i < a; i++)
                        left[(n - 1) * m + y * a + i] += weight * pi[n * m + x * a + i];
                }
            }
    const double rate = qc_dot(size, pi, right);
    for (ptrdiff_t at = 0; at < size; at += a)
        for (ptrdiff_t i = 0; i < a; i++) {
            left[at + i] -= rate * pi[at + i];
            right[at + i] -= rate * q->ones[i];
        }
    return rate;
}

/* The change in the distribution that one extra arrival makes (25): beside another with
   probability `burst`, and otherwise at a random time. Returns the chance of its refusal. */
static double qc_arrival_perturbation(const qc_queue *q, const double *pi, double burst,
                                      double rate, double *seen, double *change) {
    const ptrdiff_t a = q->phases, b = q->states, m = a * b, top = q->capacity;
    qc_gemm((top + 1) * b, a, a, burst / rate, pi, a, q->D1, a, 0, seen, a);
    qc_axpy((top + 1) * m, 1 - burst, pi, seen);
    memset(change, 0, m * sizeof(double));
    for (ptrdiff_t n = 0; n < top; n++) {
        const double *start = qc_start(q, n), *from = seen + n * m;
        double *to = change + (n + 1) * m;
        for (ptrdiff_t i = 0; i < m; i++) change[n * m + i] -= from[i], to[i] = start ? 0 : from[i];
        for (ptrdiff_t x = 0; start && x < b; x++)
            for (ptrdiff_t y = 0; y < b; y++) qc_axpy(a, start[x * b + y], from + x * a, to + y * a);
    }
    double refused = 0;
    for (ptrdiff_t x = 0; x < b; x++) refused += qc_dot(a, seen + top * m + x * a, q->ones);
    return refused;
}

/* Adds weights . x to the entries of `sums` that belong to the group's frequencies. */
QCORE_CLONES static void qc_add_dots(ptrdiff_t size, const double *weights, const lanes *x,
                                     ptrdiff_t group, double *sums) {
    lanes parts[4] = {SPREAD(0.0), SPREAD(0.0), SPREAD(0.0), SPREAD(0.0)};
    ptrdiff_t i = 0;
    for (; i + 3 < size; i += 4)
        for (int k = 0; k < 4; k++) parts[k] += weights[i + k] * x[i + k];
    for (; i < size; i++) parts[0] += weights[i] * x[i];
    parts[0] += parts[1] + parts[2] + parts[3];
    for (int lane = group == 0; lane < QC_LANES; lane++)
        sums[group * QC_LANES + lane - 1] += LANE(parts[0], lane);
}

/* Adds left_i . right_j to c3[i, j], for two groups of frequencies. */
QCORE_CLONES static void qc_add_pairs(ptrdiff_t size, const lanes *left, const lanes *right,
                                      ptrdiff_t row_group, ptrdiff_t column_group, ptrdiff_t count,
                                      double *c3) {
    lanes even[QC_LANES], odd[QC_LANES];
    for (int i = 0; i < QC_LANES; i++) even[i] = odd[i] = SPREAD(0.0);
    ptrdiff_t k = 0;
    for (; k + 1 < size; k += 2)
        for (int i = 0; i < QC_LANES; i++) {
            even[i] += LANE(left[k], i) * right[k];
            odd[i] += LANE(left[k + 1], i) * right[k + 1];
        }
    for (int i = row_group == 0; i < QC_LANES; i++) {
        lanes sum = even[i] + odd[i];
        if (k < size) sum += LANE(left[k], i) * right[k];
        for (int j = column_group == 0; j < QC_LANES; j++)
            c3[(row_group * QC_LANES + i - 1) * count + column_group * QC_LANES + j - 1] +=
                LANE(sum, j);
    }
}

static void qc_normalise(const qc_queue *q, double *pi, double *mass) {
    const ptrdiff_t a = q->phases, m = a * q->states, levels = q->capacity + 1;
    for (ptrdiff_t n = 0; n < levels; n++) {
        mass[n] = 0;
        for (ptrdiff_t at = n * m; at < (n + 1) * m; at += a)
            for (ptrdiff_t i = 0; i < a; i++) mass[n] += pi[at + i] * q->ones[i];
    }
    const double factor = 1 / qc_sum(levels, mass);
    qc_scale(levels, factor, mass);
    qc_scale(levels * m, factor, pi);
}

/* Sets left = pi E and right = E 1 for a stream with the same rates at every level. */
static void qc_phase_vectors(const qc_queue *q, const double *rates, const double *pi, double *left,
                             double *right) {
    const ptrdiff_t a = q->phases, blocks = (q->capacity + 1) * q->states;
    qc_multiply(blocks, a, a, pi, rates, left);
    qc_matvec(a, a, rates, q->ones, right);
    for (ptrdiff_t i = a; i < blocks * a; i++) right[i] = right[i - a];
}

/* Solves the queue, in which the share `loop` of the jobs that finish start again at once, and
   describes its outlets (22 to 25). */
static int qc_describe_outflow(const qc_queue *open, double loop, double tol, qc_outflow *out) {
    qc_queue closed = *open, *q = &closed;
    qc_factors f;
    const ptrdiff_t outlets = out->outlets, count = outlets ? out->count : 0;
    const ptrdiff_t groups = (count + QC_LANES) / QC_LANES, row = count * (count + 1);
    const int streams = outlets + (outlets && out->carried);
    const int kind[] = {QC_DEPARTURES, outlets > 1 ? QC_REFUSALS : QC_CARRIED, QC_CARRIED};
    const int one_server = qc_is_one_server(q);
    const size_t factors = qc_place_factors(q, one_server, NULL, &f), size = (q->capacity + 1) * f.m;
    const size_t vectors = (2 * streams * groups + 1) * size, scalars = (2 * QC_STREAMS + 3) * size;
    void *memory = malloc((factors + vectors) * sizeof(lanes) + (scalars + f.r + qc_loop_size(q)) * 8 + 64);
    if (!memory) return QC_NO_MEMORY;
    lanes *aligned = (lanes *)(((size_t)memory + 63) & ~(size_t)63);
    qc_place_factors(q, one_server, aligned, &f);
    lanes *lefts = aligned + factors, *rights = lefts + streams * groups * size;
    lanes *moved = rights + streams * groups * size;
    double *pi = (double *)(moved + size), *left = pi + size, *right = left + QC_STREAMS * size;
    double *perturbation = right + QC_STREAMS * size, *seen = perturbation + size;
    double *flow = seen + size;
    if (loop > 0) qc_close_loop(q, loop, flow + f.r);
    if (outlets) {
        memset(out->gains, 0, outlets * count * sizeof(double));
        memset(out->profiles, 0, qc_rows(out) * row * sizeof(double));
    }
    int status = QC_OK;
    for (ptrdiff_t group = 0; group < groups; group++) {
        lanes frequency = SPREAD(0.0);
        for (int lane = group == 0; count && lane < QC_LANES; lane++)
            LANE(frequency, lane) = out->frequency[group * QC_LANES + lane - 1];
        status = (one_server ? qc_factor_server : qc_factor)(&f, &frequency, group ? NULL : flow);
        if (status) break;
        if (!group) {
            (one_server ? qc_server_steady_state : qc_steady_state)(&f, flow, pi);
            qc_normalise(q, pi, out->mass);
            for (int o = 0; o < 2; o++)
                out->rates[o] = qc_event_vectors(q, o, pi, left + o * size, right + o * size);
            if (!outlets) break;
            if (out->carried)
                qc_phase_vectors(q, out->carried, pi, left + 2 * size, right + 2 * size);
            const double offered = out->rates[0] + out->rates[1];
            const double burst = out->within_burst;
            const double refused = qc_arrival_perturbation(q, pi, burst, offered, seen, perturbation);
            for (ptrdiff_t i = 0; outlets == 2 && i < count; i++) out->gains[count + i] = refused;
        }
        for (int o = 0; o < streams; o++) { /* the gains (25), and c2 (24) */
            lanes *solved = rights + (o * groups + group) * size;
            (one_server ? qc_server_solve : qc_solve)(&f, left + kind[o] * size,
                                                      right + kind[o] * size,
                                                      lefts + (o * groups + group) * size, solved);
            if (o < outlets)
                qc_add_dots(size, perturbation, solved, group, out->gains + o * count);
            for (int first = 0; first < streams; first++) {
                const int to = qc_row_of(kind[first], -1, kind[o]);
                if (to >= 0)
                    qc_add_dots(size, left + kind[first] * size, solved, group,
                                out->profiles + to * row);
            }
        }
    }
    for (ptrdiff_t at = 0; !status && at < streams * groups; at++) /* c3 (24) */
        for (int middle = 0; middle < streams; middle++) {
            if (qc_row_of(QC_DEPARTURES, kind[middle], kind[at / groups]) < 0) continue;
            qc_events(&f, out, kind[middle], rights + at * size, moved);
            for (ptrdiff_t from = 0; from < streams * groups; from++) {
                const int to = qc_row_of(kind[from / groups], kind[middle], kind[at / groups]);
                if (to >= 0)
                    qc_add_pairs(size, lefts + from * size, moved, from % groups, at % groups,
                                 count, out->profiles + to * row + count);
            }
        }
    if (outlets > 1) {
        double *rows = out->profiles;
        qc_axpy(count, 1, rows + QC_BEFORE_REFUSAL * row, rows + row);
        qc_axpy(count, 1, rows + QC_AFTER_REFUSAL * row, rows + row);
        qc_axpy(count * count, 1, rows + QC_BEFORE_REFUSAL * row + count, rows + 2 * row + count);
    }
    free(memory);
    return status;
}

#endif
