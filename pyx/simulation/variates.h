/* Random variates, drawn a block at a time so that the event loop never asks which law it has. */
#ifndef QCORE_VARIATES_H
#define QCORE_VARIATES_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "simd.h"

#define LANES 8 /* a block's length is a multiple of this */

QCORE_INLINE uint64_t to_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

QCORE_INLINE double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* xoshiro256++ (Blackman and Vigna): one scalar generator, and LANES more side by side. */
typedef struct {
    uint64_t word[4];
} Bits;

typedef struct {
    Bits scalar;
    uint64_t lane[4][LANES];
} Random;

QCORE_INLINE uint64_t rotate(uint64_t x, int by) { return (x << by) | (x >> (64 - by)); }

QCORE_INLINE uint64_t xoshiro(uint64_t *a, uint64_t *b, uint64_t *c, uint64_t *d) {
    uint64_t result = rotate(*a + *d, 23) + *a, shifted = *b << 17;
    *c ^= *a;
    *d ^= *b;
    *b ^= *c;
    *a ^= *d;
    *c ^= shifted;
    *d = rotate(*d, 45);
    return result;
}

QCORE_INLINE uint64_t next_bits(Bits *g) {
    return xoshiro(g->word, g->word + 1, g->word + 2, g->word + 3);
}

/* In [0, 1). */
QCORE_INLINE double uniform(Bits *g) { return (double)(int64_t)(next_bits(g) >> 11) * 0x1p-53; }

/* One column of an alias table (Walker): the first outcome below the threshold, else the second. */
typedef struct {
    uint64_t threshold; /* out of 2^64 */
    int32_t outcome[2];
} Column;

QCORE_INLINE uint64_t high_product(uint64_t bits, uint32_t size) {
#ifdef __SIZEOF_INT128__
    return (uint64_t)((unsigned __int128)bits * size >> 64);
#else
    return ((bits >> 32) * size + ((bits & UINT32_MAX) * size >> 32)) >> 32;
#endif
}

QCORE_INLINE int32_t choose(Bits *g, const Column *table, int64_t size) {
    uint64_t bits = next_bits(g);
    const Column *column = table + high_product(bits, (uint32_t)size);
    return column->outcome[bits * (uint64_t)size >= column->threshold];
}

/* The ziggurat of Marsaglia and Tsang: 256 layers of equal area under exp(-x). */
#define ZIGGURAT_TAIL 7.69711747013104972
static double layer_width[257], layer_height[257];

static void build_ziggurat(void) {
    const double area = (ZIGGURAT_TAIL + 1) * exp(-ZIGGURAT_TAIL);
    layer_width[0] = ZIGGURAT_TAIL + 1;
    layer_width[1] = ZIGGURAT_TAIL;
    for (int i = 1; i < 255; i++) {
        layer_height[i] = exp(-layer_width[i]);
        layer_width[i + 1] = -log(layer_height[i] + area / layer_width[i]);
    }
    layer_height[255] = exp(-layer_width[255]);
    layer_height[256] = 1;
}

QCORE_INLINE double exponential(Bits *g) {
    double passed = 0;
    for (;;) {
        uint64_t bits = next_bits(g);
        int layer = (int)(bits & 255);
        double x = (double)(int64_t)(bits >> 11) * 0x1p-53 * layer_width[layer];
        if (x < layer_width[layer + 1]) return passed + x;
        if (layer == 0) {
            passed += ZIGGURAT_TAIL; /* the tail is the same law again */
            continue;
        }
        double low = layer_height[layer], high = layer_height[layer + 1];
        if (low + uniform(g) * (high - low) < exp(-x)) return passed + x;
    }
}

/* A standard normal beyond `edge` >= 0, by rejection from an exponential (Robert). */
QCORE_INLINE double normal_excess(Bits *g, double edge, double rate) {
    for (;;) {
        double excess = exponential(g) / rate, miss = edge + excess - rate;
        if (2 * exponential(g) >= miss * miss) return excess;
    }
}

QCORE_INLINE double normal(Bits *g) {
    /* Drawn apart, since compilers evaluate a call's arguments in different orders. */
    const double sign = from_bits(next_bits(g) & (UINT64_C(1) << 63));
    return copysign(normal_excess(g, 0, 1), sign);
}

