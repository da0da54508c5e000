/* Small dense algebra on row-major matrices. dense.pxd documents the interface. */
#ifndef QCORE_DENSE_H
#define QCORE_DENSE_H

#include "linalg/vectors.h"

/* Matrices are halved, in whole panels, until one panel is left. */
#define QC_PANEL 8
static inline ptrdiff_t qc_half(ptrdiff_t n) {
    return (n / 2 + QC_PANEL - 1) / QC_PANEL * QC_PANEL;
}

/* ---- General matrices: partial pivoting ---- */

/* Gauss-Jordan steps on a panel of QC_PANEL columns, whose first pivot is in row `first`. */
QCORE_SHARED QCORE_CLONES int qc_pivot_panel(ptrdiff_t n, ptrdiff_t first, int width,
                                             double *panel, double *pivots) {
    for (int c = 0; c < width; c++) {
        ptrdiff_t k = first + c, best = k;
        double largest = 0, row[QC_PANEL], keep[QC_PANEL];
        for (ptrdiff_t i = k; i < n; i++) {
            double size = fabs(panel[i * QC_PANEL + c]);
            if (size > largest) largest = size, best = i;
        }
        if (!(largest >= DBL_MIN && largest <= DBL_MAX)) return QC_SINGULAR;
        pivots[k] = (double)best;
        double inverse = 1 / panel[best * QC_PANEL + c];
        for (int j = 0; j < QC_PANEL; j++) {
            keep[j] = j != c;
            row[j] = (j == c ? 1 : panel[best * QC_PANEL + j]) * inverse;
        }
        memmove(panel + best * QC_PANEL, panel + k * QC_PANEL, sizeof row);
        for (double *line = panel; line < panel + n * QC_PANEL; line += QC_PANEL) {
            double factor = line[c];
            for (int j = 0; j < QC_PANEL; j += QC_LANES)
                QC_AT(line + j) = QC_AT(line + j) * QC_AT(keep + j) - factor * QC_AT(row + j);
        }
        qc_copy(QC_PANEL, row, panel + k * QC_PANEL);
    }
    return QC_OK;
}

/* Repeats on `count` columns from `target` the steps taken on `width` columns from `first`. */
QCORE_SHARED void qc_repeat_steps(ptrdiff_t n, double *A, ptrdiff_t first, ptrdiff_t width,
                                  ptrdiff_t target, ptrdiff_t count, double *rows) {
    for (ptrdiff_t i = 0; i < width; i++) {
        qc_copy(count, A + (first + i) * n + target, rows + i * count);
        qc_zero(count, A + (first + i) * n + target);
    }
    qc_gemm(n, count, width, 1, A + first, n, rows, count, 1, A + target, n);
}

/* Gauss-Jordan steps on some columns, by halves, so that nearly all the work is in products. */
QCORE_SHARED int qc_pivot_columns(ptrdiff_t n, double *A, ptrdiff_t first, ptrdiff_t width,
                                  double *pivots, double *work) {
    if (width > QC_PANEL) {
        ptrdiff_t head = qc_half(width), tail = width - head;
        if (qc_pivot_columns(n, A, first, head, pivots, work)) return QC_SINGULAR;
        qc_repeat_steps(n, A, first, head, first + head, tail, work);
        if (qc_pivot_columns(n, A, first + head, tail, pivots, work)) return QC_SINGULAR;
        qc_repeat_steps(n, A, first + head, tail, first, head, work);
        return QC_OK;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double *line = work + i * QC_PANEL, *source = A + i * n + first;
        if (width == QC_PANEL) qc_copy(QC_PANEL, source, line);
        else for (int j = 0; j < QC_PANEL; j++) line[j] = j < width ? source[j] : 0;
    }
    if (qc_pivot_panel(n, first, (int)width, work, pivots)) return QC_SINGULAR;
    for (ptrdiff_t k = first; k < first + width; k++)
        if (pivots[k] != k) qc_swap(n, A + k * n, A + (ptrdiff_t)pivots[k] * n);
    for (ptrdiff_t i = 0; i < n; i++) {
        double *line = work + i * QC_PANEL, *target = A + i * n + first;
        if (width == QC_PANEL) qc_copy(QC_PANEL, line, target);
        else for (int j = 0; j < QC_PANEL; j++) if (j < width) target[j] = line[j];
    }
    return QC_OK;
}

QCORE_SHARED int qc_invert(ptrdiff_t n, double *A) {
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, (n / 4 + QC_PANEL + 2) * n);
    if (!work) return QC_NO_MEMORY;
    double *pivots = work + (n / 4 + QC_PANEL + 1) * n;
    int status = qc_pivot_columns(n, A, 0, n, pivots, work);
    for (ptrdiff_t k = n - 1; k >= 0 && !status; k--)
        if (pivots[k] != k)
            for (ptrdiff_t i = 0; i < n; i++)
                qc_swap(1, A + i * n + k, A + i * n + (ptrdiff_t)pivots[k]);
    return qc_release(&scratch, status);
}

