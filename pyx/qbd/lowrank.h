/* QBDs whose steps up and down have low rank, as Kronecker products of phase-type laws have.

   Such a step forgets the phase but for one of a few kinds. The kind of the latest step, with the
   level, is a small QBD of its own; each kind then stands for a fixed mix of phases. For orders l
   and m that is l + m states in place of l m, and nothing is subtracted. */
#ifndef QCORE_LOWRANK_H
#define QCORE_LOWRANK_H

#include "qbd/fundamental.h"

enum { QC_FULL_RANK = QC_NOT_CONVERGED + 1 };

/* Row i of the block is rate[i] times the distribution of kind[i], which row model[kind] shows. */
typedef struct {
    ptrdiff_t rows, columns, rank;
    const double *block;
    double *rate;
    int *kind, *model;
} qc_step;

QCORE_SHARED QCORE_CLONES int qc_proportional(ptrdiff_t n, const double *x, double x_sum,
                                              const double *y, double y_sum) {
    double ratio = x_sum / y_sum;
    for (ptrdiff_t start = 0; start < n; start += 32) {
        ptrdiff_t stop = start + 32 < n ? start + 32 : n;
        double excess = 0;
#pragma omp simd reduction(+ : excess)
        for (ptrdiff_t j = start; j < stop; j++) {
            double gap = fabs(x[j] - ratio * y[j]) - 16 * DBL_EPSILON * x[j];
            excess += gap > 0 ? gap : 0;
        }
        if (excess > 0) return 0;
    }
    return 1;
}

/* Groups the proportional rows of a nonnegative block; false if there are no groups or too many.
   It takes 3 `rows` doubles from the cursor. */
QCORE_SHARED int qc_find_kinds(ptrdiff_t rows, ptrdiff_t columns, const double *block,
                               ptrdiff_t most, double **cursor, qc_step *step) {
    double *rate = qc_take(cursor, rows);
    int *kind = (int *)qc_take(cursor, 2 * rows), *model = kind + rows, *lead = model + rows;
    int rank = 0;
    for (ptrdiff_t i = 0; i < rows; i++) {
        const double *row = block + i * columns;
        int first = 0, k = 0;
        if (qc_any_negative(columns, row)) return 0;
        qc_row_sums(1, columns, row, rate + i);
        kind[i] = 0;
        if (rate[i] == 0) continue;
        while (row[first] == 0) first++;
        for (; k < rank; k++)
            if (lead[k] == first &&
                qc_proportional(columns, row, rate[i], block + model[k] * columns, rate[model[k]]))
                break;
        if (k == rank) {
            if (rank++ >= most) return 0;
            model[k] = (int)i, lead[k] = first;
        }
        kind[i] = k;
    }
    *step = (qc_step){rows, columns, rank, block, rate, kind, model};
    return rank > 0;
}

/* The distribution of the phase after a step of each kind. */
QCORE_SHARED void qc_write_kinds(const qc_step *step, double *kinds) {
    qc_zero(step->rank * step->columns, kinds);
    for (ptrdiff_t k = 0; k < step->rank; k++)
        qc_axpy(step->columns, 1 / step->rate[step->model[k]],
                step->block + step->model[k] * step->columns, kinds + k * step->columns);
}

/* Adds to `rates` those at which a mix of phases takes each kind of step. */
QCORE_SHARED void qc_step_rates(const qc_step *step, const double *mix, double *rates) {
    for (ptrdiff_t i = 0; i < step->rows; i++) rates[step->kind[i]] += mix[i] * step->rate[i];
}

/* Turns entry distributions, in the rows after W, into the mixes of phases that follow them. */
QCORE_SHARED int qc_mixes(ptrdiff_t m, ptrdiff_t rows, const double *local, const double *exits,
                          double *W) {
    qc_copy(m * m, local, W);
    int status = qc_solve_generator(m, rows, W, exits);
    for (double *mix = W + m * m; rows > 0 && !status; rows--, mix += m) {
        if (qc_any_negative(m, mix)) return QC_FULL_RANK;
        qc_scale(m, 1 / qc_sum(m, mix), mix);
    }
    return status == QC_SINGULAR ? QC_FULL_RANK : status;
}

