/* A station's chain under a tilt: its stationary distribution, its resolvent, and projections.

   A level's states are (state of the servers, phase of the streams), in that order. The block that
   leads down is U V, where V restarts a server, and has few rows if one server has a renewal law.
   With A = shift - local and P = A^-1 up, Woodbury's identity gives, from the top down,

       Y = P X[n+1],   W[n] = Y (I - V Y)^-1,   X[n] = (I + W[n] V) A^-1 U.

   All these are kept transposed, so that vector instructions run along the longer side. */
#ifndef QCORE_TAIL_LEVELS_H
#define QCORE_TAIL_LEVELS_H

#include "linalg/dense.h"

/* X has reached its limit once it changes by less than this share from level to level. */
#define TAIL_SETTLED 1e-13

typedef struct {
    ptrdiff_t phases, states, rank; /* m, s and q */
    ptrdiff_t kinds, top;           /* levels from kinds - 1 upwards have the same servers */
    const double *silent, *start;   /* kinds x s x s */
    const double *finish;           /* kinds x s x q */
    const double *restart;          /* s numbers if q = 1 < s; otherwise NULL, and V = I */
    const double *arriving;         /* m x m */
} tail_chain;

typedef struct {
    const tail_chain *chain;
    ptrdiff_t w, r, slots;                   /* the orders of a level and of V; see tail_slot */
    double *inverse, *P, *entry, *restarted; /* by slot: A^-1 (as it is), P, A^-1 U, V A^-1 U */
    double *W, *X;                           /* by level */
    double *square, *spare, *Y, *Z, *vector;
    ptrdiff_t settled; /* the levels from kinds - 1 up to this one share its W and X */
} tail_factors;

QCORE_INLINE ptrdiff_t tail_kind(const tail_chain *c, ptrdiff_t level) {
    return level < c->kinds ? level : c->kinds - 1;
}

/* The top level has factors of its own, stored after the other kinds'. */
QCORE_INLINE ptrdiff_t tail_slot(const tail_factors *f, ptrdiff_t level) {
    return level == f->chain->top ? f->slots - 1 : tail_kind(f->chain, level);
}

QCORE_INLINE ptrdiff_t tail_place(const tail_factors *f, ptrdiff_t level) {
    return (level >= f->chain->kinds - 1 && level < f->settled ? f->settled : level) * f->w * f->r;
}

/* How many numbers the factors take. With `memory`, lays them out in it. */
static size_t tail_lay_out(const tail_chain *c, double *memory, tail_factors *f) {
    const size_t w = c->phases * c->states, r = c->phases * c->rank, levels = c->top + 1;
    const size_t slots = (c->kinds < c->top ? c->kinds : c->top) + 1;
    double **places[] = {&f->inverse, &f->P,     &f->entry, &f->restarted, &f->W,     &f->X,
                         &f->square,  &f->spare, &f->Y,     &f->Z,         &f->vector};
    const size_t sizes[] = {slots * w * w,  slots * w * w,  slots * w * r, slots * r * r,
                            levels * w * r, levels * w * r, w * w,         w * w,
                            w * r,          r * r,          levels * w};
    size_t total = 0;
    for (int i = 0; i < 11; total += sizes[i++])
        if (memory) *places[i] = memory + total;
    f->chain = c, f->w = w, f->r = r, f->slots = slots;
    return total;
}

/* The last vector starts at `last`, and may overlap the one before it. */
QCORE_INLINE void tail_columns(const int vectors, ptrdiff_t last, ptrdiff_t k, const double *x,
                               const double *A, ptrdiff_t stride, double *y) {
    qc_vector even[6], odd[6], zero = {0};
#define TAIL_EACH QC_UNROLL for (int v = 0; v < vectors; v++)
#define TAIL_AT(row) QC_AT(row + (v == vectors - 1 ? last : v * QC_LANES))
    TAIL_EACH even[v] = TAIL_AT(y), odd[v] = zero;
    for (; k > 1; k -= 2, x += 2, A += 2 * stride) {
        TAIL_EACH even[v] += x[0] * TAIL_AT(A), odd[v] += x[1] * TAIL_AT(A + stride);
    }
    if (k) {
        TAIL_EACH even[v] += x[0] * TAIL_AT(A);
    }
    TAIL_EACH TAIL_AT(y) = even[v] + odd[v];
}

