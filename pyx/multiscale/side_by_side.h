/* A law of three states whose matrix is full, as that of a constant is, in a form that costs half.

   Three exponential phases of chosen rates mu lie side by side. A job starts in phase k with the
   weight alpha_k, and from there it ends at the rate t_k, or starts afresh at the rate mu_k - t_k.
   Let the law have the transform n(s) / d(s), and h = (d - n) / s. Partial fractions give

       alpha_k = h(-mu_k) / prod (mu_j - mu_k) over j != k,     t_k = mu_k + d(-mu_k) / h(-mu_k).

   Fresh starts have rank one, so one_server.h treats them as it does the jobs that return. */
#ifndef QCORE_SIDE_BY_SIDE_H
#define QCORE_SIDE_BY_SIDE_H

#include "multiscale/constants.h"
#include "multiscale/resolvent.h"

typedef struct {
    double silent[2][3][3], finish[2][3], restart[3], afresh[3];
} qc_side_by_side;

/* Gives a single server that form, held in `to`, unless it is stiff or its weights would cancel. */
static void qc_lay_side_by_side(qc_queue *q, qc_side_by_side *to) {
    const double *given = q->silent + 9, unit = -(given[0] + given[4] + given[8]) / 3;
    double S[3][3], sums[3] = {0}, minors = 0, determinant = 0, first = 0, second = 0;
    for (int x = 0; x < 3; x++)
        for (int y = 0; y < 3; y++) sums[x] += S[x][y] = given[3 * x + y] / unit;
    for (int x = 0; x < 3; x++) {
        const int y = (x + 1) % 3, z = (x + 2) % 3;
        minors += S[y][y] * S[z][z] - S[y][z] * S[z][y];
        determinant += S[0][x] * (S[1][y] * S[2][z] - S[1][z] * S[2][y]);
        first += q->restart[x] * sums[x];
        second += q->restart[x] * (S[x][0] * sums[0] + S[x][1] * sums[1] + S[x][2] * sums[2]);
    }
    if (!(-determinant > QC_SIDE_LEAST_PRODUCT)) return;
    memset(to, 0, sizeof *to);
    double spread = 0;
    for (int k = 0; k < 3; k++) {
        const double *rates = QC_SIDE_RATES, mu = rates[k];
        const double d = ((3 - mu) * mu - minors) * mu - determinant;
        const double h = (mu - 3 - first) * mu + second + 3 * first + minors;
        to->restart[k] = h / ((rates[(k + 1) % 3] - mu) * (rates[(k + 2) % 3] - mu));
        to->silent[1][k][k] = -unit * mu, to->afresh[k] = -unit * d / h;
        to->finish[1][k] = unit * mu - to->afresh[k];
        spread += fabs(to->restart[k]) + fabs(d / h);
    }
    if (!(unit > 0 && spread < QC_SIDE_SPREAD)) return;
    q->silent = to->silent[0][0], q->finish = to->finish[0];
    q->restart = to->restart, q->afresh = to->afresh;
}

#endif
