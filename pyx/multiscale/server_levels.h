/* The factors and solves of one_server.h, which includes this file once for each precision. */
#ifndef server_kind
#define server_kind QC_TYPED(server_kind)
#define server_factors QC_TYPED(server_factors)
#define server_place QC_TYPED(server_place)
#define server_invert QC_TYPED(server_invert)
#define server_prepare QC_TYPED(server_prepare)
#define server_started QC_TYPED(server_started)
#define server_eliminate QC_TYPED(server_eliminate)
#define server_factor QC_TYPED(server_factor)
#define server_leave QC_TYPED(server_leave)
#define server_climb QC_TYPED(server_climb)
#define server_passes QC_TYPED(server_passes)
#define server_solve QC_TYPED(server_solve)
#endif

/* What the levels of one kind share. `entry` is (1 - q) A^-1 U, and `restarted` is V times that.

   In general, phase x has its row of A^-1 in `inverse`, of P in `P`, and of q A^-1 U in `again`. In
   a series it has those rows as they would be without the next phase. The block after that of `P`
   then multiplies the next phase's result, if there are two `terms`. */
typedef struct {
    int series, terms[QC_SERVER_PHASES];
    ptrdiff_t stride; /* of the rows of `inverse` and `P` */
    real onward[QC_SERVER_PHASES];
    pack *inverse, *P, *entry, *again, *restarted;
} server_kind;

typedef struct {
    const qc_queue *queue; /* without the loop */
    double loop, unit;     /* all rates are multiplied by `unit` */
    pack start[QC_SERVER_PHASES], up[QC_BLOCK_SIZE];
    server_kind kinds[3]; /* the empty station, the levels between, and the full one */
    pack *X, *Y, *Z;      /* by level; Z holds the inverses */
} server_factors;

/* How many packs the factors take. With `memory`, lays them out in it. */
QCORE_INLINE size_t server_place(const qc_queue *q, double loop, double unit, pack *memory,
                                 server_factors *f) {
    const size_t b = q->states, size = q->phases * q->phases, levels = q->capacity + 1;
    const size_t kind = (2 * b * b + 2 * b + 1) * size;
    if (memory) {
        const pack zero = {0};
        f->queue = q, f->loop = loop, f->unit = unit;
        for (size_t x = 0; x < b; x++) f->start[x] = zero + (real)q->restart[x];
        for (size_t i = 0; i < size; i++) f->up[i] = zero + (real)(unit * q->D1[i]);
        for (int k = 0; k < 3; k++) {
            server_kind *to = f->kinds + k;
            const double *S = q->silent + (k > 0) * b * b;
            const qc_shape shape = qc_shape_of(b, S);
            to->series = shape.series, to->stride = shape.series && shape.alike ? 0 : b * size;
            for (size_t x = 0; x < b; x++) {
                const double rate = x + 1 < b ? S[x * b + x + 1] : 0;
                to->onward[x] = (real)(unit * rate);
                to->terms[x] = shape.series ? 1 + (rate != 0) : (int)b;
            }
            to->inverse = memory + k * kind, to->P = to->inverse + b * b * size;
            to->entry = to->P + b * b * size, to->again = to->entry + b * size;
            to->restarted = to->again + b * size;
        }
        f->X = memory + 3 * kind, f->Y = f->X + (levels + 1) * b * size;
        f->Z = f->Y + levels * b * size;
    }
    return 3 * kind + (levels * (2 * b + 1) + b) * size;
}

/* Gauss-Jordan on b x b blocks. */
QCORE_INLINE void server_invert(ptrdiff_t a, ptrdiff_t b, pack *A) {
    const ptrdiff_t size = a * a;
    const pack zero = {0};
    pack factor[QC_BLOCK_SIZE];
    for (ptrdiff_t p = 0; p < b; p++) {
        pack *pivot = A + p * b * size;
        invert_block(a, pivot + p * size);
        for (ptrdiff_t y = 0; y < b; y++) {
            if (y == p) continue;
            for (ptrdiff_t i = 0; i < size; i++)
                factor[i] = pivot[y * size + i], pivot[y * size + i] = zero;
            multiply_blocks(a, pivot + p * size, factor, pivot + y * size);
        }
        for (ptrdiff_t x = 0; x < b; x++) {
            if (x == p) continue;
            pack *row = A + x * b * size;
            for (ptrdiff_t i = 0; i < size; i++)
                factor[i] = -row[p * size + i], row[p * size + i] = zero;
            for (ptrdiff_t y = 0; y < b; y++)
                multiply_blocks(a, factor, pivot + y * size, row + y * size);
        }
    }
}

