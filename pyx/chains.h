/* The entry points for QBDs. chains.pxd documents them. */
#ifndef QCORE_CHAINS_H
#define QCORE_CHAINS_H

#include "fundamental.h"

QCORE_SHARED int qc_solve_finite(ptrdiff_t count, const qc_level *levels, int method, double *pi,
                                 double *mass) {
    size_t mode = qc_flush_subnormals();
    int status = qc_solve_dense(count, levels, method, pi, mass);
    qc_restore_subnormals(mode);
    return status;
}

QCORE_SHARED int qc_fundamental(ptrdiff_t m, const double *down, const double *local,
                                const double *up, qc_iteration *it, double *G, double *R) {
    size_t mode = qc_flush_subnormals();
    int status = qc_fundamental_dense(m, down, local, up, it, G, R);
    qc_restore_subnormals(mode);
    return status;
}

#endif
