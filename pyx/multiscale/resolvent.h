/* Solves with sI - Q for a finite queue's generator Q, at several frequencies s at once.

   A level's states are (state of the servers, arrival phase), in that order. The block that leads
   down a level is U V, where V (q x b, times the identity on arrival phases) restarts a server.
   With one phase-type server q = 1, so that Woodbury's identity leaves only an inverse of the
   arrivals' order for each level. With A = sI - local and P = A^-1 up, from the top down:

       Y = P X[n+1],   W[n] = Y (I - V Y)^-1,   N[n] = (I + W[n] V) A^-1,   X[n] = N[n] U,

   where N[n] inverts level n's block once the levels above it have been eliminated.
   This is (23) of docs/multiscale.md. */
#ifndef QCORE_RESOLVENT_H
#define QCORE_RESOLVENT_H

#include "linalg/dense.h"
#include "linalg/lanes.h"

typedef struct {
    ptrdiff_t phases; /* of the arrivals */
    const double *D0, *D1;
    const double *ones; /* the vector that D0 + D1 annihilates; its first entry is 1 */
    ptrdiff_t states, rank; /* b and q */
    /* Levels from kinds - 1 upwards are alike, and arrivals start no server there. */
    ptrdiff_t kinds;
    const double *silent;  /* kinds x b x b */
    const double *finish;  /* kinds x b x q */
    const double *restart; /* q x b */
    const double *start;   /* kinds x b x b, or NULL if it is the identity at every level */
    const double *afresh;  /* b rates at which a job starts anew (side_by_side.h), or NULL */
    ptrdiff_t capacity;
} qc_queue;

/* In the group that has s = 0, it is in the last lane. */
#define QC_STEADY_LANE (QC_LANES - 1)

typedef struct {
    const qc_queue *queue;
    ptrdiff_t m, r, kinds; /* orders of a level and of V; kinds of level below the top */
    lanes *inverse, *P, *entry, *restarted; /* by kind: A^-1, A^-1 up, A^-1 U, V A^-1 U */
    lanes *W, *X;                           /* by level */
    lanes *Y, *Z, *spare;
} qc_factors;

QCORE_INLINE ptrdiff_t qc_kind(const qc_queue *queue, ptrdiff_t level) {
    return level < queue->kinds ? level : queue->kinds - 1;
}

/* The top level has factors of its own, stored after the others'. */
QCORE_INLINE ptrdiff_t qc_slot(const qc_factors *f, ptrdiff_t level) {
    return level == f->queue->capacity ? f->kinds : qc_kind(f->queue, level);
}

QCORE_INLINE const double *qc_start(const qc_queue *queue, ptrdiff_t level) {
    if (!queue->start || level >= queue->kinds - 1) return NULL;
    return queue->start + level * queue->states * queue->states;
}

QCORE_INLINE size_t qc_loop_size(const qc_queue *q) {
    return (q->kinds * (q->states + q->rank) + q->rank) * q->states;
}

/* Lets this share of the jobs that finish start again at once (22). The new blocks take
   qc_loop_size numbers of `memory`. */
static void qc_close_loop(qc_queue *q, double share, double *memory) {
    const ptrdiff_t b = q->states, rank = q->rank;
    double *silent = qc_take(&memory, q->kinds * b * b);
    double *finish = qc_take(&memory, q->kinds * b * rank), *again = memory;
    qc_copy(q->kinds * b * b, q->silent, silent);
    qc_copy(q->kinds * b * rank, q->finish, finish);
    for (ptrdiff_t k = 1; k < q->kinds; k++) {
        if (q->start) qc_multiply(rank, b, b, q->restart, q->start + (k - 1) * b * b, again);
        else qc_copy(rank * b, q->restart, again);
        qc_gemm(b, b, rank, share, finish + k * b * rank, rank, again, b, 1, silent + k * b * b, b);
    }
    qc_scale(q->kinds * b * rank, 1 - share, finish);
    q->silent = silent, q->finish = finish;
}

