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
/* That of the window at the default effort, for which some loops are compiled apart. */
#define QC_USUAL_WIDTH 12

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

/* What depends on the frequency is kept in rows of `width`, padded with zeros. A matrix has such a
   row for each mode. */
typedef struct {
    int modes, width;
    double rate, A[QC_MODES * QC_MODES], b[QC_MODES], c[QC_MODES], N[QC_MODES * QC_MODES];
    double left[QC_MODES * QC_POINTS], right[QC_MODES * QC_POINTS]; /* c and b times (sI - A)^-1 */
    /* The squared least-squares weights of c2, and those of c3 in Omega and Psi of (18). */
    double second_weight[QC_POINTS], weight[QC_POINTS], scale[QC_POINTS], taper[QC_MODES];
    /* The Gram matrices of `left` and `right` for c3, and their ridge (18). */
    double left_gram[QC_MODES * QC_MODES], right_gram[QC_MODES * QC_MODES], ridge;
} qc_modes;

QCORE_INLINE double qc_dispersion(const qc_target *t, int i) {
    return qc_max(1 + 2 * t->c2[i] / t->rate, QC_LEAST_DISPERSION);
}

/* Clears the last group of lanes in a row that is about to be filled. */
QCORE_INLINE void qc_pad(int width, double *row) { QC_AT(row + width - QC_LANES) = SPREAD(0.0); }

/* C = A B, for rows of B and C that are `width` long. */
QCORE_INLINE void qc_multiply_rows(int rows, int terms, int width, const double *A, int stride,
                                   const double *B, double *C) {
    qc_gemm_loops(rows, width, terms, 1, A, stride, B, width, 0, C, width);
}

/* (sI - A)^-1 for each group of frequencies. A + A' is negative definite up to the modes' scales,
   so they need no pivoting. */
QCORE_INLINE void qc_responses(const qc_target *t, const qc_modes *m, lanes *inverses) {
    const int k = m->modes;
    for (int at = 0; at < m->width; at += QC_LANES, inverses += k * k) {
        lanes frequency;
        for (int lane = 0; lane < QC_LANES; lane++)
            LANE(frequency, lane) = t->frequency[at + lane < t->count ? at + lane : 0];
        QC_SHORT(j, k * k) inverses[j] = SPREAD(-m->A[j]);
        QC_SHORT(j, k) inverses[j * k + j] += frequency;
        lanes_invert(k, inverses);
    }
}

/* rows = (sI - A)^-1 x, or with `left` x (sI - A)^-1, from the `inverses` of qc_responses */
QCORE_INLINE void qc_respond(int count, const qc_modes *m, const lanes *inverses, const int left,
                             const double *x, double *rows) {
    const int k = m->modes;
    for (int at = 0; at < m->width; at += QC_LANES, inverses += k * k)
        QC_SHORT(a, k) {
            lanes sum = SPREAD(0.0);
            QC_SHORT(b, k) sum += x[b] * inverses[left ? b * k + a : a * k + b];
            QC_AT(rows + a * m->width + at) = sum * (1.0 - QC_AT(qc_ones_from(count) + at));
        }
}

/* Writes c2 as the sum of residue[k] sqrt(s[k]) / (s + s[k]), to a small error relative to the
   dispersion (14). Corrections leave a profile slightly rough, and exact interpolation would read
   modes into that. A point that is leaving the window gets a slack, which frees it from its
   pole. */
