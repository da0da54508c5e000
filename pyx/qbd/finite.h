/* Finite QBDs by elimination and by cyclic reduction. Neither subtracts. */
#ifndef QCORE_FINITE_H
#define QCORE_FINITE_H

#include "linalg/dense.h"

enum { QC_AUTO, QC_ELIMINATION, QC_CYCLIC, QC_LOW_RANK, QC_LOGARITHMIC, QC_SUBSTITUTION };

typedef struct {
    ptrdiff_t order, repeat;
    const double *down, *local, *up;
} qc_level;

/* A stretch of 2^j steps between two kept levels, with the levels inside it censored. `below` and
   `above` are the rates at which its lower and its upper end return to themselves through it. */
typedef struct {
    double *up, *down, *below, *above; /* down is stored right after up */
} qc_span;

/* Joins two copies of `span` at a middle level. `work` (3 m^2 + m) is left with X at m^2 and Y at
   2 m^2, such that pi_middle = pi_lower X + pi_upper Y. */
QCORE_SHARED int qc_double_span(ptrdiff_t m, const double *local, const qc_span *span,
                                qc_span *doubled, double *work) {
    ptrdiff_t size = m * m;
    double *X = work + size, *Y = X + size, *exits = Y + size;
    for (ptrdiff_t i = 0; i < size; i++) work[i] = local[i] + span->below[i] + span->above[i];
    for (ptrdiff_t i = 0; i < m; i++)
        exits[i] = qc_sum(m, span->up + i * m) + qc_sum(m, span->down + i * m);
    qc_copy(2 * size, span->up, X);
    int status = qc_solve_generator(m, 2 * m, work, exits);
    if (status || (status = qc_pause(m))) return status;
    if (doubled->below != span->below) {
        qc_copy(size, span->below, doubled->below);
        qc_copy(size, span->above, doubled->above);
    }
    qc_add_product(m, m, m, X, span->down, doubled->below);
    qc_add_product(m, m, m, Y, span->up, doubled->above);
    if (qc_pause(m)) return QC_INTERRUPTED;
    qc_multiply(m, m, m, X, span->up, doubled->up);
    qc_multiply(m, m, m, Y, span->down, doubled->down);
    return QC_OK;
}

/* A level that the elimination sees. Its probabilities are pi 2^exponent. */
typedef struct {
    ptrdiff_t order, exponent;
    const double *down, *local, *up;
    const double *weight; /* mass that each state stands for, with censored levels; NULL for 1 */
    double *ratio;        /* pi = pi of the neighbour on the anchor's side, times this */
    double *pi;
} qc_node;

/* Censors every node but the anchor, from both ends inward, and solves the anchor. A node that
   the chain cannot leave toward the anchor is returned in `stuck`. */
QCORE_SHARED int qc_censor_nodes(ptrdiff_t count, qc_node *nodes, ptrdiff_t anchor,
                                 ptrdiff_t largest, double *work, ptrdiff_t *stuck) {
    double *W = qc_take(&work, 2 * largest * largest), *exits = qc_take(&work, largest);
    double *root = qc_take(&work, largest * largest), spent = 0;
    qc_node *centre = nodes + anchor;
    qc_copy(centre->order * centre->order, centre->local, root);
    for (int step = -1; step <= 1; step += 2) {
        qc_node *node = step < 0 ? nodes + count - 1 : nodes;
        if (node != centre) qc_copy(node->order * node->order, node->local, W);
        for (; node != centre; node += step) {
            qc_node *next = node + step;
            ptrdiff_t m = node->order, n = next->order;
            const double *inward = step < 0 ? node->down : node->up;
            qc_row_sums(m, n, inward, exits);
            qc_copy(n * m, step < 0 ? next->up : next->down, W + m * m);
            int status = qc_solve_generator(m, n, W, exits);
            if (status == QC_SINGULAR) *stuck = node - nodes;
            if (status || (status = qc_tick(&spent, 5.0 * m * m * n + 500))) return status;
            node->ratio = qc_take(&work, n * m);
            qc_copy(n * m, W + m * m, node->ratio);
            if (next != centre) qc_copy(n * n, next->local, W);
            qc_add_product(n, n, m, node->ratio, inward, next == centre ? root : W);
        }
    }
    return qc_stationary(centre->order, root, centre->pi);
}

