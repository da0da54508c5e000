/* Expectation steps for Erlang branches that are chosen independently or by a Markov chain.
 *
 * Branch i has the log-density offset[i] + power[i] log x - rate[i] x. Samples are worked through
 * in blocks, stored branch by branch, so that each loop runs along the samples. */
#ifndef QCORE_EM_H
#define QCORE_EM_H

#include <math.h>
#include <stddef.h>

#include "simd.h"
#include "vector_math.h"

/* Not a power of two, so that the branches' rows fall in different cache sets. */
#define EM_BLOCK 272
#define EM_LANES 16
#define EM_MAX_BRANCHES 128
#if defined(__GNUC__)
#define EM_ALIGNED __attribute__((aligned(64)))
#define EM_UNROLL _Pragma("GCC unroll 7")
#else
#define EM_ALIGNED
#define EM_UNROLL
#endif

typedef struct {
    ptrdiff_t count;
    const double *offset, *power, *rate;
    double scale; /* samples are multiplied by this first */
    int shaped;   /* whether any power is not 0 */
} em_branches;

typedef struct {
    double x[EM_BLOCK], logs[EM_BLOCK], top[EM_BLOCK], sum[EM_BLOCK];
} em_block;

QCORE_INLINE void em_load(const em_branches *b, ptrdiff_t n, const double *values, em_block *s) {
    const double scale = b->scale;
#pragma omp simd
    for (ptrdiff_t j = 0; j < n; j++) {
        double x = values[j] * scale;
        s->x[j] = x > 1e-100 ? x : 1e-100;
    }
    if (b->shaped) {
#pragma omp simd
        for (ptrdiff_t j = 0; j < n; j++) s->logs[j] = vm_log(s->x[j]);
    }
}

/* The densities over their largest, whose logarithm goes to `top`; their sum goes to `sum`. */
QCORE_INLINE void em_densities(const em_branches *b, ptrdiff_t n, em_block *s, double *density) {
    for (ptrdiff_t j = 0; j < n; j++) s->top[j] = -HUGE_VAL, s->sum[j] = 0;
    for (ptrdiff_t i = 0; i < b->count; i++) {
        const double offset = b->offset[i], power = b->power[i], rate = b->rate[i];
        const double *logs = b->shaped ? s->logs : s->x;
        double *row = density + i * EM_BLOCK;
#pragma omp simd
        for (ptrdiff_t j = 0; j < n; j++) {
            double level = offset + power * logs[j] - rate * s->x[j];
            row[j] = level;
            s->top[j] = level > s->top[j] ? level : s->top[j];
        }
    }
    for (ptrdiff_t i = 0; i < b->count; i++) {
        double *row = density + i * EM_BLOCK;
#pragma omp simd
        for (ptrdiff_t j = 0; j < n; j++) {
            double value = vm_exp(row[j] - s->top[j]);
            row[j] = value;
            s->sum[j] += value;
        }
    }
}

/* Enough partial sums to keep the multiply-add units busy. */
QCORE_INLINE double em_dot(ptrdiff_t n, const double *a, const double *b) {
    double parts[EM_LANES] = {0}, sum = 0;
    ptrdiff_t j = 0;
    for (; j + EM_LANES <= n; j += EM_LANES)
        for (int k = 0; k < EM_LANES; k++) parts[k] += a[j + k] * b[j + k];
    for (; j < n; j++) sum += a[j] * b[j];
    for (int k = 0; k < EM_LANES / 4; k++)
        sum += (parts[k] + parts[k + EM_LANES / 4]) +
               (parts[k + EM_LANES / 2] + parts[k + 3 * EM_LANES / 4]);
    return sum;
}

/* Adds the sums of p, p x and p log x, for p = share * sum, to the three rows of `totals`. */
QCORE_INLINE void em_tally(const em_branches *b, ptrdiff_t n, em_block *s, const double *share,
                           double *totals) {
    for (ptrdiff_t j = 0; j < n; j++) s->x[j] *= s->sum[j];
    if (b->shaped)
        for (ptrdiff_t j = 0; j < n; j++) s->logs[j] *= s->sum[j];
    for (ptrdiff_t i = 0; i < b->count; i++) {
        const double *row = share + i * EM_BLOCK;
        totals[i] += em_dot(n, row, s->sum);
        totals[b->count + i] += em_dot(n, row, s->x);
        if (b->shaped) totals[2 * b->count + i] += em_dot(n, row, s->logs);
    }
}