QCORE_SHARED QCORE_CLONES int qc_lu_factor(ptrdiff_t n, double *A, int *pivots) {
    for (ptrdiff_t k = 0; k < n; k++) {
        ptrdiff_t best = k;
        for (ptrdiff_t i = k + 1; i < n; i++)
            if (fabs(A[i * n + k]) > fabs(A[best * n + k])) best = i;
        if (!isnormal(A[best * n + k])) return QC_SINGULAR;
        pivots[k] = (int)best;
        if (best != k) qc_swap(n, A + k * n, A + best * n);
        double inverse = 1 / A[k * n + k];
        for (ptrdiff_t i = k + 1; i < n; i++) {
            double factor = A[i * n + k] *= inverse;
            if (factor != 0) qc_axpy(n - k - 1, -factor, A + k * n + k + 1, A + i * n + k + 1);
        }
    }
    return QC_OK;
}

QCORE_SHARED QCORE_CLONES void qc_lu_solve(ptrdiff_t n, const double *LU, const int *pivots,
                                           double *x) {
    for (ptrdiff_t k = 0; k < n; k++) qc_swap(1, x + k, x + pivots[k]);
    for (ptrdiff_t k = 1; k < n; k++) x[k] -= qc_dot(k, LU + k * n, x);
    for (ptrdiff_t k = n - 1; k >= 0; k--)
        x[k] = (x[k] - qc_dot(n - k - 1, LU + k * n + k + 1, x + k + 1)) / LU[k * n + k];
}

QCORE_SHARED QCORE_CLONES void qc_lu_solve_left(ptrdiff_t n, const double *LU, const int *pivots,
                                                double *x) {
    for (ptrdiff_t k = 0; k < n; k++) {
        x[k] /= LU[k * n + k];
        qc_axpy(n - k - 1, -x[k], LU + k * n + k + 1, x + k + 1);
    }
    for (ptrdiff_t k = n - 1; k > 0; k--) qc_axpy(k, -x[k], LU + k * n, x);
    for (ptrdiff_t k = n - 1; k >= 0; k--) qc_swap(1, x + k, x + pivots[k]);
}

/* ---- Generators: each pivot is a sum of rates, after Grassmann, Taksar and Heyman ---- */

/* Inverts diag(rates 1 + exits) - rates in a zero-padded panel. `exits` is overwritten. */
QCORE_INLINE int qc_sweep_lanes(const int lanes, int n, double *block, double *exits) {
    for (int k = 0; k < n; k++) {
        double *pivot_row = block + k * QC_PANEL, total = exits[k], row[QC_PANEL], keep[QC_PANEL];
        for (int j = 1; j < lanes; j++) total += j > k ? pivot_row[j] : 0;
        if (!(total >= DBL_MIN && total <= DBL_MAX)) return QC_SINGULAR;
        double inverse = 1 / total, leaving = exits[k] * inverse;
        for (int j = 0; j < lanes; j++) {
            keep[j] = j != k;
            row[j] = (j == k ? 1 : pivot_row[j]) * inverse;
        }
        for (int i = 0; i < n; i++) {
            double *line = block + i * QC_PANEL, factor = line[k];
            exits[i] += factor * leaving;
            for (int j = 0; j < lanes; j += QC_LANES)
                QC_AT(line + j) = QC_AT(line + j) * QC_AT(keep + j) + factor * QC_AT(row + j);
        }
        qc_copy(lanes, row, pivot_row);
    }
    return QC_OK;
}

QCORE_SHARED QCORE_CLONES int qc_sweep(int n, const double *rates, ptrdiff_t stride, double *exits,
                                       double *block) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < QC_PANEL; j++)
            block[i * QC_PANEL + j] = j < n ? rates[i * stride + j] : 0;
    return n <= 4 ? qc_sweep_lanes(4, n, block, exits) : qc_sweep_lanes(QC_PANEL, n, block, exits);
}