/* Works outward from the anchor, with an exponent for each node, and normalises. */
QCORE_SHARED int qc_spread_nodes(ptrdiff_t count, qc_node *nodes, ptrdiff_t anchor) {
    ptrdiff_t top = nodes[anchor].exponent = 0;
    for (int step = -1; step <= 1; step += 2)
        for (ptrdiff_t i = anchor + step; i >= 0 && i < count; i += step) {
            qc_node *node = nodes + i, *known = node - step;
            qc_vecmat(known->order, node->order, known->pi, node->ratio, node->pi);
            double size = qc_norm(node->order, node->pi);
            int shift = 0;
            if (!isfinite(size)) return QC_SINGULAR;
            if (size >= DBL_MIN && (size < 0x1p-16 || size > 0x1p16)) {
                frexp(size, &shift);
                qc_scale(node->order, ldexp(1, -shift), node->pi);
            }
            node->exponent = known->exponent + shift;
            if (node->exponent > top) top = node->exponent;
        }
    double total = 0;
    for (qc_node *node = nodes; node < nodes + count; node++) {
        ptrdiff_t m = node->order, shift = node->exponent - top;
        if (shift) qc_scale(m, shift < -1100 ? 0 : ldexp(1, (int)shift), node->pi);
        total += node->weight ? qc_dot(m, node->pi, node->weight) : qc_sum(m, node->pi);
    }
    if (!isnormal(total)) return QC_SINGULAR;
    for (qc_node *node = nodes; node < nodes + count; node++)
        qc_scale(node->order, 1 / total, node->pi);
    return QC_OK;
}

QCORE_SHARED int qc_solve_nodes(ptrdiff_t count, qc_node *nodes, ptrdiff_t anchor) {
    ptrdiff_t largest = nodes[0].order, ratios = 0, stuck = -1;
    for (ptrdiff_t i = 1; i < count; i++) {
        ratios += nodes[i].order * nodes[i - 1].order;
        if (nodes[i].order > largest) largest = nodes[i].order;
    }
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, ratios + (3 * largest + 1) * largest);
    if (!work) return QC_NO_MEMORY;
    int status = qc_censor_nodes(count, nodes, anchor, largest, work, &stuck);
    /* The anchor was transient: the closed class touches the node that could not be left. */
    if (stuck >= 0) status = qc_censor_nodes(count, nodes, anchor = stuck, largest, work, &stuck);
    return qc_release(&scratch, status ? status : qc_spread_nodes(count, nodes, anchor));
}

/* Fills in the levels inside a span of 2^depth steps that starts at pi, and the mass of all its
   levels but the last. `halving` holds X and Y for each depth. */
QCORE_SHARED int qc_fill_span(ptrdiff_t m, int depth, const double *halving, double *pi,
                              double *mass, double *spent) {
    ptrdiff_t steps = (ptrdiff_t)1 << depth, size = m * m;
    if (qc_norm(m, pi) == 0 && qc_norm(m, pi + steps * m) == 0) {
        qc_zero(steps * m, pi);
        if (mass) qc_zero(steps, mass);
        return QC_OK;
    }
    /* A span that fits the cache is filled one depth at a time; a longer one is halved. */
    int fits = depth <= 6 || steps * m <= 3072;
    for (int j = depth - 1; j >= (fits ? 0 : depth - 1); j--) {
        ptrdiff_t half = m << j, rows = steps >> (j + 1);
        const double *X = halving + 2 * j * size;
        qc_gemm(rows, m, m, 1, pi, 2 * half, X, m, 0, pi + half, 2 * half);
        qc_gemm(rows, m, m, 1, pi + 2 * half, 2 * half, X + size, m, 1, pi + half, 2 * half);
    }
    if (fits) {
        if (mass) qc_row_sums(steps, m, pi, mass);
        return qc_tick(spent, 4.0 * steps * size);
    }
    int status = qc_fill_span(m, depth - 1, halving, pi, mass, spent);
    if (status) return status;
    return qc_fill_span(m, depth - 1, halving, pi + steps / 2 * m, mass ? mass + steps / 2 : NULL,
                        spent);
}

/* The doubles that qc_reduce_run needs. */
static inline size_t qc_run_work(ptrdiff_t m, int depths, int spans) {
    return (2 * depths + 3 * spans + 10) * m * m + (spans + 7) * m;
}

/* Cuts a run of equal levels into one span for each binary digit of its number of steps, shortest
   first, and writes the nodes at their ends. */
