/* The entry points for QBDs. chains.pxd documents them. */
#ifndef QCORE_CHAINS_H
#define QCORE_CHAINS_H

#include "qbd/lowrank.h"

QCORE_SHARED int qc_solve_reduced(ptrdiff_t count, const qc_level *levels, void *options,
                                  double *pi, double *mass) {
    return qc_solve_dense(count, levels, QC_AUTO, pi, mass);
}

/* Leaves in `method` the one that ran. No level has `repeat` 0. */
QCORE_SHARED int qc_choose_and_solve(ptrdiff_t count, const qc_level *levels, int *method,
                                     double *pi, double *mass) {
    size_t mode = qc_flush_subnormals();
    int status = QC_FULL_RANK, forced = *method == QC_LOW_RANK;
    if (*method == QC_AUTO || forced)
        status = qc_solve_low_rank(count, levels, forced, qc_solve_reduced, NULL, pi, mass);
    if (status != QC_FULL_RANK || forced) {
        *method = QC_LOW_RANK;
    } else {
        if (*method == QC_AUTO) *method = qc_dense_method(count, levels);
        status = qc_solve_dense(count, levels, *method, pi, mass);
    }
    qc_restore_subnormals(mode);
    return status;
}

QCORE_SHARED int qc_solve_finite(ptrdiff_t count, const qc_level *levels, int method, double *pi,
                                 double *mass) {
    qc_level *present = (qc_level *)malloc(count * sizeof(qc_level));
    if (!present) return QC_NO_MEMORY;
    ptrdiff_t kept = 0;
    for (ptrdiff_t i = 0; i < count; i++)
        if (levels[i].repeat > 0) present[kept++] = levels[i];
    int status = qc_choose_and_solve(kept, present, &method, pi, mass);
    free(present);
    return status;
}

QCORE_SHARED int qc_fundamental(ptrdiff_t m, const double *down, const double *local,
                                const double *up, qc_iteration *it, double *G, double *R) {
    size_t mode = qc_flush_subnormals();
    int status = QC_FULL_RANK;
    if (it->method == QC_AUTO || it->method == QC_LOW_RANK)
        status = qc_fundamental_low_rank(m, down, local, up, it, G, R);
    it->used = QC_LOW_RANK;
    if (status == QC_FULL_RANK && it->method != QC_LOW_RANK) {
        it->used = it->method == QC_AUTO ? QC_CYCLIC : it->method;
        status = qc_fundamental_dense(m, down, local, up, it, G, R);
    }
    qc_restore_subnormals(mode);
    return status;
}

#endif
