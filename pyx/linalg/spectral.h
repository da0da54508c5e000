/* Systems and eigenvalue problems of a dozen rows, where a LAPACK call costs several times the
   arithmetic. Rows are padded with zeros to a `width` of whole groups of lanes. */
#ifndef QCORE_SPECTRAL_H
#define QCORE_SPECTRAL_H

#include "linalg/dense.h"
#include "linalg/lanes.h"

#define QC_SPECTRAL_ORDER 32
#define QC_ACROSS(j, width) QC_ROLLED for (ptrdiff_t j = 0; j < (width); j += QC_LANES)
/* The width for n entries and at least one more. */
QCORE_INLINE int qc_width(int n) { return (n + QC_LANES) / QC_LANES * QC_LANES; }

QCORE_INLINE double qc_lane_sum(const lanes *x) {
#if QC_LANES == 4
    return ((*x)[0] + (*x)[2]) + ((*x)[1] + (*x)[3]);
#else
    return *x;
#endif
}

QCORE_INLINE double qc_row_dot(int width, const double *x, const double *y) {
    lanes sum = SPREAD(0.0);
    QC_ACROSS(j, width) sum += QC_AT(x + j) * QC_AT(y + j);
    return qc_lane_sum(&sum);
}

/* y = the sum of `count` rows, which lie `stride` apart, times their weights */
QCORE_INLINE void qc_combine_rows(int width, int count, const double *weights, const double *rows,
                                  ptrdiff_t stride, double *y) {
    ptrdiff_t j = 0;
    for (; j + 3 * QC_LANES <= width; j += 3 * QC_LANES) {
        lanes sums[3] = {SPREAD(0.0), SPREAD(0.0), SPREAD(0.0)};
        QC_ROLLED for (ptrdiff_t i = 0; i < count; i++)
            for (int g = 0; g < 3; g++)
                sums[g] += weights[i] * QC_AT(rows + i * stride + j + g * QC_LANES);
        for (int g = 0; g < 3; g++) QC_AT(y + j + g * QC_LANES) = sums[g];
    }
    for (; j < width; j += QC_LANES) {
        lanes sum = SPREAD(0.0);
        QC_ROLLED for (ptrdiff_t i = 0; i < count; i++)
            sum += weights[i] * QC_AT(rows + i * stride + j);
        QC_AT(y + j) = sum;
    }
}

/* Solves a positive definite system, whose right side is its column n. A is destroyed. */
QCORE_INLINE int qc_solve_definite(int n, int width, double *A, double *x) {
    double inverses[QC_SPECTRAL_ORDER];
    for (ptrdiff_t p = 0; p < n; p++) {
        const double *pivot = A + p * width;
        if (!(pivot[p] >= DBL_MIN && pivot[p] <= DBL_MAX)) return QC_SINGULAR;
        inverses[p] = 1 / pivot[p];
        for (ptrdiff_t i = p + 1; i < n; i++) {
            const double factor = pivot[i] * inverses[p];
            QC_ACROSS(j, width) QC_AT(A + i * width + j) -= factor * QC_AT(pivot + j);
        }
    }
    for (ptrdiff_t p = n - 1; p >= 0; p--) {
        double rest = A[p * width + n];
        QC_ROLLED for (ptrdiff_t j = n - 1; j > p; j--) rest -= A[p * width + j] * x[j];
        x[p] = rest * inverses[p];
    }
    return QC_OK;
}

/* Gauss-Jordan in place, for a positive definite matrix of a few rows without padding. */
QCORE_INLINE int qc_invert_definite(int n, double *A) {
    for (ptrdiff_t p = 0; p < n; p++) {
        double *pivot = A + p * n;
        if (!(pivot[p] >= DBL_MIN && pivot[p] <= DBL_MAX)) return QC_SINGULAR;
        const double inverse = 1 / pivot[p];
        pivot[p] = 1;
        QC_SHORT(j, n) pivot[j] *= inverse;
        for (ptrdiff_t i = 0; i < n; i++) {
            if (i == p) continue;
            const double factor = A[i * n + p];
            A[i * n + p] = 0;
            QC_SHORT(j, n) A[i * n + j] -= factor * pivot[j];
        }
    }
    return QC_OK;
}