QCORE_SHARED int qc_reduce_run(const qc_level *run, int depths, qc_node *node, double *pi,
                               double *work) {
    ptrdiff_t m = run->order, size = m * m, steps = run->repeat - 1;
    double *halving = qc_take(&work, 2 * depths * size), *join = qc_take(&work, 3 * size + m);
    double *moves = qc_take(&work, 4 * size), *returns = qc_take(&work, 2 * size);
    /* The mass inside a span is pi_lower inside[:m] + pi_upper inside[m:]. */
    double *inside = qc_take(&work, 2 * m), *middle = qc_take(&work, m);
    double *added = qc_take(&work, 2 * m), spent = 0;
    qc_span span = {moves, moves + size, returns, returns + size};
    qc_span doubled = {moves + 2 * size, moves + 3 * size, returns, returns + size};
    qc_copy(size, run->up, span.up);
    qc_copy(size, run->down, span.down);
    qc_zero(2 * size, returns);
    qc_zero(2 * m, inside);

    double *local = qc_take(&work, size), *weight = qc_take(&work, m);
    qc_copy(size, run->local, local);
    for (ptrdiff_t i = 0; i < m; i++) weight[i] = 1;
    *node = (qc_node){m, 0, run->down, local, run->up, weight, NULL, pi};
    for (int j = 0;; j++) {
        if (steps >> j & 1) {
            double *link = qc_take(&work, 2 * size);
            qc_copy(2 * size, span.up, link);
            qc_axpy(size, 1, span.below, local);
            qc_axpy(m, 1, inside, weight);
            node->up = link;
            local = qc_take(&work, size), weight = qc_take(&work, m), pi += m << j;
            for (ptrdiff_t i = 0; i < size; i++) local[i] = run->local[i] + span.above[i];
            for (ptrdiff_t i = 0; i < m; i++) weight[i] = 1 + inside[m + i];
            *++node = (qc_node){m, 0, link + size, local, run->up, weight, NULL, pi};
        }
        if (j == depths) return QC_OK;
        int status = qc_double_span(m, run->local, &span, &doubled, join);
        if (status || (status = qc_tick(&spent, 13.0 * m * size))) return status;
        qc_copy(2 * size, join + size, halving + 2 * j * size);
        for (ptrdiff_t i = 0; i < m; i++) middle[i] = 1 + inside[i] + inside[m + i];
        qc_matvec(2 * m, m, join + size, middle, added);
        qc_axpy(2 * m, 1, added, inside);
        qc_span spare = span;
        span = doubled, doubled = spare;
    }
}

/* Solves the chain with `run` (which may be NULL) reduced, and every other level eliminated. */
QCORE_SHARED int qc_solve_levels(ptrdiff_t count, const qc_level *levels, const qc_level *run,
                                 double *pi, double *mass) {
    int depths = 0, spans = 0, status = QC_OK;
    for (ptrdiff_t steps = run ? run->repeat - 1 : 0; steps; steps >>= 1)
        spans += steps & 1, depths += steps > 1;
    ptrdiff_t total = 0, anchor = 0;
    for (const qc_level *level = levels; level < levels + count; level++)
        total += level == run ? spans + 1 : level->repeat;
    size_t run_work = run ? qc_run_work(run->order, depths, spans) : 0;
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, run_work), spent = 0;
    qc_node *nodes = (qc_node *)malloc(total * sizeof(qc_node)), *node = nodes, *first = NULL;
    if (!work || !nodes) status = QC_NO_MEMORY;

    for (const qc_level *level = levels; level < levels + count && !status; level++) {
        ptrdiff_t m = level->order;
        if (level != run) {
            for (ptrdiff_t i = 0; i < level->repeat; i++, pi += m)
                *node++ = (qc_node){m, 0, level->down, level->local, level->up, NULL, NULL, pi};
        } else if (!(status = qc_reduce_run(run, depths, first = node, pi, work))) {
            node += spans + 1, pi += m * run->repeat;
            /* Rates against the drift may have underflowed, so eliminate along it. */
            if (qc_norm(m * m, node[-2].up) > qc_norm(m * m, node[-1].down)) anchor = total - 1;
        }
    }
    if (!status) status = qc_solve_nodes(total, nodes, anchor);
    for (ptrdiff_t i = 0; i < total && !status; i++) {
        node = nodes + i;
        ptrdiff_t steps = 1;
        if (first && node >= first && node < first + spans) {
            int depth = 0;
            for (; node->pi + steps * node->order < node[1].pi; steps *= 2) depth++;
            status = qc_fill_span(node->order, depth, work, node->pi, mass, &spent);
        } else if (mass) {
            *mass = qc_sum(node->order, node->pi);
        }
        if (mass) mass += steps;
    }
    free(nodes);
    return qc_release(&scratch, status);
}

/* Reduction costs some 17 m^3 for each doubling, elimination 5 m^3 for each level. */
#define QC_SHORTEST_REDUCED_RUN 12

static inline const qc_level *qc_longest_run(ptrdiff_t count, const qc_level *levels) {
    const qc_level *run = levels;
    for (const qc_level *level = levels; level < levels + count; level++)
        if (level->repeat > run->repeat) run = level;
    return run;
}

static inline int qc_dense_method(ptrdiff_t count, const qc_level *levels) {
    ptrdiff_t repeat = qc_longest_run(count, levels)->repeat;
    return repeat < QC_SHORTEST_REDUCED_RUN ? QC_ELIMINATION : QC_CYCLIC;
}

QCORE_SHARED int qc_solve_dense(ptrdiff_t count, const qc_level *levels, int method, double *pi,
                                double *mass) {
    const qc_level *run = qc_longest_run(count, levels);
    if (method == QC_AUTO) method = qc_dense_method(count, levels);
    return qc_solve_levels(count, levels, method == QC_CYCLIC && run->repeat > 1 ? run : NULL, pi,
                           mass);
}

#endif
