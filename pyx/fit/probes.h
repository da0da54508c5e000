/* Replays a trace through queues of every capacity 2^k at once. */
#ifndef QCORE_PROBES_H
#define QCORE_PROBES_H

#include <stddef.h>
#include <stdint.h>

#include "simd.h"
#include "vector_math.h"

#define PROBE_SIZES 16

typedef struct {
    int32_t jobs[PROBE_SIZES];
    double seen[PROBE_SIZES], refused[PROBE_SIZES];
    double next_end; /* the time to the next end of a service */
    double ends;     /* how many there were, or would have been while all queues were empty */
    uint64_t random;
} probe_queues;

/* All capacities share one Poisson stream of service ends, which sees their time averages.
 * Service times are drawn from a table of 2^12 quantiles of mean 1. */
QCORE_CLONES static void probe_replay(probe_queues *queues, ptrdiff_t size, const float *gaps,
                                      double service_mean, const float *quantiles) {
    int32_t jobs[PROBE_SIZES], capacity[PROBE_SIZES], refused[PROBE_SIZES];
    double seen[PROBE_SIZES], next_end = queues->next_end, skipped = 0;
    uint64_t random = queues->random;
    for (int k = 0; k < PROBE_SIZES; k++)
        jobs[k] = queues->jobs[k], capacity[k] = 2 << k, refused[k] = 0, seen[k] = 0;
    int64_t all_ends = 0;
    int32_t longest = jobs[PROBE_SIZES - 1];
    for (ptrdiff_t j = 0; j < size; j++) {
        int32_t ends = 0;
        for (next_end -= gaps[j]; next_end < 0; ends++) {
            /* Once the longest queue is empty, the stream may start afresh at the next arrival. */
            if (ends + 1 >= longest) skipped -= next_end, next_end = 0;
            random = random * 6364136223846793005u + 1442695040888963407u;
            next_end += service_mean * quantiles[random >> 52];
        }
#pragma omp simd
        for (int k = 0; k < PROBE_SIZES; k++) {
            int32_t served = ends < jobs[k] ? ends : jobs[k], left = jobs[k] - served;
            int32_t full = left == capacity[k];
            seen[k] += 0.5 * served * (jobs[k] + left + 1);
            refused[k] += full;
            jobs[k] = left + 1 - full;
        }
        all_ends += ends;
        longest = ends < longest ? longest - ends + 1 : 1;
        if (longest > capacity[PROBE_SIZES - 1]) longest--;
    }
    for (int k = 0; k < PROBE_SIZES; k++)
        queues->jobs[k] = jobs[k], queues->seen[k] += seen[k], queues->refused[k] += refused[k];
    queues->ends += all_ends + skipped / service_mean;
    queues->next_end = next_end, queues->random = random;
}

/* For each frequency s, adds to `pairs` the sum of e^(-s t) over the times t from each event back
 * to all earlier ones. `memory` is that sum for the latest event. */
QCORE_CLONES static void probe_pairs(ptrdiff_t size, const float *gaps, ptrdiff_t count,
                                     const double *frequencies, double *memory, double *pairs) {
    for (ptrdiff_t j = 0; j < size; j++) {
#pragma omp simd
        for (ptrdiff_t k = 0; k < count; k++) {
            memory[k] = (memory[k] + 1) * vm_exp(-frequencies[k] * gaps[j]);
            pairs[k] += memory[k];
        }
    }
}

#endif