/* QC_STEP + QC_SPECTRAL_ORDER - k is a row of k zeros and then ones. */
#define QC_EIGHT(x) x, x, x, x, x, x, x, x
static const double QC_STEP[2 * QC_SPECTRAL_ORDER] = {
    QC_EIGHT(0), QC_EIGHT(0), QC_EIGHT(0), QC_EIGHT(0),
    QC_EIGHT(1), QC_EIGHT(1), QC_EIGHT(1), QC_EIGHT(1)};

QCORE_INLINE const double *qc_ones_from(int k) { return QC_STEP + QC_SPECTRAL_ORDER - k; }

/* Householder's reduction of a symmetric A, which it destroys: A = V' T V. */
QCORE_INLINE void qc_tridiagonalise(int n, int width, double *A, double *V, double *diagonal,
                                    double *beside) {
    double u[QC_SPECTRAL_ORDER], w[QC_SPECTRAL_ORDER], z[QC_SPECTRAL_ORDER];
    for (int i = 0; i < n; i++)
        QC_ACROSS(j, width)
            QC_AT(V + i * width + j) = QC_AT(qc_ones_from(i) + j) - QC_AT(qc_ones_from(i + 1) + j);
    for (int k = 0; k < n; k++) {
        const int rest = n - k - 1;
        const double *row = A + k * width, *later = qc_ones_from(k + 1);
        diagonal[k] = row[k], beside[k] = rest ? row[k + 1] : 0;
        if (rest < 2) continue;
        QC_ACROSS(j, width) QC_AT(u + j) = QC_AT(row + j) * QC_AT(later + j);
        const double square = qc_row_dot(width, u, u);
        if (square < 1e-280) continue;
        const double length = beside[k] = -copysign(sqrt(square), row[k + 1]);
        const double scale = -1 / (length * (row[k + 1] - length));
        QC_ACROSS(j, width) QC_AT(u + j) -= length * (QC_AT(later + j) - QC_AT(later - 1 + j));
        double *block = A + (k + 1) * width, *lower = V + (k + 1) * width;
        qc_combine_rows(width, rest, u + k + 1, block, width, w);
        qc_combine_rows(width, rest, u + k + 1, lower, width, z);
        const double along = 0.5 * scale * qc_row_dot(width, u, w);
        QC_ACROSS(j, width) {
            QC_AT(w + j) = scale * (QC_AT(w + j) * QC_AT(later + j) - along * QC_AT(u + j));
            QC_AT(z + j) *= scale;
        }
        for (int i = 0; i < rest; i++) {
            const double ui = u[k + 1 + i], wi = w[k + 1 + i];
            QC_ACROSS(j, width) {
                QC_AT(block + i * width + j) -= ui * QC_AT(w + j) + wi * QC_AT(u + j);
                QC_AT(lower + i * width + j) -= ui * QC_AT(z + j);
            }
        }
    }
}

/* The eigenvalues above `least` of a positive semidefinite A, to within `tol`, and their
   eigenvectors as the rows of V. Smaller ones may be given as 0. A is destroyed.

   If the eigenvalues fall off quickly, Householder's reduction puts the large ones first. Implicit
   QL steps with Wilkinson's shift find those, until the trace of the rest is below `least`. */
