/* Gauss-Seidel sweeps, with relaxation, over the band of a finite QBD. */
#ifndef QCORE_RELAXATION_H
#define QCORE_RELAXATION_H

#include "qbd/chains.h"

typedef struct {
    double relaxation, tol;
    int max_iter, iterations;
} qc_sweeps;

/* inflow = the flow into a level from its two neighbours; `copy` counts within a run. */
QCORE_INLINE void qc_inflow(const qc_level *level, ptrdiff_t copy, int first, int last,
                            const double *pi, double *inflow) {
    ptrdiff_t m = level->order;
    const qc_level *lower = copy || first ? level : level - 1;
    const qc_level *upper = copy + 1 < level->repeat || last ? level : level + 1;
    if (first) qc_zero(m, inflow);
    else qc_vecmat(lower->order, m, pi - lower->order, lower->up, inflow);
    if (!last) qc_add_product(1, m, upper->order, pi + m, upper->down, inflow);
}

/* One sweep; returns the sum of the changes. For each entry of `levels`, `tables` holds the local
   block's transpose with a zero diagonal, and then each state's mean holding time. */
QCORE_SHARED QCORE_CLONES double qc_sweep_levels(ptrdiff_t count, const qc_level *levels,
                                                 const double *tables, double relaxation,
                                                 double *inflow, double *pi) {
    double change = 0;
    for (ptrdiff_t n = 0; n < count; n++) {
        ptrdiff_t m = levels[n].order;
        for (ptrdiff_t copy = 0; copy < levels[n].repeat; copy++, pi += m) {
            qc_inflow(levels + n, copy, n == 0, n == count - 1, pi, inflow);
            for (ptrdiff_t j = 0; j < m; j++) {
                double balanced = (inflow[j] + qc_dot(m, tables + j * m, pi)) * tables[m * m + j];
                double step = relaxation * (balanced - pi[j]);
                pi[j] += step, change += fabs(step);
            }
        }
        tables += (m + 1) * m;
    }
    return change;
}

QCORE_SHARED int qc_tabulate_levels(ptrdiff_t count, const qc_level *levels, double *tables) {
    for (ptrdiff_t n = 0; n < count; n++) {
        const qc_level *level = levels + n;
        ptrdiff_t m = level->order;
        ptrdiff_t lower = n ? level[-1].order : 0, upper = n + 1 < count ? level[1].order : 0;
        qc_transpose(m, m, level->local, tables);
        for (ptrdiff_t i = 0; i < m; i++) {
            const double *row = level->local + i * m;
            double rate = qc_sum(i, row) + qc_sum(m - i - 1, row + i + 1);
            if (lower) rate += qc_sum(lower, level->down + i * lower);
            if (upper) rate += qc_sum(upper, level->up + i * upper);
            if (!(rate > 0)) return QC_SINGULAR;
            tables[i * m + i] = 0, tables[m * m + i] = 1 / rate;
        }
        tables += (m + 1) * m;
    }
    return QC_OK;
}

/* The rate of convergence is measured over this many sweeps. */
#define QC_WINDOW 16

QCORE_SHARED int qc_gauss_seidel(ptrdiff_t count, const qc_level *levels, void *options, double *pi,
                                 double *mass) {
    qc_sweeps *sweeps = (qc_sweeps *)options;
    ptrdiff_t states = 0, stored = 0, largest = 0;
    for (const qc_level *level = levels; level < levels + count; level++) {
        states += level->repeat * level->order, stored += (level->order + 1) * level->order;
        if (level->order > largest) largest = level->order;
    }
    qc_scratch scratch;
    double *tables = qc_reserve(&scratch, stored + largest), spent = 0, earlier = 0;
    if (!tables) return QC_NO_MEMORY;
    if (qc_tabulate_levels(count, levels, tables)) return qc_release(&scratch, QC_SINGULAR);
    for (ptrdiff_t i = 0; i < states; i++) pi[i] = 1.0 / states;
    int status = QC_NOT_CONVERGED;
    for (sweeps->iterations = 0; status && sweeps->iterations < sweeps->max_iter;) {
        double change =
            qc_sweep_levels(count, levels, tables, sweeps->relaxation, tables + stored, pi);
        double total = qc_sum(states, pi);
        if (!isnormal(total)) break;
        qc_scale(states, 1 / total, pi);
        if (change <= DBL_EPSILON) status = QC_OK;
        if (++sweeps->iterations % QC_WINDOW == 0) {
            /* The error left is the sum of all changes to come, a geometric series. */
            if (change < earlier && change <= sweeps->tol * log(earlier / change) / QC_WINDOW)
                status = QC_OK;
            earlier = change;
        }
        if (qc_tick(&spent, (6.0 * largest + 100) * states)) status = QC_INTERRUPTED;
        if (status == QC_INTERRUPTED) break;
    }
    for (ptrdiff_t i = 0; i < states; i++) pi[i] = pi[i] < 0 ? 0 : pi[i];
    for (const qc_level *level = levels; level < levels + count; level++)
        qc_row_sums(level->repeat, level->order, qc_take(&pi, level->repeat * level->order),
                    qc_take(&mass, level->repeat));
    return qc_release(&scratch, status);
}

/* On the chain itself, or on the one embedded at its steps up and down. */
QCORE_SHARED int qc_relax(ptrdiff_t count, const qc_level *levels, int embedded, qc_sweeps *sweeps,
                          double *pi, double *mass) {
    size_t mode = qc_flush_subnormals();
    int status = embedded ? qc_solve_low_rank(count, levels, 1, qc_gauss_seidel, sweeps, pi, mass)
                          : qc_gauss_seidel(count, levels, sweeps, pi, mass);
    qc_restore_subnormals(mode);
    return status;
}

/* The sum of |pi Q| over the total flow, for blocks whose rows sum to `row_sum`. */
QCORE_SHARED int qc_imbalance(ptrdiff_t count, const qc_level *levels, double row_sum,
                              const double *pi, double *inflow, double *result) {
    size_t mode = qc_flush_subnormals();
    double excess = 0, flow = 0, spent = 0;
    int status = QC_OK;
    for (ptrdiff_t n = 0; n < count; n++) {
        ptrdiff_t m = levels[n].order;
        for (ptrdiff_t copy = 0; copy < levels[n].repeat && !status; copy++, pi += m) {
            qc_inflow(levels + n, copy, n == 0, n == count - 1, pi, inflow);
            qc_add_product(1, m, m, pi, levels[n].local, inflow);
            qc_axpy(m, -row_sum, pi, inflow);
            excess += qc_norm(m, inflow);
            for (ptrdiff_t j = 0; j < m; j++)
                flow += fabs(pi[j]) * (fabs(levels[n].local[j * m + j]) + row_sum);
            status = qc_tick(&spent, 6.0 * m * m + 100);
        }
    }
    *result = flow > 0 ? excess / flow : excess;
    qc_restore_subnormals(mode);
    return status;
}

#endif