QC_BLOCK_CLONES static void server_prepare(server_factors *f, int k, const pack *frequency) {
    const qc_queue *q = f->queue;
    const server_kind kind = f->kinds[k];
    const ptrdiff_t a = q->phases, b = q->states, size = a * a;
    const ptrdiff_t rows = kind.stride ? b : 1, columns = kind.series ? 1 : b;
    const double *S = q->silent + (k > 0) * b * b, unit = f->unit;
    const pack zero = {0};
    for (ptrdiff_t x = 0; x < rows; x++)
        for (ptrdiff_t column = 0; column < columns; column++) {
            const ptrdiff_t y = kind.series ? x : column;
            pack *block = kind.inverse + x * kind.stride + column * size;
            for (ptrdiff_t i = 0; i < size; i++)
                block[i] = zero - (real)(x == y ? unit * (q->D0[i] + (k == 2) * q->D1[i]) : 0);
            const pack shift = (x == y ? *frequency : zero) - (real)(unit * S[x * b + y]);
            for (ptrdiff_t i = 0; i < size; i += a + 1) block[i] += shift;
            if (kind.series) invert_block(a, block);
        }
    if (!kind.series) server_invert(a, b, kind.inverse);
    for (ptrdiff_t x = 0; x < rows; x++) {
        const pack *inverse = kind.inverse + x * kind.stride;
        pack *P = kind.P + x * kind.stride;
        memset(P, 0, columns * size * sizeof(pack));
        for (ptrdiff_t at = 0; k < 2 && at < columns * size; at += size)
            multiply_blocks(a, inverse + at, f->up, P + at);
        for (ptrdiff_t i = 0; kind.series && kind.terms[x] > 1 && i < size; i++)
            P[size + i] = kind.onward[x] * inverse[i];
    }
    memset(kind.entry, 0, (2 * b + 1) * size * sizeof(pack));
    for (ptrdiff_t x = b - 1; k && x >= 0; x--) {
        pack *entry = kind.entry + x * size, *again = kind.again + x * size;
        for (ptrdiff_t column = 0; column < columns; column++) {
            const double rate = unit * q->finish[b + (kind.series ? x : column)];
            const double afresh = q->afresh ? unit * q->afresh[x] : 0;
            const real leaves = (real)((1 - f->loop) * rate);
            const real returns = (real)(f->loop * rate + afresh);
            const pack *block = kind.inverse + x * kind.stride + column * size;
            for (ptrdiff_t i = 0; (rate != 0 || afresh != 0) && i < size; i++)
                entry[i] += leaves * block[i], again[i] += returns * block[i];
        }
        if (kind.series && kind.terms[x] > 1)
            multiply_blocks(a, kind.P + x * kind.stride + size, entry + size, entry);
        for (ptrdiff_t i = 0; q->restart[x] != 0 && i < size; i++)
            kind.restarted[i] += f->start[x] * entry[i];
    }
}

/* y = V x, for blocks of `size` entries. Only the first `starts` phases can start a job. */
QCORE_INLINE void server_started(const int size, ptrdiff_t starts, const pack *start, const pack *x,
                                 pack *y) {
    QC_EACH(i, size) y[i] = start[0] * x[i];
    QC_ROLLED for (ptrdiff_t k = 1; k < starts; k++)
        QC_EACH(i, size) y[i] += start[k] * x[k * size + i];
}

