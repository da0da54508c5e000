/* From a stream's time-scale profile to a small matrix-exponential process that has it.

   The process has one state for its mean rate and one for each mode:

       D0 + D1 = [0 0; 0 A],   D1 = rate I + [0 c; b N],
       c2(s) = c (sI - A)^-1 b,   c3(s, t) = c (sI - A)^-1 N (tI - A)^-1 b.

   A and b come from a frequency-weighted balanced truncation of c2; c and N then follow by least
   squares. There is no search, and so no local minimum, and each step is continuous in the
   profile. Unlike a small MAP, the process can be more regular on long time scales than on short
   ones, as the traffic behind a busy server often is.

   Numbers in brackets are the equations of docs/multiscale.md; the form above is (13). */
#ifndef QCORE_REALISATION_H
#define QCORE_REALISATION_H

#include "linalg/spectral.h"
#include "multiscale/constants.h"
#include "multiscale/interpolation.h"

#define QC_POINTS QC_SPECTRAL_ORDER
#define QC_MODES 8

typedef struct {
    int count;
    double rate;
    double tol;    /* searches and sweeps go on until their steps are small beside this */
    double bursts; /* from 0 to 1, how far the stream has bursts that are instants to the queue */
    double lowest; /* the place of the lowest frequency that counts in full */
    double frequency[QC_POINTS], importance[QC_POINTS];
    double presence[QC_POINTS]; /* from 0 outside the window's edges to 1 well within them */
    double c2[QC_POINTS], c3[QC_POINTS * QC_POINTS];
} qc_target;

typedef struct {
    int modes;
    double rate, A[QC_MODES * QC_MODES], b[QC_MODES], c[QC_MODES], N[QC_MODES * QC_MODES];
    /* The N that the ridge of (18) draws towards, and what c3 has beyond it. */
    double prior[QC_MODES * QC_MODES], surplus[QC_POINTS * QC_POINTS];
    /* By frequency: (sI - A)^-1, and c and b times it. */
    double inverses[QC_POINTS * QC_MODES * QC_MODES];
    double left[QC_POINTS * QC_MODES], right[QC_POINTS * QC_MODES];
    /* The least-squares weights of c2 and c3, and the ridge inverses of `left` and `right` for c3. */
    double second_weight[QC_POINTS], weight[QC_POINTS], taper[QC_MODES];
    double from_left[QC_MODES * QC_POINTS], from_right[QC_MODES * QC_POINTS];
} qc_modes;

QCORE_INLINE double qc_dispersion(const qc_target *t, int i) {
    const double index = 1 + 2 * t->c2[i] / t->rate;
    return index > QC_LEAST_DISPERSION ? index : QC_LEAST_DISPERSION;
}

/* (sI - A)^-1 at each frequency */
static int qc_responses(const qc_modes *m, int count, const double *frequency, double *inverses) {
    const int k = m->modes;
    for (int i = 0; i < count; i++) {
        double *inverse = inverses + i * k * k;
        for (int j = 0; j < k * k; j++) inverse[j] = -m->A[j];
        for (int j = 0; j < k; j++) inverse[j * k + j] += frequency[i];
        if (qc_invert(k, inverse)) return QC_SINGULAR;
    }
    return QC_OK;
}

/* Writes c2 as the sum of residue[k] sqrt(s[k]) / (s + s[k]), to a small error relative to the
   dispersion (14). Corrections leave a profile slightly rough, and exact interpolation would read
   modes into that. A point that is leaving the window gets a slack, which frees it from its pole. */
static int qc_expand(const qc_target *t, const double *cauchy, const double *root, double *residue) {
    enum { SQUARE = QC_POINTS * QC_POINTS };
    const int n = t->count;
    double system[SQUARE], flipped[SQUARE], gram[SQUARE], scale[QC_POINTS], given[QC_POINTS];
    int pivots[QC_POINTS];
    for (int i = 0; i < n; i++) {
        const double index = fmax(qc_dispersion(t, i), 1);
        scale[i] = index * root[i], given[i] = t->c2[i] / index;
    }
    if (n < 1) return QC_SINGULAR;
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++)
            flipped[k * n + i] = system[i * n + k] =
                t->presence[k] * cauchy[i * n + k] * scale[k] / scale[i] +
                (i == k) * QC_EDGE_SLACK * (1 - t->presence[k]);
    qc_multiply(n, n, n, flipped, system, gram);
    for (int i = 0; i < n; i++) gram[i * n + i] += QC_EXPANSION_RIDGE * t->presence[i];
    qc_matvec(n, n, flipped, given, residue);
    if (qc_lu_factor(n, gram, pivots)) return QC_SINGULAR;
    qc_lu_solve(n, gram, pivots, residue);
    for (int i = 0; i < n; i++) residue[i] *= scale[i] * t->presence[i];
    return QC_OK;
}

