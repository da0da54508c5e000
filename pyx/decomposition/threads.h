/* What the driver's threads need of the system. A visit takes some tens of microseconds, less than
   it takes to wake a thread, so they spin before they sleep. */
#ifndef QCORE_THREADS_H
#define QCORE_THREADS_H

#include <time.h>

#ifdef _WIN32
/* Not windows.h, which turns ordinary words such as `near` into macros. */
#include <intrin.h>
__declspec(dllimport) int __stdcall SwitchToThread(void);
__declspec(dllimport) void __stdcall Sleep(unsigned long);
static inline long qc_add_atomically(long *x, long y) { return _InterlockedExchangeAdd(x, y) + y; }
static inline long qc_swap_atomically(long *x, long y) { return _InterlockedExchange(x, y); }
static inline long qc_read_atomically(long *x) { return _InterlockedOr(x, 0); }
static inline void qc_relax(void) {
#ifdef _M_ARM64
    __yield();
#else
    _mm_pause();
#endif
}
static inline void qc_give_way(void) { SwitchToThread(); }
static inline void qc_nap(void) { Sleep(1); }
#else
#include <sched.h>
static inline long qc_add_atomically(long *x, long y) {
    return __atomic_add_fetch(x, y, __ATOMIC_ACQ_REL);
}
static inline long qc_swap_atomically(long *x, long y) {
    return __atomic_exchange_n(x, y, __ATOMIC_ACQ_REL);
}
static inline long qc_read_atomically(long *x) { return __atomic_load_n(x, __ATOMIC_ACQUIRE); }
static inline void qc_relax(void) {
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ __volatile__("yield");
#endif
}
static inline void qc_give_way(void) { sched_yield(); }
static inline void qc_nap(void) {
    const struct timespec pause = {0, 200000};
    nanosleep(&pause, NULL);
}
#endif

/* Waits a little, and the longer the more `rounds` it has waited; start those at 0. */
static inline void qc_wait(int *rounds) {
    if (*rounds < 200)
        for (int i = 0; i < 8; i++) qc_relax();
    else if (*rounds < 1000)
        qc_give_way();
    else
        qc_nap();
    *rounds += *rounds < 1000;
}

/* A lock is 0 when it is free. Its holder must not take the GIL. */
static inline void qc_lock(long *lock) {
    int rounds = 0;
    while (qc_swap_atomically(lock, 1)) qc_wait(&rounds);
}

static inline void qc_unlock(long *lock) { qc_swap_atomically(lock, 0); }

static inline double qc_seconds(void) {
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    return (double)now.tv_sec + 1e-9 * now.tv_nsec;
}

#endif