QCORE_INLINE void server_eliminate(const int a, const server_factors *f, double *flow,
                                   int *status) {
    const qc_queue *q = f->queue;
    const int size = a * a;
    const ptrdiff_t b = q->states, top = q->capacity, starts = qc_starts(q), level_size = b * size;
    ptrdiff_t likeliest = 0;
    for (ptrdiff_t x = 1; x < b; x++)
        if (fabs(q->restart[x]) > fabs(q->restart[likeliest])) likeliest = x;
    const pack zero = {0}, *start = f->start, scale = (real)1 / start[likeliest];
    pack *X = f->X + top * level_size, *Y = f->Y + top * level_size, *inverse = f->Z + top * size;
    pack steady = zero, ones[QC_BLOCK_ORDER];
    ((real *)&steady)[QC_STEADY_LANE] = 1;
    int sums = 0; /* the columns that a row's sum needs */
    QC_EACH(i, a) ones[i] = zero + (real)q->ones[i], sums = q->ones[i] != 0 ? i + 1 : sums;
    double spent = 0;
    memset(X + level_size, 0, level_size * sizeof(pack));
    for (ptrdiff_t level = top;; level--, X -= level_size, Y -= level_size, inverse -= size) {
        const server_kind *kind = f->kinds + qc_server_kind(level, top);
        pack Z[QC_BLOCK_SIZE], G[QC_BLOCK_SIZE];
        QC_ROLLED for (ptrdiff_t x = b - 1; x >= 0; x--) {
            const pack *above = X + level_size + (kind->series ? x * size : 0);
            block_product(a, kind->terms[x], kind->P + x * kind->stride, above,
                          kind->series ? Y + (x + 1) * size : above + size, 1,
                          kind->again + x * size, Y + x * size);
        }
        server_started(size, starts, start, Y, Z);
        QC_EACH(i, a) QC_EACH(j, a) Z[i * a + j] = (real)(i == j) - Z[i * a + j];
        if (sizeof(real) == sizeof(double) && flow && !level) {
            block_copy(size, Z, inverse);
            *status = qc_find_flow(q, (lanes *)inverse, (double *)X, flow);
            block_copy(size, inverse, Z);
        }
        block_invert(a, Z);
        block_copy(size, Z, inverse);
        if (!level) return;
        block_product(a, 1, inverse, kind->restarted, G, 0, G, G);
        pack *rest = X + likeliest * size;
        QC_EACH(i, size) rest[i] = scale * G[i];
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            if (x == likeliest) continue;
            block_product(a, 1, Y + x * size, G, G, 1, kind->entry + x * size, X + x * size);
            const pack weight = scale * start[x];
            if (x < starts) QC_EACH(i, size) rest[i] -= weight * X[x * size + i];
        }
        /* At s = 0 the rows of X sum to one, as in qc_factor. */
        if (sizeof(real) == sizeof(double) && flow)
            QC_ROLLED for (pack *block = X; block < X + level_size; block += size)
                QC_EACH(i, a) {
                    pack deficit = ones[i] - block[i * a];
                    if (sums > 1) QC_EACH(j, a - 1) deficit -= block[i * a + j + 1] * ones[j + 1];
                    block[i * a] += steady * deficit;
                }
        if (!(level % 1024) && (*status = qc_tick(&spent, 8192.0 * b * level_size * a))) return;
    }
}

/* As qc_factor. */
QC_BLOCK_CLONES static int server_factor(server_factors *f, const pack *frequency, double *flow) {
    int status = QC_OK;
    for (int k = 0; k < 3; k++) server_prepare(f, k, frequency);
    QC_WITH_ORDER(f->queue->phases, server_eliminate, f, flow, &status)
    return status;
}

/* y = w A^-1 */
QCORE_INLINE void server_leave(const int a, ptrdiff_t b, const server_kind *kind, const pack *w,
                               pack *y) {
    const pack *inverse = kind->inverse;
    const ptrdiff_t stride = kind->stride;
    pack sum[QC_BLOCK_ORDER], part[QC_BLOCK_ORDER];
    if (kind->series) {
        block_clear(a, sum);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++, inverse += stride) {
            block_copy(a, w + x * a, part);
            if (x && kind->terms[x - 1] > 1) QC_EACH(i, a) part[i] += kind->onward[x - 1] * sum[i];
            block_clear(a, sum);
            block_apply_left(a, part, inverse, sum);
            block_copy(a, sum, y + x * a);
        }
        return;
    }
    QC_ROLLED for (ptrdiff_t k = 0; k < b; k++) {
        block_clear(a, sum);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++)
            block_apply_left(a, w + x * a, inverse + x * stride + k * a * a, sum);
        block_copy(a, sum, y + k * a);
    }
}