/* y += x A, for A of k x n */
QCORE_INLINE void tail_add_rows(ptrdiff_t k, ptrdiff_t n, const double *x, const double *A,
                                double *y) {
    if (n < QC_LANES) {
        for (ptrdiff_t j = 0; j < n; j++)
            for (ptrdiff_t p = 0; p < k; p++) y[j] += x[p] * A[p * n + j];
        return;
    }
    for (ptrdiff_t j = 0, width; j < n; j += width) {
        width = n - j > 6 * QC_LANES ? 4 * QC_LANES : n - j;
#define TAIL_CASE(count) \
    case count: tail_columns(count, width - QC_LANES, k, x, A + j, n, y + j); break
        switch ((width + QC_LANES - 1) / QC_LANES) {
            TAIL_CASE(1); TAIL_CASE(2); TAIL_CASE(3); TAIL_CASE(4); TAIL_CASE(5); TAIL_CASE(6);
        }
    }
}

QCORE_INLINE void tail_dots(const int rows, ptrdiff_t n, const double *A, const double *x,
                            double *y) {
    qc_vector sum[4], zero = {0};
    double total[4];
    ptrdiff_t j = 0;
#define TAIL_ROWS QC_UNROLL for (int i = 0; i < rows; i++)
    TAIL_ROWS sum[i] = zero;
    for (; j + QC_LANES <= n; j += QC_LANES) {
        TAIL_ROWS sum[i] += QC_AT(A + i * n + j) * QC_AT(x + j);
    }
    TAIL_ROWS total[i] = qc_sum(QC_LANES, (const double *)&sum[i]);
    for (int extra = 0; extra < QC_LANES - 1 && j < n; extra++, j++) {
        TAIL_ROWS total[i] += A[i * n + j] * x[j];
    }
    TAIL_ROWS y[i] += total[i];
}

/* y += A x, for A of k x n */
QCORE_INLINE void tail_add_dots(ptrdiff_t k, ptrdiff_t n, const double *A, const double *x,
                                double *y) {
    ptrdiff_t i = 0;
    for (; i + 4 <= k; i += 4) tail_dots(4, n, A + i * n, x, y + i);
    for (; i < k; i++) tail_dots(1, n, A + i * n, x, y + i);
}

/* y += factor (S ⊗ I) x, for S of `rows` x `columns` with these strides, on blocks of `size` */
QCORE_INLINE void tail_mix(ptrdiff_t rows, ptrdiff_t columns, const double *S, ptrdiff_t down,
                           ptrdiff_t across, double factor, ptrdiff_t size, const double *x,
                           double *y) {
    for (ptrdiff_t i = 0; i < rows; i++)
        for (ptrdiff_t j = 0; j < columns; j++)
            if (S[i * down + j * across] != 0)
                qc_axpy(size, factor * S[i * down + j * across], x + j * size, y + i * size);
}

/* y = factor V x, for `width` columns */
QCORE_INLINE void tail_restart(const tail_chain *c, double factor, ptrdiff_t width, const double *x,
                               double *y) {
    const ptrdiff_t size = c->phases * c->rank * width;
    const double first = c->restart ? factor * c->restart[0] : factor;
    for (ptrdiff_t j = 0; j < size; j++) y[j] = first * x[j];
    if (c->restart) tail_mix(1, c->states - 1, c->restart + 1, 0, 1, factor, size, x + size, y);
}

/* y += (x B) V, for the transpose of B. x may be y. */
QCORE_INLINE void tail_add_restarted(const tail_factors *f, const double *x, const double *B,
                                     double *y) {
    const tail_chain *c = f->chain;
    qc_zero(f->r, f->Y);
    tail_add_dots(f->r, f->w, B, x, f->Y);
    if (c->restart) tail_mix(c->states, 1, c->restart, 1, 0, 1, f->r, f->Y, y);
    else qc_axpy(f->r, 1, f->Y, y);
}

/* The transpose of shift - local, where the phases move by `moves` while the jobs stay, and `s`
   states of the servers by `silent`. */
static void tail_local(ptrdiff_t m, const double *moves, ptrdiff_t s, const double *silent,
                       double shift, double *A) {
    const ptrdiff_t w = m * s;
    qc_zero(w * w, A);
    for (ptrdiff_t y = 0; y < s; y++)
        for (ptrdiff_t j = 0; j < m; j++) {
            double *row = A + (y * m + j) * w;
            for (ptrdiff_t x = 0; x < s; x++) row[x * m + j] = -silent[x * s + y];
            for (ptrdiff_t i = 0; i < m; i++) row[y * m + i] -= moves[i * m + j];
            row[y * m + j] += shift;
        }
}