/* Returns the log-likelihood. `weights` may be NULL; `work` holds count * EM_BLOCK numbers. */
QCORE_CLONES static double em_mixture(const em_branches *b, ptrdiff_t size, const double *values,
                                      const double *weights, double *work, double *totals) {
    EM_ALIGNED em_block s;
    double ones[EM_BLOCK], likelihood = 0;
    for (ptrdiff_t j = 0; j < EM_BLOCK; j++) ones[j] = 1;
    for (ptrdiff_t start = 0; start < size; start += EM_BLOCK) {
        const ptrdiff_t n = size - start < EM_BLOCK ? size - start : EM_BLOCK;
        const double *weight = weights ? weights + start : ones;
        double part = 0;
        em_load(b, n, values + start, &s);
        em_densities(b, n, &s, work);
#pragma omp simd reduction(+ : part)
        for (ptrdiff_t j = 0; j < n; j++) {
            part += weight[j] * (s.top[j] + vm_log(s.sum[j]));
            s.sum[j] = weight[j] / s.sum[j];
        }
        likelihood += part;
        em_tally(b, n, &s, work, totals);
    }
    return likelihood;
}

/* y = x P. With the order known at compile time, this unrolls into registers. */
QCORE_INLINE void em_move(const ptrdiff_t m, const double *x, const double *P, double *y) {
#if defined(__GNUC__)
    if (m >= 8) {
        /* Eight columns at a time; the last eight may overlap those before. */
        typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
        for (ptrdiff_t from = 0; from < m; from += 8) {
            const ptrdiff_t first = from + 8 <= m ? from : m - 8;
            four low = {0}, high = {0};
            for (ptrdiff_t i = 0; i < m; i++) {
                const four *row = (const four *)(P + i * m + first);
                low += x[i] * row[0], high += x[i] * row[1];
            }
            *(four *)(y + first) = low, *(four *)(y + first + 4) = high;
        }
        return;
    }
#endif
    EM_UNROLL
    for (ptrdiff_t k = 0; k < m; k++) {
        double sum = x[0] * P[k];
        EM_UNROLL
        for (ptrdiff_t i = 1; i < m; i++) sum += x[i] * P[i * m + k];
        y[k] = sum;
    }
}

/* Turns a block's densities into filtered probabilities, up to a factor for each sample.
 * `carried` is the unscaled law of the next branch. Returns the log of the factors taken out. */
QCORE_INLINE double em_filter(const ptrdiff_t m, ptrdiff_t n, const double *__restrict P,
                              double *__restrict block, double *__restrict carried) {
    double ahead[EM_MAX_BRANCHES], now[EM_MAX_BRANCHES], removed = 0;
    for (ptrdiff_t i = 0; i < m; i++) ahead[i] = carried[i];
    for (ptrdiff_t j = 0; j < n; j++) {
        for (ptrdiff_t i = 0; i < m; i++)
            block[i * EM_BLOCK + j] = now[i] = ahead[i] * block[i * EM_BLOCK + j];
        em_move(m, now, P, ahead);
        if (ahead[0] < 0x1p-300) { /* P has no zeros, so one entry speaks for all */
            for (ptrdiff_t k = 0; k < m; k++) ahead[k] *= 0x1p200;
            removed -= 200 * VM_LN2;
        }
    }
    for (ptrdiff_t i = 0; i < m; i++) carried[i] = ahead[i];
    return removed;
}

/* The backward recursion. `ratios` comes in as one over the predicted law of each next branch, and
 * goes out as its smoothed law over that. `carried` is the smoothed law of the sample after. */
QCORE_INLINE void em_smooth(const ptrdiff_t m, ptrdiff_t n, const double *__restrict transposed,
                            const double *__restrict filtered, double *__restrict ratios,
                            double *__restrict smoothed, double *__restrict carried) {
    double later[EM_MAX_BRANCHES], ratio[EM_MAX_BRANCHES];
    for (ptrdiff_t i = 0; i < m; i++) later[i] = carried[i];
    for (ptrdiff_t j = n - 1; j >= 0; j--) {
        for (ptrdiff_t k = 0; k < m; k++)
            ratios[k * EM_BLOCK + j] = ratio[k] = later[k] * ratios[k * EM_BLOCK + j];
        em_move(m, ratio, transposed, later);
        for (ptrdiff_t i = 0; i < m; i++)
            smoothed[i * EM_BLOCK + j] = later[i] *= filtered[i * EM_BLOCK + j];
    }
    for (ptrdiff_t i = 0; i < m; i++) carried[i] = later[i];
}