/* y = (y + below up) N[level] */
QCORE_INLINE void server_climb(const int a, const server_factors *f, ptrdiff_t b, ptrdiff_t starts,
                               int kind, ptrdiff_t level, const pack *below, pack *y) {
    const pack *Y = f->Y + level * b * a * a, *Z = f->Z + level * a * a;
    pack w[QC_SERVER_PHASES * QC_BLOCK_ORDER], sum[QC_BLOCK_ORDER], part[QC_BLOCK_ORDER];
    block_clear(a, sum);
    QC_ROLLED for (ptrdiff_t at = 0; at < b * a; at += a, Y += a * a) {
        block_copy(a, y + at, part);
        if (level) block_apply_left(a, below + at, f->up, part);
        block_copy(a, part, w + at);
        block_apply_left(a, part, Y, sum);
    }
    block_clear(a, part);
    block_apply_left(a, sum, Z, part);
    QC_ROLLED for (ptrdiff_t x = 0; x < starts; x++)
        QC_EACH(j, a) w[x * a + j] += f->start[x] * part[j];
    server_leave(a, b, f->kinds + kind, w, y);
}

QCORE_INLINE void server_passes(const int a, const server_factors *f, const real *row,
                                const real *column, pack *left, pack *right) {
    const int size = a * a;
    const ptrdiff_t b = f->queue->states, m = a * b, top = f->queue->capacity;
    const ptrdiff_t starts = qc_starts(f->queue);
    const pack zero = {0}, *start = f->start, *X = f->X, *Y = f->Y, *Z = f->Z;
    pack own[QC_SERVER_PHASES * QC_BLOCK_ORDER], sum[QC_BLOCK_ORDER], small[QC_BLOCK_ORDER];
    pack part[QC_BLOCK_ORDER], falling[QC_BLOCK_ORDER];
    block_clear(a, falling);
    for (ptrdiff_t n = top; n >= 0; n--) {
        const server_kind *kind = f->kinds + qc_server_kind(n, top);
        const ptrdiff_t series = kind->series, columns = series ? 1 : b;
        pack *here = right + n * m;
        for (ptrdiff_t x = 0; (n >= top - 1 || !n) && x < b; x++) {
            block_clear(a, sum);
            QC_ROLLED for (ptrdiff_t y = 0; y < columns; y++) {
                QC_EACH(i, a) part[i] = zero + column[n * m + (series ? x : y) * a + i];
                block_apply(a, kind->inverse + x * kind->stride + y * size, part, sum);
            }
            block_copy(a, sum, own + x * a);
        }
        block_clear(a, small);
        const pack *above = n < top ? here + m : X + (top + 1) * b * size; /* zeros */
        QC_ROLLED for (ptrdiff_t x = b - 1; x >= 0; x--) {
            const pack *block = kind->P + x * kind->stride, *from = above + (series ? x * a : 0);
            const pack *next = series ? here + (x + 1) * a : from + a;
            block_copy(a, own + x * a, sum);
            for (int terms = kind->terms[x];; block += size, from = next, next += a) {
                block_apply(a, block, from, sum);
                if (!--terms) break;
            }
            block_copy(a, sum, here + x * a);
            QC_EACH(i, a) small[i] += start[x] * sum[i];
        }
        block_clear(a, part);
        block_apply(a, Z + n * size, small, part);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            block_copy(a, here + x * a, sum);
            block_apply(a, Y + (n * b + x) * size, part, sum);
            block_copy(a, sum, here + x * a);
        }
        block_clear(a, small);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            QC_EACH(i, a) sum[i] = row[n * m + x * a + i] + start[x] * falling[i];
            block_copy(a, sum, left + n * m + x * a);
            if (n) block_apply_left(a, sum, X + (n * b + x) * size, small);
        }
        block_copy(a, small, falling);
    }
    for (ptrdiff_t n = 0; n <= top; n++) {
        pack *here = left + n * m;
        server_climb(a, f, b, starts, qc_server_kind(n, top), n, n ? here - m : here, here);
        if (!n) continue;
        server_started(a, starts, start, right + (n - 1) * m, small);
        QC_ROLLED for (ptrdiff_t x = 0; x < b; x++) {
            block_copy(a, right + n * m + x * a, sum);
            block_apply(a, X + (n * b + x) * size, small, sum);
            block_copy(a, sum, right + n * m + x * a);
        }
    }
}

/* left = row (sI - Q)^-1 and right = (sI - Q)^-1 column, for a column that is the same at all
   levels between the first and the last. Each solve runs while the other waits for its sums. */
QC_BLOCK_CLONES static void server_solve(const server_factors *f, const real *row,
                                         const real *column, pack *left, pack *right) {
    QC_WITH_ORDER(f->queue->phases, server_passes, f, row, column, left, right)
}