QCORE_INLINE int qc_leading_eigen(int n, int width, double *A, double least, double tol,
                                  double *values, double *V) {
    double beside[QC_SPECTRAL_ORDER], *d = values;
    qc_tridiagonalise(n, width, A, V, d, beside);
    for (int first = 0, steps = 0; first < n; first++) {
        double trace = 0;
        QC_SHORT(i, n - first) trace += d[first + i];
        if (trace <= least) {
            qc_zero(n - first, d + first);
            break;
        }
        for (;;) {
            int last = first;
            while (last < n - 1 && fabs(beside[last]) > tol + 1e-15 * fabs(d[last])) last++;
            if (last == first) break;
            if (++steps > 30 * n) return QC_NOT_CONVERGED;
            const double half = (d[first + 1] - d[first]) / 2;
            const double corner = beside[first] * beside[first];
            const double shift =
                d[first] - corner / (half + copysign(sqrt(half * half + corner), half));
            double x = d[last] - shift, bulge = beside[last - 1];
            for (int k = last; k > first; k--) {
                /* The next x waits for a root and a division, which run side by side. */
                const double square = x * x + bulge * bulge + 1e-300, inverse = 1 / square;
                const double length = sqrt(square), off = beside[k - 1];
                const double pull = (bulge * (d[k - 1] - d[k]) + 2 * x * off) * inverse;
                const double c = x * inverse * length, s = bulge * inverse * length;
                if (k < last) beside[k] = length;
                d[k] += bulge * pull, d[k - 1] -= bulge * pull;
                x = beside[k - 1] = x * pull - off;
                if (k - 1 > first) bulge = s * beside[k - 2], beside[k - 2] *= c;
                double *lower = V + k * width, *upper = lower - width;
                QC_ACROSS(j, width) {
                    const lanes kept = QC_AT(lower + j), other = QC_AT(upper + j);
                    QC_AT(lower + j) = c * kept + s * other;
                    QC_AT(upper + j) = c * other - s * kept;
                }
            }
        }
    }
    return QC_OK;
}

/* Makes A, which has no padding, upper Hessenberg by elimination with pivoting. */
QCORE_INLINE void qc_hessenberg(const int n, double *A) {
    for (int k = 1; k < n - 1; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(A[i * n + k - 1]) > fabs(A[best * n + k - 1])) best = i;
        if (best != k) {
            QC_SHORT(j, n) qc_swap(1, A + k * n + j, A + best * n + j);
            QC_SHORT(i, n) qc_swap(1, A + i * n + k, A + i * n + best);
        }
        if (A[k * n + k - 1] == 0) continue;
        for (int i = k + 1; i < n; i++) {
            const double factor = A[i * n + k - 1] / A[k * n + k - 1];
            QC_SHORT(j, n) A[i * n + j] -= factor * A[k * n + j];
            QC_SHORT(j, n) A[j * n + k] += factor * A[j * n + i];
        }
    }
}

#define QC_ROUTH_ORDER 10

/* Whether all eigenvalues of A, of up to QC_ROUTH_ORDER rows, lie in the left half-plane: Routh's
   test of its characteristic polynomial. A is destroyed. */
QCORE_INLINE int qc_is_stable(const int n, double *A) {
    /* p[k][j] multiplies x^(k - j) in the polynomial of the first k rows and columns. */
    double p[QC_ROUTH_ORDER + 1][QC_ROUTH_ORDER + 2], size = 0;
    QC_SHORT(i, n) size += fabs(A[i * n + i]);
    qc_scale(n * n, 1 / size, A);
    qc_hessenberg(n, A);
    p[0][0] = 1, p[0][1] = 0;
    for (int k = 1; k <= n; k++) {
        double chain = 1;
        p[k][0] = 1, p[k][k + 1] = 0;
        QC_SHORT(j, k) p[k][j + 1] = p[k - 1][j + 1] - A[(k - 1) * (n + 1)] * p[k - 1][j];
        for (int i = k - 2; i >= 0; i--) {
            chain *= A[(i + 1) * n + i];
            QC_SHORT(j, i + 1) p[k][k - i + j] -= chain * A[i * n + k - 1] * p[i][j];
        }
    }
    double *c = p[n];
    for (int k = 1; k <= n; k++) {
        if (!(c[k] > 0)) return 0;
        for (int j = k + 1; j < n; j += 2) c[j] -= c[k - 1] / c[k] * c[j + 1];
    }
    return 1;
}

#endif