/* Sets A, b and c, and each mode's strength and its taper (14 to 16).

   c2 is first written as a sum of a[k] / (s + s[k]), a stable system with a state for each
   frequency. Its weighted responses are reduced to their principal components in the inner product
   of the output's energy. A projection that is orthogonal in that product stays stable. */
static int qc_find_modes(const qc_target *t, const double *weight, int most, double fading,
                         qc_modes *m, double *strength) {
    enum { SQUARE = QC_POINTS * QC_POINTS, ROWS = QC_MODES * QC_POINTS };
    const int n = t->count;
    const double *s = t->frequency;
    double residue[QC_POINTS], values[QC_POINTS], root[QC_POINTS];
    double cauchy[SQUARE], responses[SQUARE], energy[SQUARE], gram[SQUARE], V[SQUARE];
    double basis[ROWS], dual[ROWS], speed[QC_MODES];
    /* Symmetric scaling by sqrt(s) keeps the Cauchy matrix 1 / (s[i] + s[j]) well conditioned. */
    for (int i = 0; i < n; i++) root[i] = sqrt(s[i]);
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++) cauchy[i * n + k] = root[i] * root[k] / (s[i] + s[k]);
    if (qc_expand(t, cauchy, root, residue)) return QC_SINGULAR;
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++)
            responses[i * n + k] = weight[i] * cauchy[i * n + k] * residue[k] / root[k];
    /* (15): X W X', with X the `responses` and W the Cauchy matrix */
    qc_multiply(n, n, n, responses, cauchy, energy);
    qc_transpose(n, n, responses, V);
    qc_multiply(n, n, n, energy, V, gram);
    if (qc_symmetric_eigen(n, gram, 1e-5 * QC_WEAKEST_MODE * QC_WEAKEST_MODE, values, V))
        return QC_NOT_CONVERGED;
    int k = 0;
    double threshold = QC_WEAKEST_MODE;
    for (;; k++) {
        int best = 0;
        for (int i = 1; i < n; i++)
            if (values[i] > values[best]) best = i;
        const double size = sqrt(fmax(values[best], 0)), *vector = V + best * n;
        if (!k && fading && size > threshold) threshold *= pow(size / threshold, fading);
        if (!(size > threshold)) break;
        if (k == most) {
            threshold = size;
            break;
        }
        strength[k] = size, values[best] = 0, speed[k] = 0;
        qc_vecmat(n, n, vector, responses, basis + k * n);
        qc_vecmat(n, n, vector, energy, dual + k * n);
        for (int i = 0; i < n; i++) speed[k] += vector[i] * vector[i] * s[i];
    }
    /* (16) */
    m->modes = k, m->rate = t->rate;
    for (int a = 0; a < k; a++)
        m->taper[a] = fmax(qc_ramp((strength[a] / threshold - 1) / QC_TAPER), 1e-6);
    const double lowest = s[0] * pow(s[1] / s[0], t->lowest);
    for (int a = 0; a < k; a++) {
        const double scale = m->taper[a] / strength[a];
        m->c[a] = scale * qc_dot(n, basis + a * n, root);
        m->b[a] = scale * qc_dot(n, dual + a * n, residue);
        for (int i = 0; i < n; i++) dual[a * n + i] *= s[i] / strength[a];
        for (int b = 0; b < k; b++)
            m->A[a * k + b] = -qc_dot(n, dual + a * n, basis + b * n) / strength[b] *
                              (a == b ? 1 : m->taper[a] * m->taper[b]);
        /* A tapered mode may not linger, and none may outlast the window by much. */
        m->A[a * k + a] -=
            QC_TAPER_DAMPING * (1 - m->taper[a]) * speed[a] + QC_WINDOW_DAMPING * lowest;
    }
    return QC_OK;
}

