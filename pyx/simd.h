/* QCORE_CLONES builds a function for AVX-512, AVX2 and baseline x86-64; the loader picks one. */
#ifndef QCORE_SIMD_H
#define QCORE_SIMD_H

#include <stdlib.h> /* defines __GLIBC__ */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12 && \
    !defined(QCORE_NO_CLONES)
#define QCORE_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define QCORE_BUILT_FOR_AVX2 1
#elif defined(__AVX2__) && defined(__FMA__)
#define QCORE_CLONES
#define QCORE_BUILT_FOR_AVX2 1
#else
#define QCORE_CLONES
#define QCORE_BUILT_FOR_AVX2 0
#endif

/* A helper takes its caller's instruction set only if it is inlined. */
#if defined(__GNUC__)
#define QCORE_INLINE static inline __attribute__((always_inline))
#else
#define QCORE_INLINE static inline
#endif

#endif