/* The largest reduced order that is worth having, or that is allowed if it was asked for. */
static inline ptrdiff_t qc_useful_rank(ptrdiff_t m, int forced) {
    return forced ? 2 * m : m < 12 ? 0 : 3 * m / 5;
}

static inline int qc_same(ptrdiff_t n, const double *x, const double *y) {
    return x == y || !memcmp(x, y, n * sizeof *x);
}

typedef struct {
    qc_level level;
    qc_step down, up;
    const double *mixes[2]; /* after a step from below, and from above */
} qc_stage;

/* Copies the levels, splitting off an end of a run if it is entered unlike the rest. */
QCORE_SHARED ptrdiff_t qc_list_stages(ptrdiff_t count, const qc_level *levels, qc_stage *stages) {
    qc_stage *stage = stages;
    for (const qc_level *level = levels; level < levels + count; level++) {
        ptrdiff_t size = level->order * level->order, repeat = level->repeat;
        ptrdiff_t head = repeat > 1 && !qc_same(size, level[-1].up, level->up);
        ptrdiff_t tail = repeat > 1 && !qc_same(size, level[1].down, level->down);
        ptrdiff_t parts[3] = {head, repeat - head - tail, tail};
        for (int i = 0; i < 3; i++)
            if (parts[i]) {
                *stage = (qc_stage){*level};
                stage++->level.repeat = parts[i];
            }
    }
    return stage - stages;
}

/* Finds every step's kinds, and the most kinds of steps up and of steps down. */
QCORE_SHARED int qc_factor_stages(ptrdiff_t count, qc_stage *stages, ptrdiff_t most, double *work,
                                  ptrdiff_t ranks[2]) {
    ranks[0] = ranks[1] = 0;
    for (ptrdiff_t i = 0; i < count; i++)
        for (int falls = 0; falls < 2; falls++) {
            if (i == (falls ? 0 : count - 1)) continue;
            qc_stage *stage = stages + i;
            qc_step *step = falls ? &stage->down : &stage->up;
            const qc_step *before = !i ? NULL : falls ? &stage[-1].down : &stage[-1].up;
            const double *block = falls ? stage->level.down : stage->level.up;
            ptrdiff_t rows = stage->level.order, columns = stage[falls ? -1 : 1].level.order;
            if (before && before->block == block && before->rows == rows &&
                before->columns == columns)
                *step = *before;
            else if (!qc_find_kinds(rows, columns, block, most - ranks[!falls], &work, step))
                return QC_FULL_RANK;
            if (step->rank > ranks[falls]) ranks[falls] = step->rank;
        }
    return QC_OK;
}

QCORE_SHARED void qc_stage_exits(const qc_stage *stage, double *exits) {
    qc_zero(stage->level.order, exits);
    if (stage->up.rank) qc_axpy(stage->level.order, 1, stage->up.rate, exits);
    if (stage->down.rank) qc_axpy(stage->level.order, 1, stage->down.rate, exits);
}

/* Finds the mixes of every stage. Neighbours that differ only in how they are entered share one
   factorisation: up to three, so W holds m + 3 r rows. */
QCORE_SHARED int qc_mix_stages(ptrdiff_t count, qc_stage *stages, double *W, double *exits,
                               double *store) {
    double spent = 0;
    for (ptrdiff_t i = 0, end; i < count; i = end) {
        const qc_level *level = &stages[i].level;
        ptrdiff_t m = level->order, rows = 0;
        const qc_step *latest[2] = {NULL, NULL};
        qc_stage_exits(stages + i, exits);
        for (end = i; end < count && end < i + 3; end++) {
            qc_stage *stage = stages + end;
            if (stage->level.order != m || stage->level.local != level->local) break;
            qc_stage_exits(stage, exits + m);
            if (!qc_proportional(m, exits + m, 1, exits, 1)) break;
            for (int above = 0; above < 2; above++) {
                if (end == (above ? count - 1 : 0)) continue;
                const qc_step *entry = above ? &stage[1].down : &stage[-1].up;
                if (latest[above] && latest[above]->rate == entry->rate) {
                    stage->mixes[above] = stage[-1].mixes[above];
                    continue;
                }
                qc_write_kinds(latest[above] = entry, W + (m + rows) * m);
                stage->mixes[above] = store + rows * m;
                rows += entry->rank;
            }
        }
        int status = qc_mixes(m, rows, level->local, exits, W);
        if (status || (status = qc_tick(&spent, (m + 2.0 * rows) * m * m + 500))) return status;
        qc_copy(rows * m, W + m * m, qc_take(&store, rows * m));
    }
    return QC_OK;
}