/* Rescales the modes so that each weighs the same in `left` as in `right` (18). */
static void qc_balance(int n, const double *weight, qc_modes *m) {
    const int k = m->modes;
    double scale[QC_MODES];
    for (int a = 0; a < k; a++) {
        double left = 1e-300, right = 1e-300;
        for (int i = 0; i < n; i++) {
            left += weight[i] * m->left[i * k + a] * weight[i] * m->left[i * k + a];
            right += weight[i] * m->right[i * k + a] * weight[i] * m->right[i * k + a];
        }
        scale[a] = sqrt(sqrt(left) / sqrt(right));
        m->b[a] *= scale[a], m->c[a] /= scale[a];
        for (int i = 0; i < n; i++) m->right[i * k + a] *= scale[a], m->left[i * k + a] /= scale[a];
    }
    for (int a = 0; a < k; a++)
        for (int b = 0; b < k; b++) {
            const double ratio = scale[a] / scale[b];
            m->A[a * k + b] *= ratio;
            for (int i = 0; i < n; i++) m->inverses[(i * k + a) * k + b] *= ratio;
        }
}

/* solution (k x n) = (B' B + ridge)^-1 B' for B (n x k) = weight * rows, times the weights again.
   Each ridge is `absolute` plus `relative` times its diagonal entry. */
static int qc_ridge_inverse(int n, int k, const double *rows, const double *weight, double absolute,
                            const double *relative, double *solution) {
    double weighted[QC_MODES * QC_POINTS], gram[QC_MODES * QC_MODES];
    for (int i = 0; i < n; i++)
        for (int a = 0; a < k; a++) weighted[a * n + i] = weight[i] * weight[i] * rows[i * k + a];
    qc_multiply(k, k, n, weighted, rows, gram);
    for (int a = 0; a < k; a++)
        gram[a * k + a] += absolute + (relative ? relative[a] * gram[a * k + a] : 0);
    if (qc_invert(k, gram)) return QC_SINGULAR;
    qc_multiply(k, n, k, gram, weighted, solution);
    return QC_OK;
}

/* The N with which left N right is nearest to c3 (18). */
static void qc_project_third(int n, const qc_modes *m, const double *c3, double *N) {
    const int k = m->modes;
    double half[QC_MODES * QC_POINTS];
    qc_multiply(k, n, n, m->from_left, c3, half);
    for (int a = 0; a < k; a++) qc_matvec(k, n, m->from_right, half + a * n, N + a * k);
}

/* Fits A, b and c, with at most `most` modes (14 to 17). */
static int qc_fit_modes(const qc_target *t, int most, double fading, qc_modes *m) {
    const int n = t->count;
    double *weight = m->weight, miss[QC_POINTS];
    double strength[QC_MODES], *taper = m->taper, ridge[QC_MODES];
    double half[QC_MODES * QC_POINTS];
    double *inverses = m->inverses, *left = m->left, *right = m->right;
    double *second_weight = m->second_weight;
    for (int i = 0; i < n; i++) {
        second_weight[i] = t->importance[i] / (t->rate * qc_dispersion(t, i));
        weight[i] = sqrt(t->frequency[i] * second_weight[i]);
    }
    int status = qc_find_modes(t, second_weight, most, fading, m, strength);
    const int k = m->modes;
    if (status || !k) return status;
    if ((status = qc_responses(m, n, t->frequency, inverses))) return status;
    /* (17) */
    qc_matvec(n * k, k, inverses, m->b, right);
    for (int i = 0; i < n; i++) miss[i] = t->c2[i] - qc_dot(k, m->c, right + i * k);
    for (int a = 0; a < k; a++)
        ridge[a] = QC_COMMON_RIDGE + QC_SECOND_RIDGE / (strength[a] * taper[a] * taper[a]) +
                   QC_TAPER_RIDGE * (1 - taper[a]) / taper[a];
    if (qc_ridge_inverse(n, k, right, second_weight, 1e-300, ridge, half)) return QC_SINGULAR;
    for (int a = 0; a < k; a++) m->c[a] += qc_dot(n, half + a * n, miss);
    for (int i = 0; i < n; i++) qc_vecmat(k, k, m->c, inverses + i * k * k, left + i * k);
    qc_balance(n, weight, m);
    return QC_OK;
}