/* How many `lanes` the factors take. With `memory`, lays them out in it. */
static size_t qc_place_factors(const qc_queue *queue, lanes *memory, qc_factors *f) {
    const size_t m = queue->phases * queue->states, r = queue->phases * queue->rank;
    const size_t kinds = queue->kinds < queue->capacity ? queue->kinds : queue->capacity;
    const size_t slots = kinds + 1, levels = queue->capacity + 1;
    lanes **places[] = {&f->inverse, &f->P, &f->entry, &f->restarted, &f->W,
                        &f->X,       &f->Y, &f->Z,     &f->spare};
    const size_t sizes[] = {slots * m * m, slots * m * m, slots * m * r,
                            slots * r * r, levels * m * r, levels * m * r,
                            m * r, r * r, 4 * m};
    size_t total = 0;
    for (int i = 0; i < 9; total += sizes[i++])
        if (memory) *places[i] = memory + total;
    f->queue = queue, f->m = m, f->r = r, f->kinds = kinds;
    return total;
}

/* y = (S ⊗ I) x for S of `rows` x `columns` with the given strides, on blocks of `size` entries. */
QCORE_INLINE void qc_mix(ptrdiff_t rows, ptrdiff_t columns, const double *S, ptrdiff_t row_stride,
                         ptrdiff_t column_stride, ptrdiff_t size, const lanes *__restrict x,
                         int add, lanes *__restrict y) {
    for (ptrdiff_t i = 0; i < rows; i++, y += size) {
        int filled = add;
        for (ptrdiff_t j = 0; j < columns; j++) {
            const double weight = S[i * row_stride + j * column_stride];
            if (weight == 0 && (filled || j + 1 < columns)) continue;
            if (filled)
                for (ptrdiff_t k = 0; k < size; k++) y[k] += weight * x[j * size + k];
            else
                for (ptrdiff_t k = 0; k < size; k++) y[k] = weight * x[j * size + k];
            filled = 1;
        }
    }
}

/* y = V x for `width` columns, and y += x V for one row */
QCORE_INLINE void qc_restart(const qc_queue *q, ptrdiff_t width, const lanes *x, lanes *y) {
    qc_mix(q->rank, q->states, q->restart, q->states, 1, q->phases * width, x, 0, y);
}

QCORE_INLINE void qc_add_restart_left(const qc_queue *q, const lanes *x, lanes *y) {
    qc_mix(q->states, q->rank, q->restart, 1, q->states, q->phases, x, 1, y);
}

/* y += (I ⊗ D) x, or with `left` y += x (I ⊗ D) */
QCORE_INLINE void qc_add_phase_moves(const qc_queue *q, const double *D, const int left,
                                     const lanes *__restrict x, lanes *__restrict y) {
    const ptrdiff_t a = q->phases;
    for (ptrdiff_t block = 0; block < q->states * a; block += a)
        for (ptrdiff_t i = 0; i < a; i++) {
            lanes sum = y[block + i];
            for (ptrdiff_t j = 0; j < a; j++)
                sum += D[left ? j * a + i : i * a + j] * x[block + j];
            y[block + i] = sum;
        }
}

/* y += up x, or with `left` y += x up, for the arrivals at a level */
QCORE_INLINE void qc_add_up(const qc_factors *f, ptrdiff_t level, const int left, const lanes *x,
                            lanes *y) {
    const qc_queue *q = f->queue;
    const double *start = qc_start(q, level);
    if (start) {
        const ptrdiff_t b = q->states;
        qc_mix(b, b, start, left ? 1 : b, left ? b : 1, q->phases, x, 0, f->spare + 3 * f->m);
        x = f->spare + 3 * f->m;
    }
    qc_add_phase_moves(q, q->D1, left, x, y);
}

/* y = x N[level]; x is overwritten. */
QCORE_INLINE void qc_settle_left(const qc_factors *f, ptrdiff_t level, lanes *x, lanes *y) {
    const ptrdiff_t m = f->m, r = f->r;
    if (level < f->queue->capacity) {
        lanes_apply_left(m, r, x, f->W + level * m * r, f->spare + 2 * m);
        qc_add_restart_left(f->queue, f->spare + 2 * m, x);
    }
    lanes_apply_left(m, m, x, f->inverse + qc_slot(f, level) * m * m, y);
}