/* Its inverse; by substitution if the servers' states only move on, as with most laws. */
QCORE_INLINE int tail_invert_local(const tail_factors *f, const double *moves, const double *silent,
                                   double shift, double *inverse) {
    const ptrdiff_t m = f->chain->phases, s = f->chain->states, w = f->w;
    for (ptrdiff_t x = 1; x < s; x++)
        if (qc_norm(x, silent + x * s) != 0) {
            tail_local(m, moves, s, silent, shift, inverse);
            return qc_invert(w, inverse);
        }
    for (ptrdiff_t y = 0; y < s; y++) {
        const double *own = silent + y * s + y;
        if (!y || *own != own[-s - 1]) {
            tail_local(m, moves, 1, own, shift, f->Z);
            const int status = qc_invert(m, f->Z);
            if (status) return status;
        }
        double *rows = inverse + y * m * w;
        qc_zero(m * w, rows);
        for (ptrdiff_t j = 0; j < m; j++) qc_copy(m, f->Z + j * m, rows + j * w + y * m);
        if (!y) continue;
        qc_zero(m * w, f->spare);
        tail_mix(1, y, silent + y, 0, s, 1, m * w, inverse, f->spare);
        qc_gemm(m, y * m, m, 1, f->Z, m, f->spare, w, 0, rows, w);
    }
    return QC_OK;
}

/* Without `moves`, A is taken as I. */
QCORE_CLONES static int tail_factor_slot(tail_factors *f, ptrdiff_t level, const double *moves,
                                         double shift, double served) {
    const tail_chain *c = f->chain;
    const ptrdiff_t m = c->phases, s = c->states, w = f->w, r = f->r, slot = tail_slot(f, level);
    const ptrdiff_t kind = tail_kind(c, level);
    double *inverse = f->square, *P = f->P + slot * w * w, *entry = f->entry + slot * w * r;
    int status = QC_OK;
    if (moves) status = tail_invert_local(f, moves, c->silent + kind * s * s, shift, inverse);
    else qc_identity(w, inverse);
    if (status) return status;
    qc_transpose(w, w, inverse, f->inverse + slot * w * w);
    if (level < c->top) {
        qc_transpose(m, m, c->arriving, f->Z);
        for (ptrdiff_t x = 0; x < s; x++)
            qc_multiply(m, w, m, f->Z, inverse + x * m * w, f->spare + x * m * w);
        qc_zero(w * w, P);
        tail_mix(s, s, c->start + kind * s * s, 1, s, 1, m * w, f->spare, P);
    }
    if (!level) return QC_OK;
    qc_zero(w * r, entry);
    tail_mix(c->rank, s, c->finish + kind * s * c->rank, 1, c->rank, served, m * w, inverse, entry);
    for (ptrdiff_t i = 0; i < r; i++)
        tail_restart(c, 1, 1, entry + i * w, f->restarted + (slot * r + i) * r);
    return QC_OK;
}

/* The phases move by `below` or, in the full station, by `full`; a completion counts `served`
   times. If `steady`, there is no tilt or shift, and level 0 is left with only its Y. */
QCORE_CLONES static int tail_factor(tail_factors *f, const double *below, const double *full,
                                    double served, double shift, int steady) {
    const tail_chain *c = f->chain;
    const ptrdiff_t w = f->w, r = f->r, size = w * r;
    double spent = 0;
    int status;
    for (ptrdiff_t slot = 0; slot < f->slots; slot++) {
        const ptrdiff_t level = slot == f->slots - 1 ? c->top : slot;
        const double *moves = steady && !level ? NULL : level == c->top ? full : below;
        if ((status = tail_factor_slot(f, level, moves, shift, served))) return status;
        if (qc_tick(&spent, 4.0 * w * w * w)) return QC_INTERRUPTED;
    }
    f->settled = 0;
    if (c->top) qc_copy(size, f->entry + (f->slots - 1) * size, f->X + c->top * size);
    for (ptrdiff_t level = c->top - 1; level >= 0; level--) {
        const ptrdiff_t slot = tail_slot(f, level);
        double *W = f->W + level * size, *X = f->X + level * size;
        const double *above = f->X + tail_place(f, level + 1);
        qc_multiply(r, w, w, above, f->P + slot * w * w, f->Y);
        if (steady && !level) break;
        for (ptrdiff_t i = 0; i < r; i++) {
            tail_restart(c, -1, 1, f->Y + i * w, f->Z + i * r);
            f->Z[i * r + i] += 1;
        }
        if (r == 1) f->Z[0] = 1 / f->Z[0];
        else if ((status = qc_invert(r, f->Z))) return status;
        qc_multiply(r, w, r, f->Z, f->Y, W);
        if (!level) break;
        qc_copy(size, f->entry + slot * size, X);
        qc_add_product(r, w, r, f->restarted + slot * r * r, W, X);
        if (steady) { /* X is stochastic; its rounding errors would grow by the load a level. */
            double *sums = f->Y;
            qc_copy(w, X, sums);
            for (ptrdiff_t i = 1; i < r; i++) qc_axpy(w, 1, X + i * w, sums);
            for (ptrdiff_t j = 0; j < w; j++) sums[j] = 1 / sums[j];
            for (ptrdiff_t i = 0; i < r; i++)
                for (ptrdiff_t j = 0; j < w; j++) X[i * w + j] *= sums[j];
        }
        if (level >= c->kinds && fabs(X[0] - above[0]) <= TAIL_SETTLED * w * (1 + fabs(X[0]))) {
            qc_copy(size, X, f->Y);
            qc_axpy(size, -1, above, f->Y);
            if (qc_norm(size, f->Y) <= TAIL_SETTLED * qc_norm(size, X))
                f->settled = level, level = c->kinds - 1;
        }
        if (qc_tick(&spent, 6.0 * w * size)) return QC_INTERRUPTED;
    }
    return QC_OK;
}