QCORE_INLINE int qc_expand(const qc_target *t, int width, const double *cauchy, const double *root,
                           double *residue) {
    enum { SQUARE = QC_POINTS * QC_POINTS };
    const int n = t->count;
    double system[SQUARE], flipped[SQUARE], gram[SQUARE];
    double column[QC_POINTS], row[QC_POINTS], given[QC_POINTS];
    qc_pad(width, column), qc_pad(width, row), qc_pad(width, residue);
    for (int i = 0; i < n; i++) {
        const double index = qc_max(qc_dispersion(t, i), 1);
        column[i] = t->presence[i] * index * root[i], row[i] = 1 / (index * root[i]);
        given[i] = t->c2[i] * root[i] * row[i];
    }
    for (int i = 0; i < n; i++)
        QC_ACROSS(k, width) {
            const lanes entries = QC_AT(cauchy + i * width + k);
            QC_AT(system + i * width + k) = row[i] * entries * QC_AT(column + k);
            QC_AT(flipped + i * width + k) = column[i] * entries * QC_AT(row + k);
        }
    QC_SHORT(i, n) {
        flipped[i * width + i] = system[i * width + i] += QC_EDGE_SLACK * (1 - t->presence[i]);
        system[i * width + n] = given[i];
    }
    qc_zero((width - n) * width, flipped + n * width);
    qc_multiply_rows(width, n, width, flipped, width, system, gram);
    QC_SHORT(i, n) gram[i * width + i] += QC_EXPANSION_RIDGE * t->presence[i];
    if (qc_solve_definite(n, width, gram, residue)) return QC_SINGULAR;
    QC_SHORT(i, n) residue[i] *= column[i];
    return QC_OK;
}

/* qc_find_modes, for rows of this `width` */
QCORE_INLINE int qc_truncate(const int width, const qc_target *t, const double *weights, int most,
                             double fading, qc_modes *m, double *strength) {
    enum { SQUARE = QC_POINTS * QC_POINTS, ROWS = QC_MODES * QC_POINTS };
    const int n = t->count;
    double s[QC_POINTS], weight[QC_POINTS], root[QC_POINTS], residue[QC_POINTS], values[QC_POINTS];
    double cauchy[SQUARE], responses[SQUARE], energy[SQUARE], gram[SQUARE], V[SQUARE];
    double basis[ROWS], dual[ROWS], speed[QC_MODES], scaled[QC_POINTS];
    if (n < 1) return QC_SINGULAR;
    qc_pad(width, s), qc_pad(width, weight), qc_pad(width, root), qc_pad(width, scaled);
    /* Symmetric scaling by sqrt(s) keeps the Cauchy matrix 1 / (s[i] + s[j]) well conditioned. */
    for (int i = 0; i < n; i++)
        s[i] = t->frequency[i], weight[i] = weights[i], root[i] = sqrt(s[i]);
    for (int i = 0; i < n; i++)
        QC_ACROSS(k, width)
            QC_AT(cauchy + i * width + k) = root[i] * QC_AT(root + k) / (s[i] + QC_AT(s + k));
    if (qc_expand(t, width, cauchy, root, residue)) return QC_SINGULAR;
    for (int i = 0; i < n; i++) scaled[i] = residue[i] / root[i];
    for (int i = 0; i < n; i++)
        QC_ACROSS(k, width) {
            const lanes entries = QC_AT(cauchy + i * width + k);
            QC_AT(responses + i * width + k) = weight[i] * entries * QC_AT(scaled + k);
            QC_AT(V + i * width + k) = scaled[i] * entries * QC_AT(weight + k);
        }
    /* (15): X W X', with X the `responses`, X' in V, and W the Cauchy matrix */
    qc_zero((width - n) * width, responses + n * width);
    qc_multiply_rows(width, n, width, responses, width, cauchy, energy);
    qc_multiply_rows(width, n, width, energy, width, V, gram);
    const double least = QC_WEAKEST_MODE * QC_WEAKEST_MODE;
    if (qc_leading_eigen(n, width, gram, least, 1e-5 * least, values, V)) return QC_NOT_CONVERGED;
    int k = 0;
    double threshold = QC_WEAKEST_MODE;
    for (;; k++) {
        int best = 0;
        for (int i = 1; i < n; i++)
            if (values[i] > values[best]) best = i;
        const double size = sqrt(qc_max(values[best], 0)), *vector = V + best * width;
        if (!k && fading && size > threshold) threshold *= pow(size / threshold, fading);
        if (!(size > threshold)) break;
        if (k == most) {
            threshold = size;
            break;
        }
        qc_combine_rows(width, n, vector, responses, width, basis + k * width);
        qc_combine_rows(width, n, vector, energy, width, dual + k * width);
        QC_ACROSS(i, width) QC_AT(scaled + i) = QC_AT(vector + i) * QC_AT(s + i);
        strength[k] = size, values[best] = 0, speed[k] = qc_row_dot(width, vector, scaled);
    }
    /* (16) */
    m->modes = k, m->rate = t->rate;
    double scale[QC_MODES];
    QC_SHORT(a, k) {
        m->taper[a] = qc_max(qc_ramp((strength[a] / threshold - 1) / QC_TAPER), 1e-6);
        scale[a] = 1 / strength[a];
    }
    const double lowest = s[0] * pow(s[1] / s[0], t->lowest);
    for (int a = 0; a < k; a++) {
        m->c[a] = m->taper[a] * scale[a] * qc_row_dot(width, basis + a * width, root);
        m->b[a] = m->taper[a] * scale[a] * qc_row_dot(width, dual + a * width, residue);
        QC_ACROSS(i, width)
            QC_AT(scaled + i) = scale[a] * QC_AT(dual + a * width + i) * QC_AT(s + i);
        for (int b = 0; b < k; b++)
            m->A[a * k + b] = -qc_row_dot(width, scaled, basis + b * width) * scale[b] *
                              (a == b ? 1 : m->taper[a] * m->taper[b]);
        /* A tapered mode may not linger, and none may outlast the window by much. */
        m->A[a * k + a] -=
            QC_TAPER_DAMPING * (1 - m->taper[a]) * speed[a] + QC_WINDOW_DAMPING * lowest;
    }
    return QC_OK;
}

