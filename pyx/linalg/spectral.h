/* Eigenvalue problems of a dozen rows, where a LAPACK call costs several times the arithmetic. */
#ifndef QCORE_SPECTRAL_H
#define QCORE_SPECTRAL_H

#include "linalg/dense.h"

#define QC_SPECTRAL_ORDER 32

/* Householder's reduction of a symmetric A, which it destroys: A = V' T V. */
QCORE_INLINE void qc_tridiagonalise(int n, double *A, double *V, double *diagonal, double *beside) {
    double u[QC_SPECTRAL_ORDER], w[QC_SPECTRAL_ORDER], z[QC_SPECTRAL_ORDER];
    qc_identity(n, V);
    for (int k = 0; k < n; k++) {
        const int rest = n - k - 1;
        const double *row = A + k * n + k + 1;
        diagonal[k] = A[k * n + k];
        beside[k] = rest ? row[0] : 0;
        double square = 0;
        for (int i = 0; i < rest; i++) square += row[i] * row[i], u[i] = row[i], w[i] = 0;
        if (rest < 2 || square < 1e-280) continue;
        beside[k] = -copysign(sqrt(square), row[0]);
        u[0] -= beside[k];
        const double scale = -1 / (beside[k] * u[0]);
        double *block = A + (k + 1) * (n + 1), *lower = V + (k + 1) * n, along = 0;
        for (int j = 0; j < n; j++) z[j] = 0;
        for (int i = 0; i < rest; i++) {
            for (int j = 0; j < rest; j++) w[j] += scale * u[i] * block[i * n + j];
            for (int j = 0; j < n; j++) z[j] += scale * u[i] * lower[i * n + j];
        }
        for (int i = 0; i < rest; i++) along += u[i] * w[i];
        for (int i = 0; i < rest; i++) w[i] -= 0.5 * scale * along * u[i];
        for (int i = 0; i < rest; i++) {
            for (int j = 0; j < rest; j++) block[i * n + j] -= u[i] * w[j] + w[i] * u[j];
            for (int j = 0; j < n; j++) lower[i * n + j] -= u[i] * z[j];
        }
    }
}

/* The eigenvalues of a symmetric A, to within `tol`, and its eigenvectors as the rows of V.
   Implicit QR steps with Wilkinson's shift; A is destroyed. */
QCORE_CLONES static int qc_symmetric_eigen(int n, double *A, double tol, double *values, double *V) {
    double beside[QC_SPECTRAL_ORDER], *d = values;
    qc_tridiagonalise(n, A, V, d, beside);
    for (int last = n - 1, steps = 0; last > 0;) {
        int first = last;
        while (first && fabs(beside[first - 1]) > tol + 1e-15 * fabs(d[first])) first--;
        if (first == last) {
            last--;
            continue;
        }
        if (++steps > 30 * n) return QC_NOT_CONVERGED;
        const double half = (d[last - 1] - d[last]) / 2, corner = beside[last - 1] * beside[last - 1];
        const double shift = d[last] - corner / (half + copysign(sqrt(half * half + corner), half));
        double x = d[first] - shift, bulge = beside[first];
        for (int k = first; k < last; k++) {
            const double length = sqrt(x * x + bulge * bulge) + 1e-300;
            const double c = x / length, s = bulge / length;
            if (k > first) beside[k - 1] = length;
            const double turn = s * (d[k + 1] - d[k]) + 2 * c * beside[k];
            d[k] += s * turn, d[k + 1] -= s * turn;
            x = beside[k] = c * turn - beside[k];
            if (k + 1 < last) bulge = s * beside[k + 1], beside[k + 1] *= c;
            double *__restrict upper = V + k * n, *__restrict lower = upper + n;
            for (int j = 0; j < n; j++) {
                const double kept = upper[j];
                upper[j] = c * kept + s * lower[j];
                lower[j] = c * lower[j] - s * kept;
            }
        }
    }
    return QC_OK;
}

/* Whether all eigenvalues of A lie in the left half-plane: Newton's iteration takes A to its sign,
   whose trace counts them. A is destroyed. */
static int qc_is_stable(int n, double *A) {
    double inverse[QC_SPECTRAL_ORDER * QC_SPECTRAL_ORDER];
    for (int step = 0; step < 60; step++) {
        memcpy(inverse, A, n * n * sizeof(double));
        if (qc_invert(n, inverse)) return 0;
        const double scale = sqrt(qc_norm(n * n, inverse) / qc_norm(n * n, A));
        double change = 0, trace = 0;
        for (int i = 0; i < n * n; i++) {
            change += fabs(A[i] * scale - inverse[i] / scale);
            A[i] = (A[i] * scale + inverse[i] / scale) / 2;
        }
        for (int i = 0; i < n; i++) trace += A[i * n + i];
        if (change < 0.5) return trace < 1 - n;
    }
    return 0;
}

#endif