/* y[n] = x[n] A^-1 for all levels or, if not `left`, A^-1 x[n] */
static void tail_apply_inverses(const tail_factors *f, int left, const double *x, double *y) {
    const ptrdiff_t w = f->w, top = f->chain->top;
    for (ptrdiff_t level = 0, count; level <= top; level += count) {
        const ptrdiff_t slot = tail_slot(f, level);
        const double *inverse = f->inverse + slot * w * w;
        count = slot == f->slots - 2 ? top - level : 1;
        if (!left && count == 1) {
            qc_matvec(w, w, inverse, x + level * w, y + level * w);
            continue;
        }
        if (!left) qc_transpose(w, w, inverse, f->square);
        qc_multiply(count, w, w, x + level * w, left ? inverse : f->square, y + level * w);
    }
}

/* The pass upwards of a solve from the left, on what `f->vector` holds. */
QCORE_CLONES static void tail_ascend(const tail_factors *f, ptrdiff_t first, double *x) {
    const ptrdiff_t w = f->w, top = f->chain->top;
    for (ptrdiff_t n = first; n <= top; n++) {
        double *here = f->vector + n * w;
        if (n) tail_add_dots(w, w, f->P + tail_slot(f, n - 1) * w * w, here - w, here);
        if (n < top) tail_add_restarted(f, here, f->W + tail_place(f, n), here);
    }
    tail_apply_inverses(f, 1, f->vector, x);
}

/* x = given (shift - Q)^-1 */
QCORE_CLONES static void tail_solve_left(const tail_factors *f, const double *given, double *x) {
    const ptrdiff_t w = f->w, top = f->chain->top;
    qc_copy((top + 1) * w, given, f->vector);
    for (ptrdiff_t n = top; n > 0; n--)
        tail_add_restarted(f, f->vector + n * w, f->X + tail_place(f, n), f->vector + (n - 1) * w);
    tail_ascend(f, 0, x);
}

/* x = (shift - Q)^-1 given */
QCORE_CLONES static void tail_solve_right(const tail_factors *f, const double *given, double *x) {
    const ptrdiff_t w = f->w, r = f->r, top = f->chain->top;
    tail_apply_inverses(f, 0, given, x);
    for (ptrdiff_t n = top - 1; n >= 0; n--) {
        tail_add_rows(w, w, x + (n + 1) * w, f->P + tail_slot(f, n) * w * w, x + n * w);
        tail_restart(f->chain, 1, 1, x + n * w, f->Y);
        tail_add_rows(r, w, f->Y, f->W + tail_place(f, n), x + n * w);
    }
    for (ptrdiff_t n = 1; n <= top; n++) {
        tail_restart(f->chain, 1, 1, x + (n - 1) * w, f->Y);
        tail_add_rows(r, w, f->Y, f->X + tail_place(f, n), x + n * w);
    }
}

/* A multiple of the x with x Q = 0. Each pivot is a sum of rates, after Grassmann, Taksar and
   Heyman, even if some are negative: qc_stationary would then pivot, and lose the rare states. */
