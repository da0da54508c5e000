/* G and R of an infinite QBD. Each method finds `returns` = up G, the rates at which a level is
   re-entered from above; G and R follow from one inverse. */
#ifndef QCORE_FUNDAMENTAL_H
#define QCORE_FUNDAMENTAL_H

#include "finite.h"

typedef struct {
    int method, max_iter; /* 0 for the defaults */
    double tol;
    int iterations, used;
    double rise, fall; /* long-run rates of steps up and down; NaN if phases do not communicate */
} qc_iteration;

typedef struct {
    ptrdiff_t m;
    const double *down, *local, *up;
    double *phases;          /* their stationary vector */
    double *returns, *leaks; /* up G and up (1 - G 1) */
    double *work;            /* QC_SQUARES m^2 + 4 m */
} qc_blocks;

#define QC_SQUARES 9
#define QC_MAX_REDUCTIONS 128
#define QC_MAX_SUBSTITUTIONS 100000
/* A shifted reduction that takes n steps loses about n bits. */
#define QC_MAX_SHIFTED_STEPS 16
/* Its errors are small beside a state's total rate, so not beside rates far below that. */
#define QC_SLOWEST_MIXING 1e-5

QCORE_SHARED int qc_drift(const qc_blocks *q, qc_iteration *it) {
    ptrdiff_t m = q->m;
    for (ptrdiff_t i = 0; i < m * m; i++) q->work[i] = q->down[i] + q->local[i] + q->up[i];
    int status = qc_stationary(m, q->work, q->phases);
    it->rise = it->fall = status ? NAN : 0;
    for (ptrdiff_t i = 0; i < m && !status; i++) {
        it->rise += q->phases[i] * qc_sum(m, q->up + i * m);
        it->fall += q->phases[i] * qc_sum(m, q->down + i * m);
    }
    return status == QC_SINGULAR ? QC_OK : status;
}

QCORE_SHARED double qc_total_rate(const qc_blocks *q, ptrdiff_t i) {
    ptrdiff_t m = q->m, row = i * m;
    return qc_sum(m, q->up + row) + qc_sum(m, q->down + row) + qc_sum(i, q->local + row) +
           qc_sum(m - i - 1, q->local + row + i + 1);
}

/* Whether the phases nearly fall apart, judged by the pivots that qc_drift leaves in `work`. */
QCORE_SHARED int qc_mixes_slowly(const qc_blocks *q) {
    for (ptrdiff_t k = 0, m = q->m; k + 1 < m; k++) {
        double pivot = qc_sum(m - k - 1, q->work + k * m + k + 1);
        if (pivot > 0 && pivot < QC_SLOWEST_MIXING * qc_total_rate(q, k)) return 1;
    }
    return 0;
}

/* Whether each row of `rates` has shrunk to `tol` times that of `start`. */
QCORE_SHARED int qc_faded(ptrdiff_t m, const double *rates, const double *start, double tol) {
    for (ptrdiff_t i = 0; i < m; i++)
        if (!(qc_norm(m, rates + i * m) <= tol * qc_norm(m, start + i * m))) return 0;
    return 1;
}

/* Cyclic reduction without subtraction: accurate in every entry, but slower near load 1. */
QCORE_SHARED int qc_plain_reduction(const qc_blocks *q, qc_iteration *it, int limit) {
    ptrdiff_t m = q->m, size = m * m;
    double *moves = q->work, *above = moves + 4 * size, *join = above + size, spent = 0;
    qc_span span = {moves, moves + size, q->returns, above};
    qc_span doubled = {moves + 2 * size, moves + 3 * size, q->returns, above};
    qc_copy(size, q->up, span.up);
    qc_copy(size, q->down, span.down);
    qc_zero(size, q->returns);
    qc_zero(size, above);
    int status = QC_NOT_CONVERGED;
    for (int step = 1; step <= limit && status; step++) {
        it->iterations++;
        status = qc_double_span(m, q->local, &span, &doubled, join);
        if (status || (status = qc_tick(&spent, 13.0 * m * size))) return status;
        qc_span spare = span;
        span = doubled, doubled = spare;
        /* Classes of phases may drift apart, so that neither fades; then their product does. */
        int settled = qc_faded(m, span.up, q->up, it->tol) ||
                      (!(it->rise <= it->fall) && qc_faded(m, span.down, q->down, it->tol));
        if (!settled && step >= QC_MAX_REDUCTIONS / 2) {
            qc_multiply(m, m, m, join + size, doubled.down, join);
            settled = qc_faded(m, join, q->up, it->tol * it->tol);
        }
        status = settled ? QC_OK : QC_NOT_CONVERGED;
    }
    qc_row_sums(m, m, span.up, q->leaks);
    return status;
}