/* X := X (diag(W 1 + exits) - W)^-1 by halves, so that nearly all the work is in products. */
QCORE_SHARED int qc_solve_halves(ptrdiff_t n, double *W, ptrdiff_t stride, ptrdiff_t below,
                                 double *exits, double *spare) {
    /* X is the `below` rows under W. */
    double *X = W + n * stride;
    if (n <= QC_PANEL) {
        double block[QC_PANEL * QC_PANEL];
        if (qc_sweep((int)n, W, stride, exits, block)) return QC_SINGULAR;
        qc_multiply_in_place(below, n, X, stride, block, QC_PANEL);
        return QC_OK;
    }
    ptrdiff_t head = qc_half(n), tail = n - head;
    double *lower = W + head * stride;
    for (ptrdiff_t i = 0; i < head; i++) spare[i] = exits[i] + qc_sum(tail, W + i * stride + head);
    int status = qc_solve_halves(head, W, stride, tail + below, spare, spare + head);
    if (status) return status;
    /* Censor the head: what enters it from the tail, or from X, goes on to where it leaves. */
    qc_gemm(tail + below, tail, head, 1, lower, stride, W + head, stride, 1, lower + head, stride);
    for (ptrdiff_t i = 0; i < tail; i++) exits[head + i] += qc_dot(head, lower + i * stride, exits);
    status = qc_solve_halves(tail, lower + head, stride, below, exits + head, spare);
    if (status) return status;
    qc_gemm(below, head, tail, 1, X + head, stride, lower, stride, 1, X, stride);
    return QC_OK;
}

QCORE_SHARED int qc_solve_generator(ptrdiff_t n, ptrdiff_t rows, double *W, const double *exits) {
    for (ptrdiff_t i = 0; i < n; i++) W[i * n + i] = 0;
    int is_signed = qc_any_negative(n * n, W) || qc_any_negative(n, exits);
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, is_signed ? rows * n : 3 * n + 8 * QC_PANEL);
    if (!work) return QC_NO_MEMORY;
    if (!is_signed) {
        qc_copy(n, exits, work);
        return qc_release(&scratch, qc_solve_halves(n, W, n, rows, work, work + n));
    }
    for (ptrdiff_t i = 0; i < n; i++) W[i * n + i] = -(qc_sum(n, W + i * n) + exits[i]);
    int status = qc_invert(n, W);
    qc_copy(rows * n, W + n * n, work);
    if (!status) qc_gemm(rows, n, n, -1, work, n, W, n, 0, W + n * n, n);
    return qc_release(&scratch, status);
}

QCORE_SHARED int qc_invert_generator(ptrdiff_t n, double *W, const double *exits) {
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, 2 * n * n);
    if (!work) return QC_NO_MEMORY;
    qc_copy(n * n, W, work);
    qc_identity(n, work + n * n);
    int status = qc_solve_generator(n, n, work, exits);
    qc_copy(n * n, work + n * n, W);
    return qc_release(&scratch, status);
}

/* pi (Q - c 1 1') = -c 1' has one solution exactly when pi Q = 0, pi 1 = 1 has. */
QCORE_SHARED int qc_stationary_signed(ptrdiff_t n, double *Q, double *pi) {
    double c = qc_norm(n * n, Q) / (n * n);
    for (ptrdiff_t i = 0; i < n; i++) Q[i * n + i] = -qc_sum(n, Q + i * n);
    for (ptrdiff_t i = 0; i < n * n; i++) Q[i] -= c;
    int status = qc_invert(n, Q);
    qc_zero(n, pi);
    for (ptrdiff_t i = 0; i < n; i++) qc_axpy(n, -c, Q + i * n, pi);
    return status;
}

QCORE_SHARED QCORE_CLONES int qc_stationary(ptrdiff_t n, double *Q, double *pi) {
    for (ptrdiff_t i = 0; i < n; i++) Q[i * n + i] = 0;
    if (qc_any_negative(n * n, Q)) return qc_stationary_signed(n, Q, pi);
    /* The root is the first state that reaches no later one. The later ones must all drain into
       it, and pi holds the rates at which they do. */
    ptrdiff_t root = -1;
    qc_zero(n, pi);
    for (ptrdiff_t k = 0; k < n; k++) {
        double *rest = Q + k * n + k + 1, total = pi[k] + qc_sum(n - k - 1, rest);
        if (!(total >= DBL_MIN)) {
            if (root >= 0) return QC_SINGULAR;
            root = k;
            for (ptrdiff_t i = k + 1; i < n; i++) pi[i] = Q[i * n + k];
            continue;
        }
        double inverse = 1 / total;
        for (ptrdiff_t i = k + 1; i < n; i++) {
            double factor = Q[i * n + k] *= inverse;
            if (factor == 0) continue;
            qc_axpy(n - k - 1, factor, rest, Q + i * n + k + 1);
            pi[i] += factor * pi[k];
        }
    }
    qc_zero(n, pi);
    pi[root] = 1;
    for (ptrdiff_t k = root; k > 0; k--) {
        if (pi[k] > 1e30) qc_scale(root + 1, 1 / pi[k], pi);
        qc_axpy(k, pi[k], Q + k * n, pi);
    }
    double total = qc_sum(n, pi);
    qc_scale(n, 1 / total, pi);
    return isfinite(total) ? QC_OK : QC_SINGULAR;
}

#endif