QCORE_CLONES static void qc_factor_kind(qc_factors *f, ptrdiff_t level, const lanes *frequency) {
    const qc_queue *q = f->queue;
    const ptrdiff_t a = q->phases, b = q->states, m = f->m, r = f->r, slot = qc_slot(f, level);
    const double *silent = q->silent + qc_kind(q, level) * b * b;
    const double *finish = q->finish + qc_kind(q, level) * b * q->rank;
    const int top = level == q->capacity;
    lanes *A = f->inverse + slot * m * m, *P = f->P + slot * m * m;
    lanes *entry = f->entry + slot * m * r;
    memset(A, 0, m * m * sizeof(lanes));
    memset(P, 0, m * m * sizeof(lanes));
    for (ptrdiff_t x = 0; x < b; x++)
        for (ptrdiff_t i = 0; i < a; i++) {
            lanes *row = A + (x * a + i) * m;
            for (ptrdiff_t y = 0; y < b; y++) row[y * a + i] -= silent[x * b + y];
            for (ptrdiff_t j = 0; j < a; j++)
                row[x * a + j] -= q->D0[i * a + j] + (top ? q->D1[i * a + j] : 0.0);
            row[x * a + i] += *frequency;
        }
    lanes_invert(m, A);
    for (ptrdiff_t i = 0; i < m; i++) {
        if (!top) qc_add_up(f, level, 1, A + i * m, P + i * m);
        qc_mix(q->rank, b, finish, 1, q->rank, a, A + i * m, 0, entry + i * r);
    }
    qc_restart(q, r, entry, f->restarted + slot * r * r);
}

/* At level 0 and s = 0, flow Z = 0, so flow (Z + ones e0') = e0'. That lane of Z becomes I, since
   its inverse is not needed. `system` is room for Z's entries. */
static int qc_find_flow(const qc_queue *q, lanes *Z, double *system, double *flow) {
    const ptrdiff_t r = q->phases * q->rank;
    for (ptrdiff_t i = 0; i < r; i++) {
        for (ptrdiff_t j = 0; j < r; j++) {
            system[i * r + j] = LANE(Z[i * r + j], QC_STEADY_LANE);
            LANE(Z[i * r + j], QC_STEADY_LANE) = i == j;
        }
        system[i * r] += q->ones[i % q->phases];
    }
    const int status = qc_invert(r, system);
    memcpy(flow, system, r * sizeof(double));
    return status;
}

/* Factors sI - Q. If `flow` is given, one lane has s = 0, and `flow` (r numbers) gets a multiple of
   the stationary flow into level 0. */
QCORE_CLONES static int qc_factor(qc_factors *f, const lanes *frequency, double *flow) {
    const qc_queue *q = f->queue;
    const ptrdiff_t a = q->phases, m = f->m, r = f->r, top = q->capacity;
    lanes steady = SPREAD(0.0);
    LANE(steady, QC_STEADY_LANE) = 1;
    double spent = 0;
    for (ptrdiff_t level = 0; level < f->kinds; level++) qc_factor_kind(f, level, frequency);
    qc_factor_kind(f, top, frequency);
    memcpy(f->X + top * m * r, f->entry + f->kinds * m * r, m * r * sizeof(lanes));
    for (ptrdiff_t level = top - 1; level >= 0; level--) {
        const ptrdiff_t slot = qc_slot(f, level);
        lanes *W = f->W + level * m * r, *X = f->X + level * m * r, *above = X + m * r, *Z = f->Z;
        /* At s = 0 the rows of X sum to one. Left alone, their rounding errors would grow by the
           load at every level. */
        if (flow)
            for (ptrdiff_t row = 0; row < m; row += a)
                for (ptrdiff_t i = 0; i < a; i++) {
                    lanes *entries = above + (row + i) * r, deficit = SPREAD(q->ones[i]);
                    for (ptrdiff_t column = 0; column < r; column += a)
                        for (ptrdiff_t j = 0; j < a; j++)
                            deficit -= entries[column + j] * q->ones[j];
                    entries[0] += steady * deficit;
                }
        lanes_product(m, r, m, f->P + slot * m * m, above, NULL, f->Y);
        qc_restart(q, r, f->Y, Z);
        for (ptrdiff_t i = 0; i < r * r; i++) Z[i] = -Z[i];
        for (ptrdiff_t i = 0; i < r; i++) Z[i * r + i] += 1.0;
        const int status = flow && level == 0 ? qc_find_flow(q, Z, (double *)X, flow) : QC_OK;
        if (status) return status;
        lanes_invert(r, Z);
        lanes_product(m, r, r, f->Y, Z, NULL, W);
        if (level)
            lanes_product(m, r, r, W, f->restarted + slot * r * r, f->entry + slot * m * r, X);
        if (qc_tick(&spent, 8.0 * m * m * r)) return QC_INTERRUPTED;
    }
    return QC_OK;
}