/* Sets A, b and c, and each mode's strength and its taper (14 to 16).

   c2 is first written as a sum of a[k] / (s + s[k]), a stable system with a state for each
   frequency. Its weighted responses are reduced to their principal components in the inner product
   of the output's energy. A projection that is orthogonal in that product stays stable. */
QCORE_CLONES static int qc_find_modes(const qc_target *t, const double *weight, int most,
                                      double fading, qc_modes *m, double *strength) {
    m->width = qc_width(t->count);
    if (m->width == QC_USUAL_WIDTH)
        return qc_truncate(QC_USUAL_WIDTH, t, weight, most, fading, m, strength);
    return qc_truncate(m->width, t, weight, most, fading, m, strength);
}

/* products[a, b] = the sum of weight x[a] y[b] over the frequencies */
QCORE_INLINE void qc_weighted_products(const qc_modes *m, const double *weight, const double *x,
                                       const double *y, double *products) {
    const int k = m->modes, width = m->width;
    for (int a = 0; a < k; a++)
        for (int b = x == y ? a : 0; b < k; b++) {
            lanes sum = SPREAD(0.0);
            QC_ACROSS(i, width)
                sum += QC_AT(weight + i) * QC_AT(x + a * width + i) * QC_AT(y + b * width + i);
            products[a * k + b] = qc_lane_sum(&sum);
            if (x == y) products[b * k + a] = products[a * k + b];
        }
}

/* Rescales the modes so that each weighs the same in `left` as in `right` (18), and sets their Gram
   matrices. */
QCORE_INLINE void qc_balance(qc_modes *m) {
    const int k = m->modes, width = m->width;
    double scale[QC_MODES], inverse[QC_MODES];
    qc_weighted_products(m, m->weight, m->left, m->left, m->left_gram);
    qc_weighted_products(m, m->weight, m->right, m->right, m->right_gram);
    QC_SHORT(a, k) {
        const double left = m->left_gram[a * k + a] + 1e-300;
        scale[a] = sqrt(sqrt(left) / sqrt(m->right_gram[a * k + a] + 1e-300));
        inverse[a] = 1 / scale[a];
    }
    for (int a = 0; a < k; a++) {
        m->b[a] *= scale[a], m->c[a] *= inverse[a];
        QC_ACROSS(i, width) {
            QC_AT(m->right + a * width + i) *= scale[a];
            QC_AT(m->left + a * width + i) *= inverse[a];
        }
        QC_SHORT(b, k) {
            m->A[a * k + b] *= scale[a] * inverse[b];
            m->right_gram[a * k + b] *= scale[a] * scale[b];
            m->left_gram[a * k + b] *= inverse[a] * inverse[b];
        }
    }
}

/* The x with which x `rows` is nearest to the padded `given`, in the weights of c2. Each mode's
   ridge is relative to its own square. */