/* Writes the blocks (3 r^2) and the mixes (r x order) of a reduced level. Its first `ups` states
   are the kinds of steps from below. States beyond a step's rank are padding, and transient. */
QCORE_SHARED qc_level qc_reduce_stage(const qc_stage *stage, ptrdiff_t ups, ptrdiff_t r,
                                      double *blocks, double *mixes) {
    ptrdiff_t m = stage->level.order;
    double *down = blocks, *local = down + r * r, *up = local + r * r;
    qc_zero(3 * r * r, blocks);
    qc_zero(r * m, mixes);
    for (ptrdiff_t state = 0; state < r; state++) {
        int above = state >= ups;
        ptrdiff_t kind = above ? state - ups : state;
        if (!stage->mixes[above] || kind >= (above ? stage[1].down.rank : stage[-1].up.rank)) {
            local[state * r + (stage->mixes[0] ? 0 : ups)] = 1;
            continue;
        }
        qc_copy(m, stage->mixes[above] + kind * m, mixes + state * m);
        qc_step_rates(&stage->up, mixes + state * m, up + state * r);
        qc_step_rates(&stage->down, mixes + state * m, down + state * r + ups);
    }
    return (qc_level){r, stage->level.repeat, down, local, up};
}

typedef int (*qc_finite_solver)(ptrdiff_t count, const qc_level *levels, void *options, double *pi,
                                double *mass);

QCORE_SHARED int qc_solve_stages(ptrdiff_t count, qc_stage *stages, const ptrdiff_t ranks[2],
                                 qc_finite_solver solver, void *options, double *pi, double *mass) {
    ptrdiff_t r = ranks[0] + ranks[1], largest = 0, orders = 0, levels = 0;
    for (qc_stage *stage = stages; stage < stages + count; stage++) {
        orders += stage->level.order, levels += stage->level.repeat;
        if (stage->level.order > largest) largest = stage->level.order;
    }
    size_t factor = (largest + 3 * r + 2) * largest;
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, factor + (2 * orders + 3 * count * r + levels) * r +
                                            count * (sizeof(qc_level) / sizeof(double) + 1));
    if (!work) return QC_NO_MEMORY;
    double *W = qc_take(&work, factor), *store = qc_take(&work, orders * r), spent = 0;
    double *mixes = qc_take(&work, orders * r), *blocks = qc_take(&work, 3 * count * r * r);
    double *small = qc_take(&work, levels * r), *next = mixes;
    qc_level *reduced = (qc_level *)work;
    int status = qc_mix_stages(count, stages, W, W + factor - 2 * largest, store);
    for (ptrdiff_t i = 0; i < count && !status; i++)
        reduced[i] = qc_reduce_stage(stages + i, ranks[0], r, blocks + 3 * i * r * r,
                                     qc_take(&next, r * stages[i].level.order));
    if (!status) status = solver(count, reduced, options, small, mass);
    for (qc_stage *stage = stages; stage < stages + count && !status; stage++) {
        ptrdiff_t m = stage->level.order;
        for (ptrdiff_t left = stage->level.repeat; left > 0 && !status; left -= 64) {
            ptrdiff_t rows = left < 64 ? left : 64;
            qc_multiply(rows, m, r, qc_take(&small, rows * r), mixes, qc_take(&pi, rows * m));
            status = qc_tick(&spent, 2.0 * rows * m * r);
        }
        mixes += r * m;
    }
    return qc_release(&scratch, status);
}

