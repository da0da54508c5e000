/* The solves of resolvent.h for the common station: one server of a few phases that starts every
   job alike, and arrivals of a few phases.

   Every matrix is then made of blocks of the arrivals' order a, which is a constant in all that
   follows. V is a weighted sum of blocks, and A^-1 keeps the zeros of the service's generator:
   it is block diagonal for a mixture of exponentials, and triangular for phases in series. With
   Z = I - V Y and G = V X[n] = Z^-1 V A^-1 U, a level needs

       Y = P X[n+1],   Z^-1,   G,   X[n] = A^-1 U + Y G,

   and G itself gives one block of X[n]. Y is kept in the place of W = Y Z^-1. */
#ifndef QCORE_ONE_SERVER_H
#define QCORE_ONE_SERVER_H

#include "linalg/blocks.h"
#include "multiscale/resolvent.h"

#define QC_SERVER_PHASES 8

QCORE_INLINE int qc_is_one_server(const qc_queue *q) {
    return q->rank == 1 && !q->start && q->kinds == 2 && q->phases <= QC_BLOCK_ORDER &&
           q->states <= QC_SERVER_PHASES;
}

/* Row x of A^-1 has blocks from column qc_first to just before qc_last. */
QCORE_INLINE ptrdiff_t qc_first(qc_shape shape, ptrdiff_t x) { return shape.lower ? 0 : x; }

QCORE_INLINE ptrdiff_t qc_last(qc_shape shape, ptrdiff_t x, ptrdiff_t b) {
    return shape.upper ? b : x + 1;
}

QCORE_INLINE qc_shape qc_shape_of(ptrdiff_t b, const double *S) {
    qc_shape shape = {0, 0};
    for (ptrdiff_t x = 0; x < b; x++)
        for (ptrdiff_t y = 0; y < x; y++)
            shape.lower |= S[x * b + y] != 0, shape.upper |= S[y * b + x] != 0;
    return shape;
}

/* y = V x, for blocks of `size` entries */
QCORE_INLINE void qc_started(const int size, const qc_queue *q, const lanes *x, lanes *y) {
    QC_EACH(i, size) y[i] = q->restart[0] * x[i];
    QC_ROLLED for (ptrdiff_t k = 1; k < q->states; k++) {
        const double weight = q->restart[k];
        if (weight != 0) QC_EACH(i, size) y[i] += weight * x[k * size + i];
    }
}

/* Outside the loop over levels, one copy of these for each order will do. */
QCORE_CLONES static void qc_block_product(ptrdiff_t a, const lanes *A, const lanes *B,
                                          const lanes *start, lanes *C) {
    QC_WITH_ORDER(a, block_product, 1, A, B, start, C)
}

QCORE_CLONES static void qc_block_invert(ptrdiff_t a, lanes *A) {
    QC_WITH_ORDER(a, block_invert, A)
}

/* Gauss-Jordan on b x b blocks. */
QCORE_INLINE void qc_invert_blocks(const int a, ptrdiff_t b, qc_shape shape, lanes *A) {
    const int size = a * a;
    lanes factor[QC_BLOCK_ORDER * QC_BLOCK_ORDER];
    for (ptrdiff_t p = 0; p < b; p++) {
        lanes *pivot = A + p * b * size;
        const ptrdiff_t first = qc_first(shape, p), last = qc_last(shape, p, b);
        qc_block_invert(a, pivot + p * size);
        for (ptrdiff_t y = first; y < last; y++) {
            if (y == p) continue;
            block_copy(size, pivot + y * size, factor);
            qc_block_product(a, pivot + p * size, factor, NULL, pivot + y * size);
        }
        for (ptrdiff_t x = shape.upper ? 0 : p; x < (shape.lower ? b : p); x++) {
            if (x == p) continue;
            lanes *row = A + x * b * size;
            QC_EACH(i, size) factor[i] = -row[p * size + i];
            for (ptrdiff_t y = first; y < last; y++)
                qc_block_product(a, factor, pivot + y * size, y == p ? NULL : row + y * size,
                                 row + y * size);
        }
    }
}