/* Marsaglia and Tsang's squeeze, with scale 1. */
static double gamma_variate(Bits *g, double shape) {
    double boost = shape < 1 ? exp(-exponential(g) / shape) : 1;
    double d = shape + (shape < 1) - 1.0 / 3, c = 1 / sqrt(9 * d);
    for (;;) {
        double z = normal(g), root = 1 + c * z, v = root * root * root, u = uniform(g);
        if (root <= 0) continue;
        if (u < 1 - 0.0331 * z * z * z * z || log(u) < z * z / 2 + d * (1 - v + log(v)))
            return boost * d * v;
    }
}

/* log x for a positive normal number, good to 1e-14, in operations that vectorise. */
QCORE_INLINE double lane_log(double x) {
    const uint64_t root_half = UINT64_C(0x3fe6a09e667f3bcd), one = UINT64_C(0x3ff0000000000000);
    uint64_t bits = to_bits(x) + (one - root_half);
    double power = from_bits((bits >> 52) | to_bits(0x1p52)) - (0x1p52 + 1023);
    double m = from_bits((bits & ((UINT64_C(1) << 52) - 1)) + root_half);
    double s = (m - 1) / (m + 1), z = s * s, zz = z * z;
    double series = (2 + z * (2.0 / 3)) + zz * (2.0 / 5 + z * (2.0 / 7)) +
                    zz * zz * ((2.0 / 9 + z * (2.0 / 11)) + zz * (2.0 / 13 + z * (2.0 / 15)));
    return power * 0.693147180559945309 + s * series;
}

/* The product of this many uniforms, each at least 2^-52, cannot underflow. */
#define LONGEST_PRODUCT 19
#define STRIP 64

/* Add Erlang variates to `out`: minus the logarithm of a product of uniforms. */
QCORE_CLONES static void add_erlang(Random *random, int phases, double mean, double *out,
                                    int64_t size) {
    uint64_t a[LANES], b[LANES], c[LANES], d[LANES];
    double product[STRIP];
    memcpy(a, random->lane[0], sizeof a);
    memcpy(b, random->lane[1], sizeof b);
    memcpy(c, random->lane[2], sizeof c);
    memcpy(d, random->lane[3], sizeof d);
    for (int64_t done = 0; done < size; done += STRIP) {
        int64_t length = size - done < STRIP ? size - done : STRIP;
        for (int64_t i = 0; i < length; i++) product[i] = 1;
        for (int phase = 0; phase < phases; phase++)
            for (int64_t i = 0; i < length; i += LANES) {
#pragma omp simd
                for (int k = 0; k < LANES; k++) {
                    uint64_t bits = xoshiro(a + k, b + k, c + k, d + k);
                    product[i + k] *= 2 - from_bits((bits >> 12) | to_bits(1.0));
                }
            }
#pragma omp simd
        for (int64_t i = 0; i < length; i++) out[done + i] -= mean * lane_log(product[i]);
    }
    memcpy(random->lane[0], a, sizeof a);
    memcpy(random->lane[1], b, sizeof b);
    memcpy(random->lane[2], c, sizeof c);
    memcpy(random->lane[3], d, sizeof d);
}

/* The comment on each kind lists its parameters. qcore/processes/sampling.py has the same list. */
enum {
    CONSTANT,      /* none: always 1 */
    SERIES,        /* the number of groups, then (phases, mean of a phase) for each */
    MIXTURE,       /* the mean of each branch; one table */
    CHAIN,         /* phases, then the mean stay in each; a table each, and one to start from */
    SLOTTED_CHAIN, /* the same, with stays rounded up to whole slots */
    GEOMETRIC,     /* the mean of the exponential that is rounded up */
    UNIFORM,       /* low, high - low */
    GAMMA,         /* shape */
    LOGNORMAL,     /* sigma */
    WEIBULL,       /* 1 / shape */
    PARETO,        /* 1 / shape */
    CUT_NORMAL,    /* mu / sigma */
    CELLS,         /* the edges of cells, each uniform within; one table */
    REPLAY,        /* the simulator reads these two itself */
    SUPPLIED
};