/* Writes up, down and -local, with each row divided by its total rate, and the
   root at 1 moved away: to 0 if the chain is recurrent, else to infinity. He, Meini and Rhee
   (2001). The G of a recurrent chain becomes G - 1 1'/m; that of a transient one stays. */
QCORE_SHARED void qc_shift(const qc_blocks *q, const qc_iteration *it, double *up, double *down,
                           double *stay) {
    ptrdiff_t m = q->m;
    double *rise = q->work + QC_SQUARES * m * m, *fall = rise + m, total = 0;
    int recurrent = it->rise <= it->fall;
    for (ptrdiff_t i = 0; i < m; i++) {
        const double *local = q->local + i * m;
        double ups = qc_sum(m, q->up + i * m), downs = qc_sum(m, q->down + i * m);
        double rate = qc_total_rate(q, i);
        double size = fabs(rate) > 0 ? fabs(rate) : 1, unit = 1 / size;
        double gain = recurrent ? ups / m : 0, loss = recurrent ? downs / m : 0;
        for (ptrdiff_t j = 0; j < m; j++) {
            up[i * m + j] = q->up[i * m + j] * unit;
            down[i * m + j] = (q->down[i * m + j] - loss) * unit;
            stay[i * m + j] = -(local[j] + gain) * unit;
        }
        stay[i * m + i] = (rate - gain) * unit;
        total += q->phases[i] * size;
    }
    if (!(it->rise > it->fall)) return;
    qc_vecmat(m, m, q->phases, q->up, rise);
    qc_vecmat(m, m, q->phases, q->down, fall);
    for (ptrdiff_t i = 0; i < m; i++) {
        qc_axpy(m, -1 / total, rise, up + i * m);
        qc_axpy(m, -1 / total, fall, stay + i * m);
    }
}

/* Sets `returns` and `leaks` from an estimate of G, which it overwrites. */
QCORE_SHARED void qc_adopt(const qc_blocks *q, const qc_iteration *it, double *G, int is_signed) {
    ptrdiff_t m = q->m;
    double *lost = q->work + QC_SQUARES * m * m;
    if (!is_signed)
        for (ptrdiff_t i = 0; i < m * m; i++) G[i] = G[i] < 0 ? 0 : G[i];
    for (ptrdiff_t i = 0; i < m; i++) {
        lost[i] = it->rise <= it->fall ? 0 : 1 - qc_sum(m, G + i * m);
        if (lost[i] < 0 && !is_signed) lost[i] = 0;
    }
    qc_multiply(m, m, m, q->up, G, q->returns);
    qc_matvec(m, m, q->up, lost, q->leaks);
}

static inline void qc_unshift(ptrdiff_t m, const qc_iteration *it, double *G) {
    if (it->rise <= it->fall)
        for (ptrdiff_t i = 0; i < m * m; i++) G[i] += 1.0 / m;
}

/* The largest row sum of magnitudes; NaN if there is one. */
QCORE_SHARED double qc_row_norm(ptrdiff_t m, const double *A) {
    double largest = 0;
    for (ptrdiff_t i = 0; i < m; i++) {
        double row = qc_norm(m, A + i * m);
        if (row > largest || row != row) largest = row;
    }
    return largest;
}