/* Solves the reduced chain with `solver`, or returns QC_FULL_RANK. No level has `repeat` 0. */
QCORE_SHARED int qc_solve_low_rank(ptrdiff_t count, const qc_level *levels, int forced,
                                   qc_finite_solver solver, void *options, double *pi,
                                   double *mass) {
    ptrdiff_t orders = 0, listed = 0, largest = 0, ranks[2];
    for (const qc_level *level = levels; level < levels + count; level++) {
        ptrdiff_t parts = level->repeat > 1 ? 3 : 1;
        listed += parts, orders += parts * level->order;
        if (level->order > largest) largest = level->order;
    }
    ptrdiff_t most = qc_useful_rank(largest, forced);
    if (count < 2 || !most) return QC_FULL_RANK;
    qc_stage *stages = (qc_stage *)malloc(listed * sizeof(qc_stage) + 6 * orders * sizeof(double));
    if (!stages) return QC_NO_MEMORY;
    count = qc_list_stages(count, levels, stages);
    int status = qc_factor_stages(count, stages, most, (double *)(stages + listed), ranks);
    if (!status) status = qc_solve_stages(count, stages, ranks, solver, options, pi, mass);
    free(stages);
    return status;
}

/* G and R from the reduced chain's G; or QC_FULL_RANK. */
QCORE_SHARED int qc_lift_matrices(const qc_step *down, const double *local, const qc_step *up,
                                  qc_iteration *it, double *G, double *R) {
    ptrdiff_t m = up->rows, ups = up->rank, downs = down->rank, r = ups + downs;
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, (2 * m + 3 * r + 1) * m + 4 * r * r);
    if (!work) return QC_NO_MEMORY;
    double *W = qc_take(&work, (2 * m + r) * m), *N = W + m * m, *exits = qc_take(&work, m);
    double *kinds = qc_take(&work, r * m), *rows = qc_take(&work, r * m);
    double *small = qc_take(&work, r * r), *falls = kinds + ups * m;
    qc_stage stages[3] = {{.up = *up}, {{m}, *down, *up, {N, N + ups * m}}, {.down = *down}};
    qc_write_kinds(up, kinds);
    qc_write_kinds(down, falls);
    qc_copy(r * m, kinds, N);
    qc_stage_exits(stages + 1, exits);
    int status = qc_mixes(m, r, local, exits, W);
    if (status) return qc_release(&scratch, status);
    qc_level reduced = qc_reduce_stage(stages + 1, ups, r, work, rows);
    int reached = qc_fundamental_dense(r, reduced.down, reduced.local, reduced.up, it, small, NULL);
    if (reached && reached != QC_NOT_CONVERGED) return qc_release(&scratch, reached);

    /* W = local + up G, then N = (-W)^-1 */
    qc_gemm(ups, m, downs, 1, small + ups, r, falls, m, 0, rows, m);
    qc_copy(m * m, local, W);
    for (ptrdiff_t i = 0; i < m; i++) {
        double lost = it->rise <= it->fall ? 0 : 1 - qc_sum(r, small + up->kind[i] * r);
        qc_axpy(m, up->rate[i], rows + up->kind[i] * m, W + i * m);
        exits[i] = down->rate[i] + (lost > 0 ? up->rate[i] * lost : 0);
    }
    qc_identity(m, N);
    if ((status = qc_solve_generator(m, m, W, exits))) return qc_release(&scratch, status);
    if (G) {
        qc_zero(m * downs, rows);
        for (ptrdiff_t i = 0; i < m; i++) qc_step_rates(down, N + i * m, rows + i * downs);
        qc_multiply(m, m, downs, rows, falls, G);
    }
    if (R) {
        qc_multiply(ups, m, m, kinds, N, rows);
        qc_zero(m * m, R);
        for (ptrdiff_t i = 0; i < m; i++)
            qc_axpy(m, up->rate[i], rows + up->kind[i] * m, R + i * m);
    }
    return qc_release(&scratch, reached);
}

QCORE_SHARED int qc_fundamental_low_rank(ptrdiff_t m, const double *down, const double *local,
                                         const double *up, qc_iteration *it, double *G, double *R) {
    ptrdiff_t most = qc_useful_rank(m, it->method == QC_LOW_RANK);
    if (!most) return QC_FULL_RANK;
    double *work = (double *)malloc(6 * m * sizeof(double)), *cursor = work;
    if (!work) return QC_NO_MEMORY;
    qc_step fall, rise;
    int status = QC_FULL_RANK;
    if (qc_find_kinds(m, m, up, most, &cursor, &rise) &&
        qc_find_kinds(m, m, down, most - rise.rank, &cursor, &fall) &&
        !qc_has_negative_rates(m, down, local, up))
        status = qc_lift_matrices(&fall, local, &rise, it, G, R);
    free(work);
    return status;
}

#endif
