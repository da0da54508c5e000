/* How fast the modes of a small matrix grow. Repeated squaring tells that several times sooner than
   an eigenvalue routine does, since it is all products. Each `work` has room for two matrices. */
#ifndef QCORE_TAIL_MODES_H
#define QCORE_TAIL_MODES_H

#include "linalg/dense.h"

#define TAIL_SQUARINGS 56

QCORE_INLINE double tail_trace(ptrdiff_t n, ptrdiff_t stride, const double *A) {
    double total = 0;
    for (ptrdiff_t i = 0; i < n; i++) total += A[i * stride + i];
    return total;
}

/* A complex matrix R + iJ is [R, J; -J, R], and has `width` 2n. This writes its lower half. */
QCORE_INLINE void tail_complete(ptrdiff_t n, ptrdiff_t width, double *A) {
    for (ptrdiff_t i = 0; i < width - n; i++) {
        const double *__restrict upper = A + i * width;
        double *__restrict lower = A + (n + i) * width;
        for (ptrdiff_t j = 0; j < n; j++) lower[j] = -upper[n + j], lower[n + j] = upper[j];
    }
}

/* B = exp(h M) to second order, for a step h in which no mode turns by more than `angle`. */
QCORE_INLINE double tail_step(ptrdiff_t n, ptrdiff_t width, const double *M, double angle,
                              double *B) {
    double fastest = 1e-300;
    for (ptrdiff_t i = 0; i < n; i++) {
        const double rate = qc_norm(width, M + i * width);
        fastest = rate > fastest ? rate : fastest;
    }
    const double h = angle / fastest;
    for (ptrdiff_t i = 0; i < width * width; i++) B[width * width + i] = h * M[i];
    qc_copy(n * width, B + width * width, B);
    qc_gemm(n, width, width, 0.5, B + width * width, width, B + width * width, width, 1, B, width);
    for (ptrdiff_t i = 0; i < n; i++) B[i * width + i] += 1;
    return h;
}

/* Whether every mode of M decays. Only the upper half of a complex M need be given. */
QCORE_CLONES static int tail_decays(ptrdiff_t n, ptrdiff_t width, double *M, double *work) {
    double *power = work, *next = work + width * width;
    tail_complete(n, width, M);
    tail_step(n, width, M, 0.5, power);
    for (int k = 0; k < TAIL_SQUARINGS; k++) {
        const double size = qc_dot(n * width, power, power);
        if (size < 1) return 1;
        if (!(size < 1e100 && fabs(tail_trace(n, width, power)) <= n)) return 0;
        tail_complete(n, width, power);
        qc_multiply(n, width, width, power, power, next);
        double *kept = power;
        power = next, next = kept;
    }
    return 0;
}

/* The largest real part of an eigenvalue; to some three digits only, if that mode oscillates. */
QCORE_CLONES static double tail_growth(ptrdiff_t n, const double *M, double *work) {
    if (n == 1) return M[0];
    if (n == 2) {
        const double half = (M[0] - M[3]) / 2, square = half * half + M[1] * M[2];
        return (M[0] + M[3]) / 2 + (square > 0 ? sqrt(square) : 0);
    }
    double *power = work, *next = work + n * n, sizes[TAIL_SQUARINGS];
    double time = tail_step(n, n, M, 0.125, power), rate = 0;
    for (int k = 0; k < TAIL_SQUARINGS; k++) {
        const double scale = 1 / (sizes[k] = qc_dot(n * n, power, power));
        const double trace = tail_trace(n, n, power);
        qc_gemm(n, n, n, scale, power, n, power, n, 0, next, n);
        const double after = tail_trace(n, n, next);
        if (fabs(after - scale * trace * trace) < 1e-6 * after) { /* one mode is left */
            qc_transpose(n, n, next, power);
            return qc_dot(n * n, M, power) / after;
        }
        double *kept = power;
        power = next, next = kept;
    }
    for (int k = 0; k < TAIL_SQUARINGS; k++) rate += log(sizes[k]) / (time *= 2);
    return rate;
}

/* The change to A that mirrors its growing modes in the imaginary axis, if they are at most two.
   Newton's iteration takes A to its sign, which picks them out. */
QCORE_CLONES static int tail_mirror(ptrdiff_t n, const double *A, double *work, double *change) {
    double *sign = work, *inverse = work + n * n, moved = 1;
    qc_copy(n * n, A, sign);
    for (int step = 0; moved > 1e-6; step++) {
        qc_copy(n * n, sign, inverse);
        if (step == TAIL_SQUARINGS || qc_invert(n, inverse)) return QC_NOT_CONVERGED;
        const double ratio = qc_dot(n * n, inverse, inverse) / qc_dot(n * n, sign, sign);
        const double scale = moved > 1e-2 ? sqrt(sqrt(ratio)) : 1, back = 1 / scale;
        for (ptrdiff_t i = 0; i < n * n; i++) {
            change[i] = sign[i] * scale - inverse[i] * back;
            sign[i] = (sign[i] * scale + inverse[i] * back) / 2;
        }
        moved = qc_norm(n * n, change) / qc_norm(n * n, sign);
    }
    for (ptrdiff_t i = 0; i < n; i++) sign[i * n + i] += 1; /* twice their projector */
    if (!(tail_trace(n, n, sign) < 5)) return QC_NOT_CONVERGED;
    qc_gemm(n, n, n, -1, A, n, sign, n, 0, change, n);
    if (tail_trace(n, n, sign) > 3) {
        const double sum = tail_trace(n, n, change);
        qc_transpose(n, n, change, inverse);
        if (2 * qc_dot(n * n, change, inverse) < sum * sum) /* a conjugate pair */
            for (ptrdiff_t i = 0; i < n * n; i++) change[i] = sum / 4 * sign[i];
    }
    return QC_OK;
}

#endif
