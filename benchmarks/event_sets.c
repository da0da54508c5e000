/* Times three future-event sets on the steps of a network: the next event's station draws a new
 * time or goes idle, and a second station starts if it was idle. Prints "name size nanoseconds". */
#include <stdio.h>
#include <time.h>

#include "event_set.h"
#include "variates.h"

#define MOST 8192
static uint64_t keys[2 * MOST];
static EventSet events = {keys, 0};
static int64_t size, waiting;

/* A binary heap of the pending events alone. Only its root is ever replaced or removed. */
static inline void sink(uint64_t key) {
    int64_t at = 1;
    for (int64_t child = 2; child <= waiting; at = child, child *= 2) {
        child += child < waiting && keys[child + 1] < keys[child];
        if (keys[child] >= key) break;
        keys[at] = keys[child];
    }
    keys[at] = key;
}

static inline void heap_replace(int64_t leaf, uint64_t key) {
    (void)leaf;
    sink(key == NEVER ? keys[waiting--] : key);
}

static inline void heap_add(int64_t leaf, uint64_t key) {
    int64_t at = ++waiting;
    (void)leaf;
    for (; at > 1 && keys[at / 2] > key; at /= 2) keys[at] = keys[at / 2];
    keys[at] = key;
}

static inline uint64_t root(void) { return keys[1]; }
static inline void tree_set(int64_t leaf, uint64_t key) { set_key(&events, leaf, key); }
static inline void scan_set(int64_t leaf, uint64_t key) { keys[leaf] = key; }

static inline uint64_t scan_next(void) {
    uint64_t least = NEVER;
    for (int64_t leaf = 0; leaf < size; leaf++) least = keys[leaf] < least ? keys[leaf] : least;
    return least;
}

QCORE_INLINE void measure(const char *name, int64_t steps, uint64_t (*next)(void),
                          void (*replace)(int64_t, uint64_t), void (*add)(int64_t, uint64_t)) {
    static int32_t jobs[MOST];
    Bits g = {{0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9, 0x94d049bb133111eb, 1}};
    const uint64_t mask = events.leaves - 1;
    memset(keys, 0xff, sizeof keys);
    waiting = 0;
    for (int64_t leaf = 0; leaf < size; leaf++) {
        jobs[leaf] = 3;
        add(leaf, rounded(&events, to_bits(exponential(&g))) | leaf);
    }
    clock_t started = clock();
    for (int64_t step = 0; step < steps; step++) {
        uint64_t key = next(), leaf = key & mask, target = high_product(next_bits(&g), size);
        double now = from_bits(key & ~mask);
        uint64_t unless_more = (uint64_t)(--jobs[leaf] > 0) - 1;
        replace(leaf, rounded(&events, to_bits(now + exponential(&g))) | leaf | unless_more);
        if (!jobs[target]++) add(target, rounded(&events, to_bits(now + exponential(&g))) | target);
    }
    printf("%s %d %g\n", name, (int)size, 1e9 * (clock() - started) / CLOCKS_PER_SEC / steps);
}

int main(void) {
    build_ziggurat();
    for (size = 5; size <= 5000; size *= 1000) {
        events.leaves = size == 5 ? 8 : MOST;
        for (int round = 0; round < 3; round++) {
            measure("tree", 2000000, root, tree_set, tree_set);
            measure("heap", 2000000, root, heap_replace, heap_add);
            measure("scan", size == 5 ? 2000000 : 20000, scan_next, scan_set, scan_set);
        }
    }
    return 0;
}