/* Takes the steady lane of level n into pi, and scales all down before it can overflow. */
QCORE_INLINE void qc_keep_level(ptrdiff_t m, ptrdiff_t n, lanes *level, double *pi) {
    int large = 0;
    QC_SHORT(i, m) large |= fabs(pi[n * m + i] = LANE(level[i], QC_STEADY_LANE)) > 1e100;
    if (!large) return;
    const double size = qc_norm(m, pi + n * m);
    qc_scale((n + 1) * m, 1 / size, pi);
    for (ptrdiff_t i = 0; i < m; i++) level[i] /= size;
}

/* The stationary probabilities, level after level, from factors with a lane for s = 0. They are
   not normalised. */
QCORE_CLONES static void qc_steady_state(const qc_factors *f, const double *flow, double *pi) {
    const ptrdiff_t m = f->m;
    lanes *entering = f->spare, *level = f->spare + m;
    for (ptrdiff_t i = 0; i < f->r; i++) level[i] = SPREAD(flow[i]);
    for (ptrdiff_t i = 0; i < m; i++) entering[i] = SPREAD(0.0);
    qc_add_restart_left(f->queue, level, entering);
    lanes_apply_left(m, m, entering, f->inverse, level);
    for (ptrdiff_t n = 0;; n++) {
        qc_keep_level(m, n, level, pi);
        if (n == f->queue->capacity) return;
        for (ptrdiff_t i = 0; i < m; i++) entering[i] = SPREAD(0.0);
        qc_add_up(f, n, 1, level, entering);
        qc_settle_left(f, n + 1, entering, level);
    }
}

/* x = (sI - Q)^-1 given */
QCORE_CLONES static void qc_solve_right(const qc_factors *f, const double *given, lanes *x) {
    const ptrdiff_t m = f->m, r = f->r, top = f->queue->capacity;
    lanes *sum = f->spare, *small = f->spare + m;
    for (ptrdiff_t n = top; n >= 0; n--) {
        lanes *here = x + n * m;
        for (ptrdiff_t i = 0; i < m; i++) sum[i] = SPREAD(given[n * m + i]);
        if (n < top) qc_add_up(f, n, 0, here + m, sum);
        lanes_apply(m, m, f->inverse + qc_slot(f, n) * m * m, sum, NULL, here);
        if (n == top) continue;
        qc_restart(f->queue, 1, here, small);
        lanes_apply(m, r, f->W + n * m * r, small, here, here);
    }
    for (ptrdiff_t n = 1; n <= top; n++) {
        qc_restart(f->queue, 1, x + (n - 1) * m, small);
        lanes_apply(m, r, f->X + n * m * r, small, x + n * m, x + n * m);
    }
}

/* x = given (sI - Q)^-1 */
QCORE_CLONES static void qc_solve_left(const qc_factors *f, const double *given, lanes *x) {
    const ptrdiff_t m = f->m, r = f->r, top = f->queue->capacity;
    lanes *sum = f->spare, *small = f->spare + m;
    for (ptrdiff_t n = top; n >= 0; n--) {
        for (ptrdiff_t i = 0; i < m; i++) x[n * m + i] = SPREAD(given[n * m + i]);
        if (n == top) continue;
        lanes_apply_left(m, r, x + (n + 1) * m, f->X + (n + 1) * m * r, small);
        qc_add_restart_left(f->queue, small, x + n * m);
    }
    for (ptrdiff_t n = 0; n <= top; n++) {
        for (ptrdiff_t i = 0; i < m; i++) sum[i] = x[n * m + i];
        if (n) qc_add_up(f, n - 1, 1, x + (n - 1) * m, sum);
        qc_settle_left(f, n, sum, x + n * m);
    }
}

#endif