QCORE_INLINE void qc_server_kind(const int a, qc_factors *f, ptrdiff_t level,
                                 const lanes *frequency) {
    const qc_queue *q = f->queue;
    const int size = a * a, top = level == q->capacity;
    const ptrdiff_t b = q->states, slot = qc_slot(f, level);
    const double *silent = q->silent + qc_kind(q, level) * b * b;
    const double *finish = q->finish + qc_kind(q, level) * b;
    const qc_shape shape = f->shapes[slot] = qc_shape_of(b, silent);
    lanes *A = f->inverse + slot * b * b * size, *P = f->P + slot * b * b * size;
    lanes *entry = f->entry + slot * b * size;
    lanes moves[QC_BLOCK_ORDER * QC_BLOCK_ORDER], up[QC_BLOCK_ORDER * QC_BLOCK_ORDER];
    QC_EACH(i, size) {
        up[i] = SPREAD(q->D1[i]);
        moves[i] = SPREAD(-q->D0[i] - (top ? q->D1[i] : 0.0));
    }
    for (ptrdiff_t x = 0; x < b; x++)
        for (ptrdiff_t y = qc_first(shape, x); y < qc_last(shape, x, b); y++) {
            lanes *block = A + (x * b + y) * size;
            if (x == y) block_copy(size, moves, block);
            else block_clear(size, block);
            QC_EACH(i, a) block[i * a + i] -= silent[x * b + y];
            if (x == y) QC_EACH(i, a) block[i * a + i] += *frequency;
        }
    qc_invert_blocks(a, b, shape, A);
    for (ptrdiff_t x = 0; x < b; x++) {
        block_clear(size, entry + x * size);
        for (ptrdiff_t y = qc_first(shape, x); y < qc_last(shape, x, b); y++) {
            const lanes *block = A + (x * b + y) * size;
            if (!top) qc_block_product(a, block, up, NULL, P + (x * b + y) * size);
            if (finish[y] != 0) QC_EACH(i, size) entry[x * size + i] += finish[y] * block[i];
        }
    }
    qc_started(size, q, entry, f->restarted + slot * size);
}

QCORE_CLONES static void qc_factor_server_kind(qc_factors *f, ptrdiff_t level,
                                               const lanes *frequency) {
    QC_WITH_ORDER(f->r, qc_server_kind, f, level, frequency)
}

QCORE_INLINE void qc_server_levels(const int a, qc_factors *f, double *flow, int *status) {
    const qc_queue *q = f->queue;
    const int size = a * a;
    const ptrdiff_t b = q->states, top = q->capacity;
    ptrdiff_t likeliest = 0;
    for (ptrdiff_t x = 1; x < b; x++)
        if (fabs(q->restart[x]) > fabs(q->restart[likeliest])) likeliest = x;
    const double scale = 1 / q->restart[likeliest];
    lanes steady = SPREAD(0.0);
    LANE(steady, 0) = 1;
    double spent = 0;
    memcpy(f->X + top * b * size, f->entry + f->kinds * b * size, b * size * sizeof(lanes));
    for (ptrdiff_t level = top - 1; level >= 0; level--) {
        const ptrdiff_t slot = level > 0;
        const qc_shape shape = f->shapes[slot];
        lanes *Y = f->W + level * b * size, *X = f->X + level * b * size, *above = X + b * size;
        lanes Z[QC_BLOCK_ORDER * QC_BLOCK_ORDER], G[QC_BLOCK_ORDER * QC_BLOCK_ORDER];
        /* At s = 0 the rows of X sum to one, as in qc_factor. */
        for (lanes *block = above; flow && block < above + b * size; block += size)
            QC_EACH(i, a) {
                lanes deficit = SPREAD(q->ones[i]);
                QC_EACH(j, a) deficit -= block[i * a + j] * q->ones[j];
                block[i * a] += steady * deficit;
            }
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            const ptrdiff_t first = qc_first(shape, x);
            block_product(a, qc_last(shape, x, b) - first, f->P + ((slot * b + x) * b + first) * size,
                          above + first * size, NULL, Y + x * size);
        }
        qc_started(size, q, Y, Z);
        QC_EACH(i, a) QC_EACH(j, a) Z[i * a + j] = (double)(i == j) - Z[i * a + j];
        if (flow && !level) {
            block_copy(size, Z, G);
            if ((*status = qc_find_flow(f, G, flow))) return;
            block_copy(size, G, Z);
        }
        block_invert(a, Z);
        block_copy(size, Z, f->Z + level * size);
        if (!level) return;
        block_product(a, 1, f->Z + level * size, f->restarted + size, NULL, G);
        lanes *rest = X + likeliest * size;
        QC_EACH(i, size) rest[i] = scale * G[i];
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            if (x == likeliest) continue;
            block_product(a, 1, Y + x * size, G, f->entry + (b + x) * size, X + x * size);
            const double weight = scale * q->restart[x];
            if (weight != 0) QC_EACH(i, size) rest[i] -= weight * X[x * size + i];
        }
        if ((*status = qc_tick(&spent, 8.0 * b * b * size * a))) return;
    }
}