QCORE_INLINE int qc_regress(const qc_modes *m, const double *rows, const double *ridge,
                            const double *given, double *x) {
    const int k = m->modes, width = m->width;
    double gram[QC_MODES * QC_MODES], weighted[QC_POINTS], along[QC_MODES];
    qc_weighted_products(m, m->second_weight, rows, rows, gram);
    QC_ACROSS(i, width) QC_AT(weighted + i) = QC_AT(m->second_weight + i) * QC_AT(given + i);
    QC_SHORT(a, k) {
        gram[a * k + a] += 1e-300 + ridge[a] * gram[a * k + a];
        along[a] = qc_row_dot(width, weighted, rows + a * width), x[a] = 0;
    }
    if (qc_invert_definite(k, gram)) return QC_SINGULAR;
    QC_SHORT(a, k) QC_SHORT(b, k) x[a] += gram[a * k + b] * along[b];
    return QC_OK;
}

/* Fits A, b and c, with at most `most` modes (14 to 17). */
QCORE_CLONES static int qc_fit_modes(const qc_target *t, int most, double fading, qc_modes *m) {
    const int n = t->count, width = qc_width(n);
    double weight[QC_POINTS], miss[QC_POINTS], strength[QC_MODES], ridge[QC_MODES], step[QC_MODES];
    lanes inverses[QC_POINTS / QC_LANES * QC_MODES * QC_MODES];
    qc_pad(width, m->second_weight), qc_pad(width, m->weight), qc_pad(width, m->scale);
    for (int i = 0; i < n; i++) {
        const double index = qc_dispersion(t, i);
        weight[i] = t->importance[i] / (t->rate * index);
        m->second_weight[i] = weight[i] * weight[i], m->weight[i] = t->frequency[i] * weight[i];
        m->scale[i] = m->weight[i] / (index * (t->rate + t->frequency[i]));
    }
    const int status = qc_find_modes(t, weight, most, fading, m, strength);
    const int k = m->modes;
    if (status || !k) return status;
    /* (17) */
    qc_responses(t, m, inverses);
    qc_respond(n, m, inverses, 0, m->b, m->right);
    qc_combine_rows(width, k, m->c, m->right, width, miss);
    for (int i = 0; i < n; i++) miss[i] = t->c2[i] - miss[i];
    QC_SHORT(a, k) {
        const double taper = m->taper[a];
        ridge[a] = QC_COMMON_RIDGE + QC_SECOND_RIDGE / (strength[a] * taper * taper) +
                   QC_TAPER_RIDGE * (1 - taper) / taper;
    }
    if (qc_regress(m, m->right, ridge, miss, step)) return QC_SINGULAR;
    QC_SHORT(a, k) m->c[a] += step[a];
    qc_respond(n, m, inverses, 1, m->c, m->left);
    qc_balance(m);
    return QC_OK;
}

/* The right side of the normal equations (18): Z' Omega^2 c3 Omega^2 Y. The rows of c3 lie `stride`
   apart, and are read up to the width. */
QCORE_INLINE void qc_project_third(int n, const qc_modes *m, const double *c3, int stride,
                                   double *projected) {
    const int width = m->width;
    double weighted[QC_POINTS], half[QC_MODES * QC_POINTS];
    for (int a = 0; a < m->modes; a++) {
        QC_ACROSS(i, width)
            QC_AT(weighted + i) = QC_AT(m->weight + i) * QC_AT(m->left + a * width + i);
        qc_combine_rows(width, n, weighted, c3, stride, half + a * width);
    }
    qc_weighted_products(m, m->weight, half, m->right, projected);
}

/* Solves those equations for N, with the ridge in `m`. */
QCORE_CLONES static int qc_solve_third(const qc_modes *m, const double *projected, double *N) {
    const int k = m->modes;
    double left[QC_MODES * QC_MODES], right[QC_MODES * QC_MODES], half[QC_MODES];
    QC_SHORT(i, k * k) left[i] = m->left_gram[i], right[i] = m->right_gram[i];
    QC_SHORT(a, k) left[a * k + a] += m->ridge, right[a * k + a] += m->ridge;
    if (qc_invert_definite(k, left) || qc_invert_definite(k, right)) return QC_SINGULAR;
    for (int a = 0; a < k; a++) {
        QC_SHORT(b, k) {
            double sum = 0;
            QC_SHORT(j, k) sum += left[a * k + j] * projected[j * k + b];
            half[b] = sum;
        }
        QC_SHORT(b, k) {
            double sum = 0;
            QC_SHORT(j, k) sum += half[j] * right[j * k + b];
            N[a * k + b] = sum;
        }
    }
    return QC_OK;
}

