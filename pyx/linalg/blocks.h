/* Square blocks whose order `a` is known at compile time, so that every loop over a block unrolls
   and its sums stay in registers.

   This file is included once for each precision. An entry is a `pack` of `real` numbers, and
   QC_TYPED gives a name that precision's suffix. */
#ifndef QC_BLOCK_ORDER
#include "linalg/gemm.h"

#define QC_BLOCK_ORDER 8
#define QC_SINGLE_ORDER 6 /* the same in single precision; each order costs time to compile */
#define QC_BLOCK_SIZE (QC_BLOCK_ORDER * QC_BLOCK_ORDER)

/* Given a number, clang unrolls by it before it has learnt the count. */
#if defined(__clang__)
#define QC_EACH(i, count) _Pragma("clang loop unroll(full)") for (int i = 0; i < (count); i++)
#else
#define QC_EACH(i, count) QC_UNROLL for (int i = 0; i < (count); i++)
#endif

/* As QCORE_CLONES without AVX-512, whose copy of all orders would take as long again to compile. */
#if QCORE_BUILT_FOR_AVX2 && !defined(__AVX2__)
#define QC_BLOCK_CLONES __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define QC_BLOCK_CLONES
#endif

/* Keeps the compiler from loading all that a pointer leads to before a loop, and spilling it. */
#if defined(__GNUC__)
#define QC_FORGET(pointer) __asm__ volatile("" : "+r"(pointer))
#else
#define QC_FORGET(pointer)
#endif

/* Calls `function` with `order`, from 1 to QC_BLOCK_ORDER, as a constant first argument. */
#define QC_WITH_ORDER(order, function, ...)                                         \
    switch (order) {                                                                \
        case 1: function(1, __VA_ARGS__); break;                                    \
        case 2: function(2, __VA_ARGS__); break;                                    \
        case 3: function(3, __VA_ARGS__); break;                                    \
        case 4: function(4, __VA_ARGS__); break;                                    \
        case 5: function(5, __VA_ARGS__); break;                                    \
        case 6: function(6, __VA_ARGS__); break;                                    \
        case 7: if (sizeof(real) > sizeof(float)) function(7, __VA_ARGS__); break;  \
        default: if (sizeof(real) > sizeof(float)) function(8, __VA_ARGS__);        \
    }

#define block_rows QC_TYPED(block_rows)
#define block_product QC_TYPED(block_product)
#define block_apply QC_TYPED(block_apply)
#define block_apply_left QC_TYPED(block_apply_left)
#define block_clear QC_TYPED(block_clear)
#define block_copy QC_TYPED(block_copy)
#define block_reduce QC_TYPED(block_reduce)
#define block_invert QC_TYPED(block_invert)
#define multiply_blocks QC_TYPED(multiply_blocks)
#define invert_block QC_TYPED(invert_block)
#endif

QCORE_INLINE void block_clear(const int count, pack *x) {
    const pack zero = {0};
    QC_EACH(i, count) x[i] = zero;
}

QCORE_INLINE void block_copy(const int count, const pack *x, pack *y) {
    QC_EACH(i, count) y[i] = x[i];
}

QCORE_INLINE void block_rows(const int a, const int rows, ptrdiff_t terms, const pack *A,
                             const pack *B, const pack *next, const int add, const pack *start,
                             pack *C) {
    pack sums[12];
    if (add) block_copy(rows * a, start, sums);
    else block_clear(rows * a, sums);
    for (;; A += a * a, B = next, next += a * a) {
        QC_EACH(p, a) QC_EACH(j, a) QC_EACH(i, rows) sums[i * a + j] += A[i * a + p] * B[p * a + j];
        if (!--terms) break;
    }
    block_copy(rows * a, sums, C);
}

/* C = A[0] B + A[1] next[0] + A[2] next[1] + ..., to so many `terms`, and with `add` plus `start`,
   which may be C. */
QCORE_INLINE void block_product(const int a, ptrdiff_t terms, const pack *A, const pack *B,
                                const pack *next, const int add, const pack *start, pack *C) {
    const int rows = a == 3 ? 3 : a > 6 ? 1 : 2, whole = a / rows * rows * a;
    QC_ROLLED for (ptrdiff_t at = 0; at < whole; at += rows * a) {
        QC_FORGET(B);
        block_rows(a, rows, terms, A + at, B, next, add, start + at, C + at);
    }
    if (whole < a * a) block_rows(a, 1, terms, A + whole, B, next, add, start + whole, C + whole);
}

/* y += A x */
QCORE_INLINE void block_apply(const int a, const pack *A, const pack *x, pack *y) {
    QC_EACH(j, a) QC_EACH(i, a) y[i] += A[i * a + j] * x[j];
}

/* y += x A */
QCORE_INLINE void block_apply_left(const int a, const pack *x, const pack *A, pack *y) {
    QC_EACH(i, a) QC_EACH(j, a) y[j] += x[i] * A[i * a + j];
}

QCORE_INLINE void block_reduce(const int a, const int p, const pack *pivot, pack *row) {
    const pack factor = row[p];
    QC_EACH(j, a) if (j != p) row[j] -= factor * pivot[j];
    row[p] = -factor * pivot[p];
}

/* Gauss-Jordan in place, without pivoting. */
QCORE_INLINE void block_invert(const int a, pack *A) {
    QC_EACH(p, a) {
        const pack inverse = (real)1 / A[p * a + p];
        pack pivot[QC_BLOCK_ORDER];
        QC_EACH(j, a) pivot[j] = A[p * a + j] * inverse;
        pivot[p] = inverse;
        if (a > 5) {
            QC_ROLLED for (pack *row = A; row < A + a * a; row += a) block_reduce(a, p, pivot, row);
        } else {
            QC_EACH(i, a) if (i != p) block_reduce(a, p, pivot, A + i * a);
        }
        block_copy(a, pivot, A + p * a);
    }
}

/* For any order, where a call costs little: C += A B, and the inverse. */
QC_BLOCK_CLONES static void multiply_blocks(ptrdiff_t a, const pack *A, const pack *B, pack *C) {
    QC_WITH_ORDER(a, block_product, 1, A, B, B, 1, C, C)
}

QC_BLOCK_CLONES static void invert_block(ptrdiff_t a, pack *A) { QC_WITH_ORDER(a, block_invert, A) }
