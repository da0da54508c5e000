/* The future-event set: a tournament tree with one leaf for each station and each source.
 *
 * A key is the bits of a time, which sort as the times do, with the leaf's number in place of the
 * lowest ones. One integer minimum then orders events by time and breaks ties by number. An
 * update's path depends on the leaf alone, so it has no branch to mispredict.
 * benchmarks/event_sets.c times it against a binary heap and a linear scan.
 */
#ifndef QCORE_EVENT_SET_H
#define QCORE_EVENT_SET_H

#include <stdint.h>

#include "simd.h"

#define NEVER UINT64_MAX

#if defined(__GNUC__)
#define prefetch(address) __builtin_prefetch(address)
#else
#define prefetch(address) ((void)0)
#endif

typedef struct {
    uint64_t *keys;  /* keys[1] is the next event; the leaves start at keys[leaves] */
    uint64_t leaves; /* a power of two, at least 2 */
} EventSet;

/* The bits of a time, rounded to the nearest that a key can hold. */
QCORE_INLINE uint64_t rounded(const EventSet *events, uint64_t time) {
    return (time + events->leaves / 2) & -events->leaves;
}

/* The node's key has changed: play it against its sibling's, and move up. */
QCORE_INLINE void play(uint64_t *keys, uint64_t *node, uint64_t *key) {
    uint64_t rival = keys[*node ^ 1];
    *key = rival < *key ? rival : *key;
    *node /= 2;
    keys[*node] = *key;
}

QCORE_INLINE void set_key(const EventSet *events, uint64_t leaf, uint64_t key) {
    uint64_t *keys = events->keys, node = events->leaves + leaf;
    keys[node] = key;
    while (node >= 32)
        for (int level = 0; level < 5; level++) play(keys, &node, &key);
    while (node > 1) play(keys, &node, &key);
}

/* The same for a key that is earlier than the leaf's. Few such win five rounds. */
QCORE_INLINE void lower_key(const EventSet *events, uint64_t leaf, uint64_t key) {
    uint64_t *keys = events->keys, node = events->leaves + leaf;
    keys[node] = key;
    if (node < 64) {
        while (node > 1) play(keys, &node, &key);
        return;
    }
    for (int level = 0; level < 5; level++) play(keys, &node, &key);
    for (node /= 2; node && key < keys[node]; node /= 2) keys[node] = key;
}

#endif