/* As qc_factor. */
QCORE_CLONES static int qc_factor_server(qc_factors *f, const lanes *frequency, double *flow) {
    int status = QC_OK;
    for (ptrdiff_t level = 0; level < f->kinds; level++) qc_factor_server_kind(f, level, frequency);
    qc_factor_server_kind(f, f->queue->capacity, frequency);
    QC_WITH_ORDER(f->r, qc_server_levels, f, flow, &status)
    return status;
}

/* y = w A^-1 */
QCORE_INLINE void qc_server_leave(const int a, const qc_factors *f, ptrdiff_t slot, const lanes *w,
                                  lanes *y) {
    const ptrdiff_t b = f->queue->states;
    const qc_shape shape = f->shapes[slot];
    QC_ROLLED for (ptrdiff_t k = 0; k < b; k++) {
        lanes sum[QC_BLOCK_ORDER];
        block_clear(a, sum);
        const ptrdiff_t last = shape.lower ? b : k + 1;
        QC_ROLLED for (ptrdiff_t x = shape.upper ? 0 : k; x < last; x++)
            block_apply_left(a, w + x * a, f->inverse + ((slot * b + x) * b + k) * a * a, sum);
        block_copy(a, sum, y + k * a);
    }
}

/* y = (given + below up) N[level], where either term may be NULL and y may be either. */
QCORE_INLINE void qc_server_climb(const int a, const qc_factors *f, ptrdiff_t level,
                                  const lanes *given, const lanes *below, lanes *y) {
    const qc_queue *q = f->queue;
    const ptrdiff_t b = q->states;
    const int top = level == q->capacity;
    lanes *w = f->spare, sum[QC_BLOCK_ORDER], returned[QC_BLOCK_ORDER], part[QC_BLOCK_ORDER];
    block_clear(a, sum);
    QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
        QC_EACH(j, a) part[j] = given ? given[x * a + j] : SPREAD(0.0);
        if (below) QC_EACH(i, a) QC_EACH(j, a) part[j] += q->D1[i * a + j] * below[x * a + i];
        block_copy(a, part, w + x * a);
        if (!top) block_apply_left(a, part, f->W + (level * b + x) * a * a, sum);
    }
    if (!top) {
        block_clear(a, returned);
        block_apply_left(a, sum, f->Z + level * a * a, returned);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++)
            if (q->restart[x] != 0) QC_EACH(j, a) w[x * a + j] += q->restart[x] * returned[j];
    }
    qc_server_leave(a, f, top ? f->kinds : level > 0, w, y);
}

QCORE_INLINE void qc_server_steady(const int a, const qc_factors *f, const double *flow,
                                   double *pi) {
    const qc_queue *q = f->queue;
    const ptrdiff_t m = f->m;
    lanes *level = f->spare + m;
    for (ptrdiff_t x = 0; x < q->states; x++)
        QC_EACH(i, a) f->spare[x * a + i] = SPREAD(q->restart[x] * flow[i]);
    qc_server_leave(a, f, 0, f->spare, level);
    for (ptrdiff_t n = 0;; n++) {
        qc_keep_level(m, n, level, pi);
        if (n == q->capacity) return;
        qc_server_climb(a, f, n + 1, NULL, level, level);
    }
}

/* As qc_steady_state. */
QCORE_CLONES static void qc_server_steady_state(const qc_factors *f, const double *flow,
                                                double *pi) {
    QC_WITH_ORDER(f->r, qc_server_steady, f, flow, pi)
}

