/* Passes over a trace's whole-number timestamps, each of which NumPy would make in several. */
#ifndef QCORE_TICKS_H
#define QCORE_TICKS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "simd.h"

/* For low <= 0 <= high, less than 2^63 apart. Only the sign of each difference matters. */
QCORE_CLONES static int ticks_within(const int64_t *ticks, ptrdiff_t count, int64_t low,
                                     int64_t high) {
    uint64_t signs = 0;
    for (ptrdiff_t i = 0; i < count; i++)
        signs |= ((uint64_t)ticks[i] - (uint64_t)low) | ((uint64_t)high - (uint64_t)ticks[i]);
    return !(signs >> 63);
}

/* As a cast, which has no vector instruction before AVX-512: each half of the number becomes the
 * fraction of a power of two, and the powers are taken away again. */
QCORE_INLINE double ticks_as_double(uint64_t ticks) {
    uint64_t upper = ticks >> 32 | 0x4530000000000000u;
    uint64_t lower = (ticks & 0xffffffffu) | 0x4330000000000000u;
    double high, low;
    memcpy(&high, &upper, sizeof high);
    memcpy(&low, &lower, sizeof low);
    return (high - (0x1p84 + 0x1p52)) + low;
}

QCORE_CLONES static void ticks_to_gaps(int64_t *ticks, ptrdiff_t count, double unit) {
    for (ptrdiff_t i = 0; i + 1 < count; i++) {
        double gap = ticks_as_double((uint64_t)ticks[i + 1] - (uint64_t)ticks[i]) / unit;
        int64_t bits;
        memcpy(&bits, &gap, sizeof bits);
        ticks[i] = bits;
    }
}

#endif