/* D0 and D1, with N shrunk towards that of the renewal process with the same c2 (13, 20). */
static void qc_matrices(const qc_modes *m, double shrinkage, double *D0, double *D1) {
    const int k = m->modes, order = k + 1;
    D1[0] = m->rate;
    for (int a = 0; a < k; a++) {
        D1[a + 1] = m->c[a], D1[(a + 1) * order] = m->b[a];
        for (int b = 0; b < k; b++)
            D1[(a + 1) * order + b + 1] = (1 - shrinkage) * (m->N[a * k + b] + (a == b) * m->rate) +
                                          shrinkage * m->b[a] * m->c[b] / m->rate;
    }
    for (int i = 0; i < order * order; i++) D0[i] = -D1[i];
    for (int a = 0; a < k; a++)
        for (int b = 0; b < k; b++) D0[(a + 1) * order + b + 1] += m->A[a * k + b];
}

/* Takes N over from D1, in which shrinkage may have changed it. */
static void qc_read_third(qc_modes *m, const double *D1) {
    const int k = m->modes;
    for (int a = 0; a < k; a++)
        for (int b = 0; b < k; b++)
            m->N[a * k + b] = D1[(a + 1) * (k + 1) + b + 1] - (a == b) * m->rate;
}

/* Whether E[z^N(t)] decays with t, at least at `margin` times a Poisson process's rate, if the modes
   decay at `pace` times their own (19). */
static int qc_pgf_decays(const qc_modes *m, double z, double shrinkage, double margin, double pace) {
    enum { MOST = (QC_MODES + 1) * (QC_MODES + 1) };
    const int k = m->modes, order = k + 1;
    double D0[MOST], D1[MOST];
    qc_matrices(m, shrinkage, D0, D1);
    qc_axpy(order * order, z, D1, D0);
    for (int a = 0; a < k; a++) qc_axpy(k, pace - 1, m->A + a * k, D0 + (a + 1) * order + 1);
    for (int j = 0; j < order; j++) D0[j * order + j] += margin * (1 - z) * m->rate;
    return qc_is_stable(order, D0);
}

/* The prior of (18): the multiple of b c that is nearest to c3. It is the main part of N in a
   bursty renewal process, also when that is thinned or is merged with a Poisson process. */
static void qc_fit_prior(const qc_target *t, qc_modes *m) {
    const int n = t->count, k = m->modes;
    double c2[QC_POINTS], weighted[QC_POINTS], row[QC_POINTS];
    for (int i = 0; i < n; i++) {
        c2[i] = qc_dot(k, m->c, m->right + i * k);
        weighted[i] = c2[i] * m->weight[i] * m->weight[i] /
                      (qc_dispersion(t, i) * (t->rate + t->frequency[i]));
    }
    qc_matvec(n, n, t->c3, weighted, row);
    const double norm = qc_dot(n, weighted, c2) / t->rate;
    const double multiple =
        qc_dot(n, weighted, row) / t->rate / t->rate / (norm * norm + QC_PRIOR_RIDGE);
    for (int a = 0; a < k; a++)
        for (int b = 0; b < k; b++) m->prior[a * k + b] = multiple * m->b[a] * m->c[b];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            m->surplus[i * n + j] = t->c3[i * n + j] - multiple * c2[i] * c2[j];
}

static int qc_fit_third(const qc_target *t, double ridge, qc_modes *m) {
    if (qc_ridge_inverse(t->count, m->modes, m->left, m->weight, ridge, NULL, m->from_left) ||
        qc_ridge_inverse(t->count, m->modes, m->right, m->weight, ridge, NULL, m->from_right))
        return 0;
    qc_project_third(t->count, m, m->surplus, m->N);
    qc_axpy(m->modes * m->modes, 1, m->prior, m->N);
    return 1;
}