QCORE_INLINE void em_predict(ptrdiff_t m, ptrdiff_t n, const double *P,
                             const double *__restrict filtered, double *__restrict ratios) {
    for (ptrdiff_t k = 0; k < m; k++) {
        double *row = ratios + k * EM_BLOCK;
        for (ptrdiff_t j = 0; j < n; j++) row[j] = P[k] * filtered[j];
        for (ptrdiff_t i = 1; i < m; i++)
            for (ptrdiff_t j = 0; j < n; j++) row[j] += P[i * m + k] * filtered[i * EM_BLOCK + j];
        for (ptrdiff_t j = 0; j < n; j++) row[j] = 1 / row[j];
    }
}

#define EM_BY_ORDER(m, call)    \
    switch (m) {                \
        case 1: call(1); break; \
        case 2: call(2); break; \
        case 3: call(3); break; \
        case 4: call(4); break; \
        case 5: call(5); break; \
        case 6: call(6); break; \
        case 7: call(7); break; \
        default: call(m);       \
    }

/* Forward-backward over one piece of a trace; returns its log-likelihood. `ahead` is the law of
 * the first branch, and becomes that of the branch after the piece. `ends` receives the smoothed
 * laws of the first and last branch. moves[i, k] P[i, k] is the expected number of moves from i to
 * k. `work` holds (size + 4 EM_BLOCK) count numbers. */
QCORE_CLONES static double em_chain(const em_branches *b, ptrdiff_t size, const double *values,
                                    const double *P, double *ahead, double *work, double *totals,
                                    double *moves, double *ends) {
    EM_ALIGNED em_block s;
    const ptrdiff_t m = b->count, last = (size - 1) / EM_BLOCK * EM_BLOCK;
    double likelihood = 0, mass = 0;
    for (ptrdiff_t start = 0; start < size; start += EM_BLOCK) {
        const ptrdiff_t n = start == last ? size - start : EM_BLOCK;
        double *block = work + start * m, part = 0;
        em_load(b, n, values + start, &s);
        em_densities(b, n, &s, block);
#pragma omp simd reduction(+ : part)
        for (ptrdiff_t j = 0; j < n; j++) part += s.top[j];
#define EM_FILTER(order) likelihood += part + em_filter(order, n, P, block, ahead)
        EM_BY_ORDER(m, EM_FILTER)
    }
    for (ptrdiff_t i = 0; i < m; i++) mass += ahead[i];
    for (ptrdiff_t i = 0; i < m; i++) ahead[i] /= mass;

    /* Nothing follows the last sample, so its filtered law is its smoothed one. */
    double *ratios = work + (last + EM_BLOCK) * m, *smoothed = ratios + EM_BLOCK * m;
    double *transposed = smoothed + EM_BLOCK * m, final_mass = 0;
    const double *final = work + last * m + (size - 1 - last);
    for (ptrdiff_t i = 0; i < m; i++) final_mass += final[i * EM_BLOCK];
    for (ptrdiff_t i = 0; i < m; i++) {
        ends[i] = ends[m + i] = final[i * EM_BLOCK] / final_mass;
        smoothed[i * EM_BLOCK + size - 1 - last] = ends[i];
        for (ptrdiff_t k = 0; k < m; k++) transposed[k * m + i] = P[i * m + k];
    }
    for (ptrdiff_t j = 0; j < EM_BLOCK; j++) s.sum[j] = 1;
    for (ptrdiff_t start = last; start >= 0; start -= EM_BLOCK) {
        const ptrdiff_t n = start == last ? size - start : EM_BLOCK, followed = n - (start == last);
        const double *block = work + start * m;
        em_predict(m, followed, P, block, ratios);
#define EM_SMOOTH(order) em_smooth(order, followed, transposed, block, ratios, smoothed, ends)
        EM_BY_ORDER(m, EM_SMOOTH)
        for (ptrdiff_t i = 0; i < m; i++)
            for (ptrdiff_t k = 0; k < m; k++)
                moves[i * m + k] += em_dot(followed, block + i * EM_BLOCK, ratios + k * EM_BLOCK);
        em_load(b, n, values + start, &s);
        em_tally(b, n, &s, smoothed, totals);
    }
    return likelihood + log(mass);
}

#endif
