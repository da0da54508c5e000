/* G and R of an infinite QBD. Each method finds `returns` = up G, the rates at which a level is
   re-entered from above; G and R follow from one inverse. */
#ifndef QCORE_FUNDAMENTAL_H
#define QCORE_FUNDAMENTAL_H

#include "qbd/finite.h"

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

#define QC_SQUARES 8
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

/* Whether the level moves far more slowly than the phases, or the phases nearly fall apart. The
   pivots that qc_drift leaves in `work` show the latter. */
QCORE_SHARED int qc_is_stiff(const qc_blocks *q, const qc_iteration *it) {
    double flow = 0;
    for (ptrdiff_t k = 0, m = q->m; k < m; k++) {
        double rate = qc_total_rate(q, k), pivot = qc_sum(m - k - 1, q->work + k * m + k + 1);
        if (pivot > 0 && pivot < QC_SLOWEST_MIXING * rate) return 1;
        flow += q->phases[k] * rate;
    }
    return it->rise < QC_SLOWEST_MIXING * flow;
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

/* Writes up, down and -local with the root at 1 moved away: to 0 if the chain is recurrent, else
   to infinity. He, Meini and Rhee (2001). The G of a recurrent chain becomes G - 1 1'/m; that of a
   transient one stays. `returns` gets what is added to local. All rows are divided by their total
   rates, which are left in `leaks`. */
QCORE_SHARED void qc_shift(const qc_blocks *q, const qc_iteration *it, double *up, double *down,
                           double *stay) {
    ptrdiff_t m = q->m;
    double *from_up = q->work + QC_SQUARES * m * m, *to_local = from_up + m;
    double from_down = it->rise <= it->fall ? 1.0 / m : 0;
    for (ptrdiff_t j = 0; j < m; j++) from_up[j] = 0, to_local[j] = from_down;
    if (it->rise > it->fall) {
        qc_gemm(1, m, m, 1 / it->rise, q->phases, m, q->up, m, 0, from_up, m);
        qc_gemm(1, m, m, 1 / it->rise, q->phases, m, q->down, m, 0, to_local, m);
    }
    for (ptrdiff_t i = 0, row = 0; i < m; i++, row += m) {
        double ups = qc_sum(m, q->up + row), downs = qc_sum(m, q->down + row);
        double rate = qc_total_rate(q, i), unit = 1 / (q->leaks[i] = rate ? fabs(rate) : 1);
#pragma omp simd
        for (ptrdiff_t j = 0; j < m; j++) {
            up[row + j] = (q->up[row + j] - ups * from_up[j]) * unit;
            down[row + j] = (q->down[row + j] - downs * from_down) * unit;
            q->returns[row + j] = ups * to_local[j] * unit;
            stay[row + j] = -(q->local[row + j] + ups * to_local[j]) * unit;
        }
        stay[row + i] = rate * unit - q->returns[row + i];
    }
}

/* Clears `returns` of negative rounding errors, and sets `leaks` to match it. */
QCORE_SHARED void qc_settle_returns(const qc_blocks *q, const qc_iteration *it, int is_signed) {
    for (ptrdiff_t i = 0, m = q->m; i < m; i++) {
        double *row = q->returns + i * m;
        for (ptrdiff_t j = 0; j < m && !is_signed; j++) row[j] = row[j] < 0 ? 0 : row[j];
        double leak = it->rise <= it->fall ? 0 : qc_sum(m, q->up + i * m) - qc_sum(m, row);
        q->leaks[i] = leak < 0 && !is_signed ? 0 : leak;
    }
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
    double *inverse = stay + size, *spare = inverse + size, spent = 0;
    qc_shift(q, it, up, down, stay);
    int status, settled = 0;
    for (int step = 0; step < limit && !settled; step++) {
        it->iterations++;
        qc_copy(size, stay, inverse);
        if ((status = qc_invert(m, inverse)) || (status = qc_tick(&spent, 14.0 * m * size)))
            return status;
        qc_multiply(m, m, m, up, inverse, X);
        qc_multiply(m, m, m, X, down, spare);
        qc_axpy(size, 1, spare, q->returns);
        /* The next term is near (X up) (stay^-1) (Y down): the square of this one, over stay. */
        double gain = qc_row_norm(m, inverse), term = qc_row_norm(m, X) * qc_row_norm(m, down);
        if (!isfinite(term)) return QC_SINGULAR;
        if ((settled = term * term * gain <= it->tol)) break;
        if (qc_pause(m)) return QC_INTERRUPTED;
        qc_axpy(size, -1, spare, stay);
        qc_multiply(m, m, m, down, inverse, Y);
        qc_gemm(m, m, m, -1, Y, m, up, m, 1, stay, m);
        if (qc_pause(m)) return QC_INTERRUPTED;
        double *old_up = up, *old_down = down;
        qc_multiply(m, m, m, X, old_up, up = spare);
        qc_multiply(m, m, m, Y, old_down, down = old_up);
        spare = old_down;
    }
    for (ptrdiff_t i = 0; i < m; i++) qc_scale(m, q->leaks[i], q->returns + i * m);
    qc_settle_returns(q, it, is_signed);
    return settled ? QC_OK : QC_NOT_CONVERGED;
}

QCORE_SHARED int qc_cyclic_reduction(const qc_blocks *q, qc_iteration *it, int is_signed) {
    int limit = it->max_iter ? it->max_iter : QC_MAX_REDUCTIONS;
    if (is_signed) return qc_shifted_reduction(q, it, limit, 1);
    /* Far from load 1 the shift saves nothing, and would cost the small entries their accuracy. */
    if (it->rise < 2 * it->fall && it->fall < 2 * it->rise && !qc_is_stiff(q, it)) {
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
        if (qc_pause(m)) return QC_INTERRUPTED;
        qc_add_product(m, m, m, path, fall, G);
        qc_multiply(m, m, m, path, rise, up);
        qc_copy(size, up, path);
        /* What G still lacks is path G^(2^k), and G^(2^k) is about fall^2. */
        qc_multiply(m, m, m, path, fall, up);
        settled = qc_row_norm(m, up) * qc_row_norm(m, fall) <= it->tol;
    }
    for (ptrdiff_t i = 0; i < size && it->rise <= it->fall; i++) G[i] += 1.0 / m;
    qc_multiply(m, m, m, q->up, G, q->returns);
    qc_settle_returns(q, it, is_signed);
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
    qc_multiply(m, m, m, q->up, G, q->returns);
    qc_settle_returns(q, it, is_signed);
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
    if (status || (status = qc_pause(m))) return status;
    if (G) qc_multiply(m, m, m, N, q->down, G);
    if (R) qc_multiply(m, m, m, q->up, N, R);
    return isfinite(qc_norm(size, N)) ? QC_OK : QC_SINGULAR;
}

QCORE_SHARED int qc_has_negative_rates(ptrdiff_t m, const double *down, const double *local,
                                       const double *up) {
    int found = qc_any_negative(m * m, down) || qc_any_negative(m * m, up);
    /* Between two diagonal entries lie m others. */
    for (ptrdiff_t i = 0; i + 1 < m && !found; i++)
        found = qc_any_negative(m, local + i * (m + 1) + 1);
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
