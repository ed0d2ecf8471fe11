/* The path for AVX-512: 64 bytes at a time, multiplied by looking up each half of each byte. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define RUN run_avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))

#include "masked.h"

/* A shuffle gives 0 where the top bit is set, so this reduces just the bytes that need none. */
enum { BIAS = REDUCTION };

INLINE TARGET Vector twice_plus_bias(Vector vector)
{
    return _mm512_add_epi8(vector, vector) ^ _mm512_shuffle_epi8(_mm512_set1_epi8(BIAS), vector);
}

INLINE TARGET Vector look_up(const uint8_t products[16], Vector nibbles)
{
    Vector table = _mm512_broadcast_i32x4(_mm_loadu_si128((const void *)products));
    return _mm512_shuffle_epi8(table, nibbles & _mm512_set1_epi8(0x0f));
}

INLINE TARGET Vector multiply(Vector vector, uint8_t factor)
{
    return look_up(nibble_products[factor][0], vector) ^
           look_up(nibble_products[factor][1], _mm512_srli_epi16(vector, 4));
}

#include "path.h"
#endif
