/* What remains of a time that has already lasted for `age`, drawn afresh.
 *
 * Copies of a state would otherwise share the end of every service and gap in progress, and
 * splitting could not help with a loss that one long time causes.
 */
#ifndef QCORE_RESIDUALS_H
#define QCORE_RESIDUALS_H

#include "variates.h"

#define KEPT (-1.0)          /* no new value was drawn, so the old one stands */
#define TRIES 4              /* whole times drawn, in the hope that one outlasts the age */
#define MOST_FILTERED 64     /* phases of a chain whose phase at an age is worked out */
#define MOST_FILTER_STEPS 500 /* e to this power does not overflow */

/* The entries from which the alias tables were made; Law.tables indexes them too. */
typedef struct {
    const double *weights;
    const int32_t *outcomes;
} Entries;

static int32_t pick(Bits *g, const double *weights, int32_t size) {
    double total = 0;
    for (int32_t i = 0; i < size; i++) total += weights[i];
    if (!(total > 0)) return -1;
    double left = total * uniform(g);
    int32_t last = 0;
    for (int32_t i = 0; i < size && left >= 0; i++)
        if (weights[i] > 0) left -= weights[last = i];
    return last;
}

/* With scale 1. Beyond the bulk, by rejection from an exponential that touches the density. */
static double gamma_residual(Bits *g, double shape, double age) {
    if (shape == 1) return exponential(g);
    if (age <= shape + (shape > 1) * sqrt(shape))
        for (;;) {
            double time = gamma_variate(g, shape);
            if (time >= age) return time - age;
        }
    double slope = shape > 1 ? (shape - 1) / age : 0;
    for (;;) {
        double rest = exponential(g) / (1 - slope);
        if (exponential(g) >= slope * rest - (shape - 1) * log1p(rest / age)) return rest;
    }
}

static double mixture_residual(Bits *g, const Law *law, Entries entries, double age) {
    const int32_t branches = (int32_t)(law->tables[1] - law->tables[0]);
    const double *weights = entries.weights + law->tables[0];
    double total = 0, mean = 0;
    for (int32_t i = 0; i < branches; i++) {
        double weight = weights[i] * exp(-age / law->parameters[i]);
        total += weight;
        if (uniform(g) * total < weight) mean = law->parameters[i];
    }
    return mean > 0 ? mean * exponential(g) : KEPT;
}

static double cells_residual(Bits *g, const Law *law, Entries entries, double age) {
    double total = 0, rest = KEPT;
    for (int64_t i = law->tables[0]; i < law->tables[1]; i++) {
        const double *edge = law->parameters + entries.outcomes[i];
        if (edge[1] <= age) continue;
        double low = fmax(edge[0], age), weight = entries.weights[i];
        if (low > edge[0]) weight *= (edge[1] - low) / (edge[1] - edge[0]);
        total += weight;
        if (uniform(g) * total < weight) rest = low - age + (edge[1] - low) * uniform(g);
    }
    return rest;
}

/* The phase of a chain that began in `first` and has had no event for `age`; -1 if that is too
 * much work. In continuous time, by uniformisation. */
static int32_t phase_at(Bits *g, const Law *law, Entries entries, int32_t first, double age) {
    const int32_t phases = (int32_t)law->parameters[0];
    const int slotted = law->kind == SLOTTED_CHAIN;
    double leaving[MOST_FILTERED], now[MOST_FILTERED], next[MOST_FILTERED], sum[MOST_FILTERED];
    double pace = slotted;
    if (phases > MOST_FILTERED) return -1;
    for (int32_t i = 0; i < phases; i++) {
        leaving[i] = 0;
        for (int64_t e = law->tables[i]; e < law->tables[i + 1]; e++)
            leaving[i] += entries.weights[e];
        pace = fmax(pace, leaving[i]);
        now[i] = i == first;
    }
    if (first < 0)
        for (int64_t e = law->tables[phases]; e < law->tables[phases + 1]; e++)
            now[entries.outcomes[e]] = entries.weights[e];
    const double mean = pace * age;
    if (mean > MOST_FILTER_STEPS) return -1;
    const int steps = (int)(slotted ? age : mean + 9 * sqrt(mean) + 12);
    memcpy(sum, now, (size_t)phases * sizeof *sum);
    for (int step = 1; step <= steps; step++) {
        for (int32_t i = 0; i < phases; i++) next[i] = now[i] * (pace - leaving[i]);
        for (int32_t i = 0; i < phases; i++)
            for (int64_t e = law->tables[i]; e < law->tables[i + 1]; e++)
                if (entries.outcomes[e] < phases)
                    next[entries.outcomes[e]] += now[i] * entries.weights[e];
        for (int32_t i = 0; i < phases; i++) {
            now[i] = next[i] * (slotted ? 1 : age / step);
            sum[i] += now[i];
        }
    }
    return pick(g, slotted ? now : sum, phases);
}

/* Unless the old value is kept, `phase` and law->pending are then those after the event. */
static double chain_residual(Bits *g, Law *law, Entries entries, double age, int32_t first,
                             int32_t *phase) {
    int64_t steps = 0;
    for (int attempt = 0; attempt < TRIES; attempt++) {
        int32_t at = first;
        law->pending = 0;
        double time = walk(g, law, &at, &steps);
        if (time > age) {
            *phase = at;
            return time - age;
        }
    }
    int32_t at = phase_at(g, law, entries, first, age);
    if (at < 0) return KEPT;
    law->pending = 0;
    *phase = at;
    return walk(g, law, phase, &steps);
}

/* For a law that is no chain. */
static double residual(Bits *g, const Law *law, Entries entries, double age) {
    const double *p = law->parameters;
    switch (law->kind) {
        case SERIES: return p[0] == 1 ? p[2] * gamma_residual(g, p[1], age / p[2]) : KEPT;
        case GAMMA: return gamma_residual(g, p[0], age);
        case MIXTURE: return mixture_residual(g, law, entries, age);
        case CELLS: return cells_residual(g, law, entries, age);
        case GEOMETRIC: return floor(exponential(g) * p[0]) + 1;
        case UNIFORM: {
            double low = fmax(p[0], age);
            return low - age + (p[0] + p[1] - low) * uniform(g);
        }
        case LOGNORMAL:
            if (age <= 0) return exp(p[0] * normal(g));
            return age * expm1(p[0] * cut_normal(g, -log(age) / p[0]));
        case WEIBULL: return pow(pow(age, 1 / p[0]) + exponential(g), p[0]) - age;
        case PARETO: return fmax(age, 1) * exp(p[0] * exponential(g)) - age;
        case CUT_NORMAL: return cut_normal(g, p[0] - age);
        default: return KEPT;
    }
}

#endif