/* Bini and Meini's cyclic reduction on the shifted blocks. */
QCORE_SHARED int qc_shifted_reduction(const qc_blocks *q, qc_iteration *it, int limit,
                                      int is_signed) {
    ptrdiff_t m = q->m, size = m * m;
    double *up = q->work, *down = up + size, *X = down + size, *Y = X + size, *stay = Y + size;
    double *first = stay + size, *inverse = first + size, *start = inverse + size;
    double *spare = start + size, spent = 0;
    qc_shift(q, it, up, down, stay);
    qc_copy(size, stay, first);
    qc_copy(size, down, start);
    int status, settled = 0;
    for (int step = 0; step < limit && !settled; step++) {
        it->iterations++;
        qc_copy(size, stay, inverse);
        if ((status = qc_invert(m, inverse)) || (status = qc_tick(&spent, 14.0 * m * size)))
            return status;
        qc_multiply(m, m, m, up, inverse, X);
        qc_multiply(m, m, m, X, down, spare);
        qc_axpy(size, -1, spare, first);
        /* The next term is near (X up) (stay^-1) (Y down): the square of this one, over stay. */
        double gain = qc_row_norm(m, inverse), term = qc_row_norm(m, X) * qc_row_norm(m, down);
        if (!isfinite(term)) return QC_SINGULAR;
        if ((settled = term * term * gain <= it->tol)) break;
        qc_axpy(size, -1, spare, stay);
        qc_multiply(m, m, m, down, inverse, Y);
        qc_gemm(m, m, m, -1, Y, m, up, m, 1, stay, m);
        double *old_up = up, *old_down = down;
        qc_multiply(m, m, m, X, old_up, up = spare);
        qc_multiply(m, m, m, Y, old_down, down = old_up);
        spare = old_down;
    }
    if ((status = qc_invert(m, first))) return status;
    qc_multiply(m, m, m, first, start, X);
    qc_unshift(m, it, X);
    qc_adopt(q, it, X, is_signed);
    return settled ? QC_OK : QC_NOT_CONVERGED;
}

QCORE_SHARED int qc_cyclic_reduction(const qc_blocks *q, qc_iteration *it, int is_signed) {
    int limit = it->max_iter ? it->max_iter : QC_MAX_REDUCTIONS;
    if (is_signed) return qc_shifted_reduction(q, it, limit, 1);
    /* Far from load 1 the shift saves nothing, and would cost the small entries their accuracy. */
    if (it->rise < 2 * it->fall && it->fall < 2 * it->rise && !qc_mixes_slowly(q)) {
        int steps = limit < QC_MAX_SHIFTED_STEPS ? limit : QC_MAX_SHIFTED_STEPS;
        int status = qc_shifted_reduction(q, it, steps, 0);
        if (status != QC_SINGULAR && (status != QC_NOT_CONVERGED || steps == limit)) return status;
    }
    return qc_plain_reduction(q, it, limit - it->iterations);
}

/* Latouche and Ramaswami's logarithmic reduction on the shifted blocks. */
QCORE_SHARED int qc_logarithmic_reduction(const qc_blocks *q, qc_iteration *it, int is_signed) {
    ptrdiff_t m = q->m, size = m * m;
    double *up = q->work, *down = up + size, *stay = down + size, *rise = stay + size;
    double *fall = rise + size, *G = fall + size, *path = G + size, spent = 0;
    int status, settled = 0, limit = it->max_iter ? it->max_iter : QC_MAX_REDUCTIONS;
    qc_shift(q, it, up, down, stay);
    if ((status = qc_invert(m, stay))) return status;
    qc_multiply(m, m, m, stay, up, rise);
    qc_multiply(m, m, m, stay, down, fall);
    qc_copy(size, fall, G);
    qc_copy(size, rise, path);
    while (it->iterations < limit && !settled) {
        it->iterations++;
        qc_identity(m, stay);
        qc_gemm(m, m, m, -1, rise, m, fall, m, 1, stay, m);
        qc_gemm(m, m, m, -1, fall, m, rise, m, 1, stay, m);
        if ((status = qc_invert(m, stay)) || (status = qc_tick(&spent, 18.0 * m * size)))
            return status;
        qc_multiply(m, m, m, rise, rise, up);
        qc_multiply(m, m, m, fall, fall, down);
        qc_multiply(m, m, m, stay, up, rise);
        qc_multiply(m, m, m, stay, down, fall);
        qc_add_product(m, m, m, path, fall, G);
        qc_multiply(m, m, m, path, rise, up);
        qc_copy(size, up, path);
        /* What G still lacks is path G^(2^k), and G^(2^k) is about fall^2. */
        qc_multiply(m, m, m, path, fall, up);
        settled = qc_row_norm(m, up) * qc_row_norm(m, fall) <= it->tol;
    }
    qc_unshift(m, it, G);
    qc_adopt(q, it, G, is_signed);
    return settled ? QC_OK : QC_NOT_CONVERGED;
}

