/* exp and log without branches or calls, so that loops over them vectorise. */
#ifndef QCORE_VECTOR_MATH_H
#define QCORE_VECTOR_MATH_H

#include <stdint.h>
#include <string.h>

#include "simd.h"

#define VM_LN2 0.6931471805599453

QCORE_INLINE uint64_t vm_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

QCORE_INLINE double vm_double(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* e^x for x <= 0, to 1e-13. The floor keeps products of two results normal and positive. */
QCORE_INLINE double vm_exp(double x) {
    const double rounder = 0x1.8p52;
    x = x > -300 ? x : -300;
    double shifted = x * (1 / VM_LN2) + rounder;
    double r = x - (shifted - rounder) * VM_LN2, r2 = r * r;
    /* Chebyshev's polynomial of degree 9 for e^r on |r| <= ln 2 / 2, in two independent halves. */
    double even = 2.4876178959085513e-05, odd = 2.762511557828763e-06;
    even = even * r2 + 0.001388882165071769, odd = odd * r2 + 0.00019841208732536384;
    even = even * r2 + 0.0416666668910917, odd = odd * r2 + 0.008333333353729397;
    even = even * r2 + 0.49999999999797773, odd = odd * r2 + 0.1666666666664829;
    even = even * r2 + 1.0, odd = odd * r2 + 1.0;
    return vm_double(vm_bits(even + r * odd) + (vm_bits(shifted) << 52));
}

/* log x for a positive normal x = m 2^e with m near 1, by the series of 2 atanh((m-1)/(m+1)). */
QCORE_INLINE double vm_log(double x) {
    uint64_t biased = (vm_bits(x) + (vm_bits(1.0) - vm_bits(0.7071067811865476))) >> 52;
    double m = vm_double(vm_bits(x) - (biased << 52) + vm_bits(1.0));
    double e = vm_double(biased | vm_bits(0x1p52)) - (0x1p52 + 1023);
    double z = (m - 1) / (m + 1), z2 = z * z, sum = 2.0 / 17;
    sum = ((sum * z2 + 2.0 / 15) * z2 + 2.0 / 13) * z2 + 2.0 / 11;
    sum = ((sum * z2 + 2.0 / 9) * z2 + 2.0 / 7) * z2 + 2.0 / 5;
    return e * VM_LN2 + z * ((sum * z2 + 2.0 / 3) * z2 + 2);
}

#endif