/* Adds Z N Y' to c3, in rows of the width, where Z' is `left` and Y' is `right`. */
QCORE_INLINE void qc_add_third(int n, const qc_modes *m, const double *left, const double *N,
                               const double *right, double *c3) {
    const int k = m->modes, width = m->width;
    double half[QC_POINTS];
    for (int a = 0; a < k; a++) {
        qc_combine_rows(width, k, N + a * k, right, width, half);
        QC_ACROSS(j, width) {
            const lanes entries = QC_AT(half + j);
            QC_SHORT(i, n) QC_AT(c3 + i * width + j) += left[a * width + i] * entries;
        }
    }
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

/* Whether E[z^N(t)] decays with t, at least at `margin` times a Poisson process's rate, if the
   modes decay at `pace` times their own (19). */
QCORE_CLONES static int qc_pgf_decays(const qc_modes *m, double z, double shrinkage, double margin,
                                      double pace) {
    const int k = m->modes, order = k + 1;
    double M[(QC_MODES + 1) * (QC_MODES + 1)];
    const double renewal = shrinkage / m->rate, diagonal = (1 - shrinkage - margin) * m->rate;
    M[0] = (z - 1) * (1 - margin) * m->rate;
    for (int a = 0; a < k; a++) {
        double *row = M + (a + 1) * order;
        M[a + 1] = (z - 1) * m->c[a], row[0] = (z - 1) * m->b[a];
        QC_SHORT(b, k) {
            const double events = (1 - shrinkage) * m->N[a * k + b] + renewal * m->b[a] * m->c[b];
            row[b + 1] = pace * m->A[a * k + b] + (z - 1) * events;
        }
        row[a + 1] += (z - 1) * diagonal;
    }
    return qc_is_stable(order, M);
}

/* The N that the ridge of (18) draws towards, and the projection of what c3 has beyond it. */
typedef struct {
    double prior[QC_MODES * QC_MODES], surplus[QC_MODES * QC_MODES];
} qc_third;

/* The prior is the multiple of b c that is nearest to c3. It is the main part of N in a bursty
   renewal process, also when that is thinned or is merged with a Poisson process. */
QCORE_INLINE void qc_fit_prior(const qc_target *t, const qc_modes *m, qc_third *third) {
    const int n = t->count, k = m->modes, width = m->width;
    double c2[QC_POINTS], weighted[QC_POINTS], row[QC_POINTS], along[QC_MODES];
    qc_combine_rows(width, k, m->c, m->right, width, c2);
    QC_ACROSS(i, width) QC_AT(weighted + i) = QC_AT(c2 + i) * QC_AT(m->scale + i);
    qc_combine_rows(width, n, weighted, t->c3, n, row);
    const double norm = qc_row_dot(width, weighted, c2) / t->rate;
    const double multiple =
        qc_row_dot(width, weighted, row) / t->rate / t->rate / (norm * norm + QC_PRIOR_RIDGE);
    qc_project_third(n, m, t->c3, n, third->surplus);
    QC_ACROSS(i, width) QC_AT(weighted + i) = QC_AT(c2 + i) * QC_AT(m->weight + i);
    QC_SHORT(b, k) along[b] = qc_row_dot(width, weighted, m->right + b * width);
    for (int a = 0; a < k; a++) {
        const double lead = multiple * qc_row_dot(width, weighted, m->left + a * width);
        QC_SHORT(b, k) {
            third->prior[a * k + b] = multiple * m->b[a] * m->c[b];
            third->surplus[a * k + b] -= lead * along[b];
        }
    }
}

QCORE_INLINE int qc_fit_third(const qc_third *third, double ridge, qc_modes *m) {
    m->ridge = ridge;
    if (qc_solve_third(m, third->surplus, m->N)) return 0;
    QC_SHORT(i, m->modes * m->modes) m->N[i] += third->prior[i];
    return 1;
}

/* The weighted part of c3 that the modes cannot hold, without dimension (18). */
QCORE_INLINE double qc_third_residual(const qc_target *t, const qc_modes *m) {
    const int n = t->count, width = m->width;
    double miss[QC_POINTS * QC_POINTS];
    lanes squares = SPREAD(0.0);
    QC_ACROSS(j, width) QC_SHORT(i, n) QC_AT(miss + i * width + j) = -QC_AT(t->c3 + i * n + j);
    qc_add_third(n, m, m->left, m->N, m->right, miss);
    QC_ACROSS(j, width) {
        const lanes scale = QC_AT(m->scale + j);
        QC_SHORT(i, n) {
            const lanes entries = QC_AT(miss + i * width + j);
            squares += (m->scale[i] * entries) * (scale * entries);
        }
    }
    return sqrt(qc_lane_sum(&squares));
}

/* From 0 to 1, how far the demands of (19) must be eased at this tilt. */
static double qc_shortfall(const qc_modes *m, double z, double margin, double tol) {
    if (qc_pgf_decays(m, z, 0, margin, QC_LEAST_PACE)) return 0;
    if (!qc_pgf_decays(m, z, 0, 0, QC_MOST_PACE)) return 1;
    double low = 0, high = 1;
    while (high - low > qc_max(QC_BISECTION_TOL * tol * tol, 1e-12)) {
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
QCORE_CLONES static double qc_stabilise_fit(qc_target *t, qc_modes *m) {
    if (!m->modes) return 0;
    double burstiest = 1;
    for (int i = 0; i < t->count; i++)
        burstiest = qc_max(t->presence[i] * qc_dispersion(t, i), burstiest);
    const double margin = QC_DECAY_MARGIN / burstiest;
    qc_third third;
    QC_AT(t->c3 + t->count * t->count) = SPREAD(0.0); /* its rows are read up to the width */
    qc_fit_prior(t, m, &third);
    if (!qc_fit_third(&third, QC_THIRD_RIDGE, m)) return -1;
    const double ridge = qc_min(QC_THIRD_RIDGE + QC_RIDGE_PER_RESIDUAL * qc_third_residual(t, m),
                                QC_MOST_THIRD_RIDGE);
    if (!qc_fit_third(&third, ridge, m)) return -1;
    const double stiffening = qc_ramp(qc_shortfall(m, QC_FAR_TILT, margin, t->tol));
    if (stiffening && !qc_fit_third(&third, ridge * pow(QC_MOST_STIFFENING, stiffening), m))
        return -1;
    const double shrinkage = qc_ramp(qc_shortfall(m, QC_NEAR_TILT, margin, t->tol));
    return shrinkage < 1 || qc_pgf_decays(m, QC_NEAR_TILT, 1, 0, 1) ? shrinkage : -1;
}

/* Replaces the target's c2 and c3 by those of the process, and returns how far they were apart:
   the weighted root mean square of the relative errors in the dispersion and its third-order twin
   (21). */
QCORE_CLONES static double qc_replace_by_fit(qc_target *t, qc_modes *m) {
    const int n = t->count, width = m->width = qc_width(n);
    double c2[QC_POINTS], c3[QC_POINTS * QC_POINTS], squares = 0, total = 0;
    qc_combine_rows(width, m->modes, m->c, m->right, width, c2);
    qc_zero(n * width, c3);
    qc_add_third(n, m, m->left, m->N, m->right, c3);
    QC_SHORT(i, n) {
        const double index = qc_max(qc_dispersion(t, i), 1), unit = 1 / (t->rate * index * index);
        const double second = 2 * (c2[i] - t->c2[i]) * index * unit;
        const double third = (c3[i * width + i] - t->c3[i * n + i]) * unit;
        const double weight = t->importance[i] * t->importance[i];
        squares += weight * (second * second + third * third), total += weight;
    }
    qc_copy(n, c2, t->c2);
    for (int i = 0; i < n; i++) /* each row overwrites the padding of the one before */
        QC_ACROSS(j, width) QC_AT(t->c3 + i * n + j) = QC_AT(c3 + i * width + j);
    return sqrt(squares / total);
}

#endif