QCORE_CLONES static void tail_balance(ptrdiff_t n, double *Q, double *x) {
    for (ptrdiff_t k = n - 1; k > 0; k--) {
        const double inverse = 1 / qc_sum(k, Q + k * n);
        for (ptrdiff_t i = 0; i < k; i++)
            if (Q[i * n + k] != 0) qc_axpy(k, Q[i * n + k] *= inverse, Q + k * n, Q + i * n);
    }
    qc_zero(n, x);
    x[0] = 1;
    for (ptrdiff_t i = 0; i < n - 1; i++) qc_axpy(n - i - 1, x[i], Q + i * n + i + 1, x + i + 1);
}

/* A multiple of the stationary distribution. */
static int tail_stationary(tail_factors *f, const double *below, const double *full, double *pi) {
    const tail_chain *c = f->chain;
    const ptrdiff_t w = f->w, size = w * f->r;
    const int status = tail_factor(f, below, full, 1, 0, 1);
    if (status) return status;
    tail_local(c->phases, c->top ? below : full, c->states, c->silent, 0, f->square);
    qc_scale(w * w, -1, f->square);
    if (c->top && c->restart) tail_mix(c->states, 1, c->restart, 1, 0, 1, size, f->Y, f->square);
    else if (c->top) qc_axpy(size, 1, f->Y, f->square);
    qc_transpose(w, w, f->square, f->spare);
    qc_zero((c->top + 1) * w, f->vector);
    tail_balance(w, f->spare, f->vector);
    tail_ascend(f, 1, pi);
    return QC_OK;
}

/* y += (I ⊗ D) x, for one level and `width` columns */
QCORE_INLINE void tail_add_moves(const tail_chain *c, const double *D, ptrdiff_t width,
                                 const double *x, double *y) {
    const ptrdiff_t m = c->phases;
    for (ptrdiff_t at = 0; at < c->states * m * width; at += m * width)
        qc_add_product(m, width, m, D, x + at, y + at);
}

/* The products (k x width) of k `rows` with k `columns`, which are stored as rows too: as they are,
   and after the generator, its completions, its refusals, and `count` moves of the phases alone.
   `work` has room for six levels of `width` columns. */
QCORE_CLONES static void tail_project(const tail_chain *c, const double *below, ptrdiff_t count,
                                      const double *const *passing, ptrdiff_t k, const double *rows,
                                      ptrdiff_t width, const double *columns, double *work,
                                      double *products) {
    const ptrdiff_t s = c->states, q = c->rank, w = c->phases * s, block = c->phases * width;
    const ptrdiff_t size = w * width;
    double *sum = work, *part = work + size;
    double *before = work + 3 * size, *here = before + size, *after = here + size;
    qc_zero(3 * size, before);
    qc_zero((4 + count) * k * width, products);
#define TAIL_ADD(which, x)                                                \
    qc_gemm(k, width, w, 1, rows + n * w, (c->top + 1) * w, x, width, 1, \
            products + (which) * k * width, width)
    for (ptrdiff_t n = -1; n <= c->top; n++) {
        const ptrdiff_t kind = tail_kind(c, n);
        double *unused = before;
        before = here, here = after, after = unused;
        for (ptrdiff_t j = 0; j < k && n < c->top; j++)
            for (ptrdiff_t i = 0; i < w; i++)
                after[i * width + j] = columns[(j * (c->top + 1) + n + 1) * w + i];
        if (n < 0) continue;
        TAIL_ADD(0, here);
        qc_zero(2 * size, work);
        if (n) {
            tail_restart(c, 1, width, before, part + size);
            tail_mix(s, q, c->finish + kind * s * q, q, 1, 1, block, part + size, sum);
            TAIL_ADD(2, sum);
        }
        if (n < c->top) {
            tail_mix(s, s, c->start + kind * s * s, s, 1, 1, block, after, part);
            tail_add_moves(c, c->arriving, width, part, sum);
        } else if (c->top) {
            tail_add_moves(c, c->arriving, width, here, part);
            TAIL_ADD(3, part);
            qc_axpy(size, 1, part, sum);
        }
        tail_add_moves(c, below, width, here, sum);
        tail_mix(s, s, c->silent + kind * s * s, s, 1, 1, block, here, sum);
        TAIL_ADD(1, sum);
        for (ptrdiff_t j = 0; j < count; j++) {
            if (!passing[j]) continue;
            qc_zero(size, part);
            tail_add_moves(c, passing[j], width, here, part);
            TAIL_ADD(4 + j, part);
        }
    }
}

#endif