QCORE_INLINE void qc_server_solves(const int a, const qc_factors *f, const double *row,
                                   const double *column, lanes *left, lanes *right) {
    const qc_queue *q = f->queue;
    const int size = a * a;
    const ptrdiff_t b = q->states, m = a * b, top = q->capacity;
    lanes *own = f->spare + m, sum[QC_BLOCK_ORDER], small[QC_BLOCK_ORDER], part[QC_BLOCK_ORDER];
    for (ptrdiff_t n = top; n >= 0; n--) {
        const ptrdiff_t slot = n == top ? f->kinds : n > 0;
        const qc_shape shape = f->shapes[slot];
        lanes *here = right + n * m;
        for (ptrdiff_t x = 0; (n >= top - 1 || !n) && x < b; x++) {
            block_clear(a, sum);
            QC_ROLLED for (ptrdiff_t y = qc_first(shape, x); y < qc_last(shape, x, b); y++) {
                QC_EACH(i, a) part[i] = SPREAD(column[n * m + y * a + i]);
                block_apply(a, f->inverse + ((slot * b + x) * b + y) * size, part, sum);
            }
            block_copy(a, sum, (n == top ? here : own) + x * a);
        }
        if (n == top) {
            for (ptrdiff_t i = n * m; i < (n + 1) * m; i++) left[i] = SPREAD(row[i]);
            continue;
        }
        block_clear(a, small);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            block_copy(a, own + x * a, sum);
            QC_ROLLED for (ptrdiff_t y = qc_first(shape, x); y < qc_last(shape, x, b); y++)
                block_apply(a, f->P + ((slot * b + x) * b + y) * size, here + m + y * a, sum);
            block_copy(a, sum, here + x * a);
            QC_EACH(i, a) small[i] += q->restart[x] * sum[i];
        }
        block_clear(a, part);
        block_apply(a, f->Z + n * size, small, part);
        block_clear(a, small);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            block_copy(a, here + x * a, sum);
            block_apply(a, f->W + (n * b + x) * size, part, sum);
            block_copy(a, sum, here + x * a);
            block_apply_left(a, left + (n + 1) * m + x * a, f->X + ((n + 1) * b + x) * size, small);
        }
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++)
            QC_EACH(i, a) left[n * m + x * a + i] = row[n * m + x * a + i] + q->restart[x] * small[i];
    }
    for (ptrdiff_t n = 0; n <= top; n++) {
        qc_server_climb(a, f, n, left + n * m, n ? left + (n - 1) * m : NULL, left + n * m);
        if (!n) continue;
        qc_started(a, q, right + (n - 1) * m, small);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            block_copy(a, right + n * m + x * a, sum);
            block_apply(a, f->X + (n * b + x) * size, small, sum);
            block_copy(a, sum, right + n * m + x * a);
        }
    }
}

/* left = row (sI - Q)^-1 and right = (sI - Q)^-1 column, for a column that is the same at all
   levels between the first and the last. Each solve fills the other's waits for its sums. */
QCORE_CLONES static void qc_server_solve(const qc_factors *f, const double *row,
                                         const double *column, lanes *left, lanes *right) {
    QC_WITH_ORDER(f->r, qc_server_solves, f, row, column, left, right)
}

QCORE_INLINE void qc_server_departs(const int a, const qc_queue *q, double rate, const lanes *x,
                                    lanes *y) {
    const ptrdiff_t b = q->states, m = a * b;
    const double *finish = q->finish + b;
    lanes started[QC_BLOCK_ORDER];
    for (ptrdiff_t i = 0; i < m; i++) y[i] = -rate * x[i];
    for (ptrdiff_t at = m; at <= q->capacity * m; at += m) {
        qc_started(a, q, x + at - m, started);
        QC_ROLLED for (ptrdiff_t k = 0; k < b; k++) {
            const double ends = finish[k];
            QC_EACH(i, a) y[at + k * a + i] = ends * started[i] - rate * x[at + k * a + i];
        }
    }
}

/* y = E x for the departures, which have this rate (24) */
QCORE_CLONES static void qc_server_departures(const qc_queue *q, double rate, const lanes *x,
                                              lanes *y) {
    QC_WITH_ORDER(q->phases, qc_server_departs, q, rate, x, y)
}

#endif