typedef struct {
    int kind;
    int32_t phase;   /* of a chain; negative before its first draw */
    int32_t pending; /* jobs of the last batch that are still to come, at gaps of 0 */
    const double *parameters;
    const int64_t *tables; /* where each of its alias tables starts in `columns` */
    const Column *columns;
} Law;

QCORE_INLINE int32_t choose_from(Bits *g, const Law *law, int32_t table) {
    return choose(g, law->columns + law->tables[table], law->tables[table + 1] - law->tables[table]);
}

/* The time to a chain's next event. An outcome is (jobs in the batch) * phases + next phase. */
QCORE_INLINE double walk(Bits *g, Law *law, int32_t *phase, int64_t *steps) {
    const int32_t phases = (int32_t)law->parameters[0];
    int32_t at = *phase < 0 ? choose_from(g, law, phases) : *phase;
    double time = 0;
    do {
        double stay = exponential(g) * law->parameters[1 + at];
        time += law->kind == CHAIN ? stay : floor(stay) + 1;
        at = choose_from(g, law, at);
        ++*steps;
    } while (at < phases);
    at -= phases;
    if (at >= phases) {
        law->pending = at / phases;
        at %= phases;
    }
    *phase = at;
    return time;
}

static void add_exponential(Random *random, double mean, double *out, int64_t size) {
    Bits g = random->scalar;
    for (int64_t i = 0; i < size; i++) out[i] += mean * exponential(&g);
    random->scalar = g;
}

static void fill_series(Random *random, const double *parameters, double *out, int64_t size) {
    memset(out, 0, (size_t)size * sizeof *out);
    for (int64_t group = 0; group < (int64_t)parameters[0]; group++) {
        const double phases = parameters[1 + 2 * group], mean = parameters[2 + 2 * group];
        if (phases == 1)
            add_exponential(random, mean, out, size);
        else if (phases <= LONGEST_PRODUCT)
            add_erlang(random, (int)phases, mean, out, size);
        else
            for (int64_t i = 0; i < size; i++)
                out[i] += mean * gamma_variate(&random->scalar, phases);
    }
}

QCORE_INLINE double cut_normal(Bits *g, double centre) {
    if (centre <= 0) return normal_excess(g, -centre, (sqrt(centre * centre + 4) - centre) / 2);
    for (;;) {
        double x = centre + normal(g);
        if (x >= 0) return x;
    }
}

#define EACH(value) \
    for (int64_t i = 0; i < size; i++) out[i] = (value)

/* Fill a block. Returns the phase changes that it took, which the caller counts as work. */
static int64_t fill(Random *random, Law *law, double *out, int64_t size) {
    const double *p = law->parameters;
    if (law->kind == SERIES) {
        fill_series(random, p, out, size);
        return size * ((int64_t)p[0] - 1);
    }
    if (law->kind == GAMMA) {
        EACH(gamma_variate(&random->scalar, p[0]));
        return 0;
    }
    Bits g = random->scalar; /* a local copy stays in registers */
    int64_t steps = 0;
    switch (law->kind) {
        case MIXTURE:
            for (int64_t i = 0; i < size; i++) {
                double mean = p[choose_from(&g, law, 0)];
                out[i] = mean * exponential(&g);
            }
            break;
        case CELLS:
            for (int64_t i = 0; i < size; i++) {
                const double *edge = p + choose_from(&g, law, 0);
                out[i] = edge[0] + (edge[1] - edge[0]) * uniform(&g);
            }
            break;
        case CHAIN:
        case SLOTTED_CHAIN:
            EACH(law->pending ? (law->pending--, 0.0) : walk(&g, law, &law->phase, &steps));
            break;
        case GEOMETRIC: EACH(floor(exponential(&g) * p[0]) + 1); break;
        case UNIFORM: EACH(p[0] + p[1] * uniform(&g)); break;
        case LOGNORMAL: EACH(exp(p[0] * normal(&g))); break;
        case WEIBULL: EACH(pow(exponential(&g), p[0])); break;
        case PARETO: EACH(exp(p[0] * exponential(&g))); break;
        case CUT_NORMAL: EACH(cut_normal(&g, p[0])); break;
        default: EACH(1.0);
    }
    random->scalar = g;
    return steps;
}

#undef EACH
#endif