/* G := (-local)^-1 (down + up G^2), rising from zero. */
QCORE_SHARED int qc_substitution(const qc_blocks *q, qc_iteration *it, int is_signed) {
    ptrdiff_t m = q->m, size = m * m;
    double *inverse = q->work, *rise = inverse + size, *fall = rise + size, *G = fall + size;
    double *change = G + size, *both = change + size, *square = both + size, spent = 0;
    int status, settled = 0, limit = it->max_iter ? it->max_iter : QC_MAX_SUBSTITUTIONS;
    for (ptrdiff_t i = 0; i < m; i++)
        q->leaks[i] = qc_sum(m, q->up + i * m) + qc_sum(m, q->down + i * m);
    qc_copy(size, q->local, inverse);
    if ((status = qc_invert_generator(m, inverse, q->leaks))) return status;
    qc_multiply(m, m, m, inverse, q->up, rise);
    qc_multiply(m, m, m, inverse, q->down, change);
    qc_zero(size, G);
    /* Iterating on the change, G'^2 - G^2 = change G' + G change, keeps it clear of rounding. */
    for (double last = INFINITY; it->iterations < limit && !settled; it->iterations++) {
        qc_multiply(m, m, m, G, change, square);
        qc_axpy(size, 1, change, G);
        qc_add_product(m, m, m, change, G, square);
        qc_multiply(m, m, m, rise, square, change);
        double step = qc_row_norm(m, change);
        settled = step == 0 || (it->iterations && step <= it->tol * (1 - step / last));
        last = step;
        if ((status = qc_tick(&spent, 6.0 * m * size + 300))) return status;
    }
    qc_adopt(q, it, G, is_signed);
    return settled ? QC_OK : QC_NOT_CONVERGED;
}

/* N = (-(local + up G))^-1, G = N down, R = up N */
QCORE_SHARED int qc_finish_matrices(const qc_blocks *q, double *G, double *R) {
    ptrdiff_t m = q->m, size = m * m;
    double *W = q->work, *N = W + size;
    for (ptrdiff_t i = 0; i < size; i++) W[i] = q->local[i] + q->returns[i];
    for (ptrdiff_t i = 0; i < m; i++) q->leaks[i] += qc_sum(m, q->down + i * m);
    qc_identity(m, N);
    int status = qc_solve_generator(m, m, W, q->leaks);
    if (status) return status;
    if (G) qc_multiply(m, m, m, N, q->down, G);
    if (R) qc_multiply(m, m, m, q->up, N, R);
    return isfinite(qc_norm(size, N)) ? QC_OK : QC_SINGULAR;
}

QCORE_SHARED int qc_has_negative_rates(ptrdiff_t m, const double *down, const double *local,
                                       const double *up) {
    int found = qc_any_negative(m * m, down) || qc_any_negative(m * m, up);
    /* Between two diagonal entries lie m others. */
    for (ptrdiff_t i = 0; i + 1 < m && !found; i++) found = qc_any_negative(m, local + i * (m + 1) + 1);
    return found;
}

QCORE_SHARED int qc_fundamental_dense(ptrdiff_t m, const double *down, const double *local,
                                      const double *up, qc_iteration *it, double *G, double *R) {
    qc_scratch scratch;
    double *work = qc_reserve(&scratch, (QC_SQUARES + 1) * m * m + 6 * m);
    if (!work) return QC_NO_MEMORY;
    qc_blocks q = {m, down, local, up, NULL, work + (QC_SQUARES * m + 4) * m, NULL, work};
    q.phases = q.returns + m * m, q.leaks = q.phases + m;
    int is_signed = qc_has_negative_rates(m, down, local, up), status = qc_drift(&q, it);
    it->iterations = 0;
    if (!(it->tol > 0)) it->tol = DBL_EPSILON / 2;
    if (!status)
        status = it->method == QC_LOGARITHMIC    ? qc_logarithmic_reduction(&q, it, is_signed)
                 : it->method == QC_SUBSTITUTION ? qc_substitution(&q, it, is_signed)
                                                 : qc_cyclic_reduction(&q, it, is_signed);
    if (status == QC_OK || status == QC_NOT_CONVERGED) {
        int finished = qc_finish_matrices(&q, G, R);
        if (finished) status = finished;
    }
    return qc_release(&scratch, status);
}

#endif