/* The weighted part of c3 that the modes cannot hold, without dimension (18). */
static double qc_third_residual(const qc_target *t, const qc_modes *m) {
    const int n = t->count, k = m->modes;
    double scale[QC_POINTS], row[QC_MODES], squares = 0;
    for (int i = 0; i < n; i++)
        scale[i] = m->weight[i] / sqrt(qc_dispersion(t, i) * (t->rate + t->frequency[i]));
    for (int i = 0; i < n; i++) {
        qc_vecmat(k, k, m->left + i * k, m->N, row);
        for (int j = 0; j < n; j++) {
            double miss = t->c3[i * n + j];
            for (int a = 0; a < k; a++) miss -= row[a] * m->right[j * k + a];
            miss *= scale[i] * scale[j];
            squares += miss * miss;
        }
    }
    return sqrt(squares);
}

/* From 0 to 1, how far the demands of (19) must be eased at this tilt. */
static double qc_shortfall(const qc_modes *m, double z, double margin, double tol) {
    if (qc_pgf_decays(m, z, 0, margin, QC_LEAST_PACE)) return 0;
    if (!qc_pgf_decays(m, z, 0, 0, QC_MOST_PACE)) return 1;
    double low = 0, high = 1;
    while (high - low > fmax(QC_BISECTION_TOL * tol * tol, 1e-12)) {
        const double middle = (low + high) / 2;
        const double pace = QC_LEAST_PACE + middle * (QC_MOST_PACE - QC_LEAST_PACE);
        *(qc_pgf_decays(m, z, 0, (1 - middle) * margin, pace) ? &high : &low) = middle;
    }
    return high;
}

/* Sets N. In chasing what c3 has beyond the modes, a weak one can take a wild rate, which spoils
   the orders above the third. So the ridge grows with that residual, and further as the process
   nears instability (18, 19). Returns the shrinkage that is still needed (20), or -1 if none will
   do. A renewal process is always stable, unless its spectrum dips below zero.

   Each remedy follows from the shortfall. A search for the least one that cures it would jump
   wherever a little of it makes things worse. */
static double qc_stabilise_fit(const qc_target *t, qc_modes *m) {
    double burstiest = 1;
    for (int i = 0; i < t->count; i++)
        burstiest = fmax(burstiest, t->presence[i] * qc_dispersion(t, i));
    const double margin = QC_DECAY_MARGIN / burstiest;
    if (!m->modes) return 0;
    qc_fit_prior(t, m);
    if (!qc_fit_third(t, QC_THIRD_RIDGE, m)) return -1;
    const double ridge =
        fmin(QC_THIRD_RIDGE + QC_RIDGE_PER_RESIDUAL * qc_third_residual(t, m), QC_MOST_THIRD_RIDGE);
    if (!qc_fit_third(t, ridge, m)) return -1;
    const double stiffening = qc_ramp(qc_shortfall(m, QC_FAR_TILT, margin, t->tol));
    if (stiffening && !qc_fit_third(t, ridge * pow(QC_MOST_STIFFENING, stiffening), m)) return -1;
    const double shrinkage = qc_ramp(qc_shortfall(m, QC_NEAR_TILT, margin, t->tol));
    return shrinkage < 1 || qc_pgf_decays(m, QC_NEAR_TILT, 1, 0, 1) ? shrinkage : -1;
}

/* Replaces the target's c2 and c3 by those of the process, and returns how far they were apart:
   the weighted root mean square of the relative errors in the dispersion and its third-order twin
   (21). */
static double qc_replace_by_fit(qc_target *t, const qc_modes *m) {
    const int n = t->count, k = m->modes;
    const double *left = m->left, *right = m->right, *N = m->N;
    double row[QC_MODES], squares = 0, total = 0;
    for (int i = 0; i < n; i++) {
        const double index = fmax(qc_dispersion(t, i), 1), wanted = t->c3[i * n + i];
        const double c2 = k ? qc_dot(k, m->c, right + i * k) : 0;
        if (k) qc_vecmat(k, k, left + i * k, N, row);
        for (int j = 0; j < n; j++) {
            double sum = 0;
            for (int a = 0; a < k; a++) sum += row[a] * right[j * k + a];
            t->c3[i * n + j] = sum;
        }
        const double second = 2 * (c2 - t->c2[i]) / (t->rate * index);
        const double third = (t->c3[i * n + i] - wanted) / (t->rate * index * index);
        const double weight = t->importance[i] * t->importance[i];
        squares += weight * (second * second + third * third), total += weight;
        t->c2[i] = c2;
    }
    return sqrt(squares / total);
}

#endif
