/* The path for AVX2: 32 bytes at a time, multiplied by looking up each half of each byte. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define RUN run_avx2
#define TARGET __attribute__((target("avx2")))

typedef __m256i Vector;

INLINE TARGET Vector load_short(const uint8_t *from, size_t length)
{
    if (length < 16)
        return _mm256_set_m128i(_mm_setzero_si128(), (__m128i)load_words(from, length));
    return _mm256_set_m128i(_mm_loadu_si128((const void *)(from + length - 16)),
                            _mm_loadu_si128((const void *)from));
}

INLINE TARGET void store_short(uint8_t *to, size_t length, Vector vector)
{
    if (length < 16) {
        store_words(to, length, (Words)_mm256_castsi256_si128(vector));
    } else {
        _mm_storeu_si128((void *)to, _mm256_castsi256_si128(vector));
        _mm_storeu_si128((void *)(to + length - 16), _mm256_extracti128_si256(vector, 1));
    }
}

/* A shuffle gives 0 where the top bit is set, so this reduces just the bytes that need none. */
enum { BIAS = REDUCTION };

INLINE TARGET Vector twice_plus_bias(Vector vector)
{
    return _mm256_add_epi8(vector, vector) ^ _mm256_shuffle_epi8(_mm256_set1_epi8(BIAS), vector);
}

INLINE TARGET Vector look_up(const uint8_t products[16], Vector nibbles)
{
    Vector table = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)products));
    return _mm256_shuffle_epi8(table, nibbles & _mm256_set1_epi8(0x0f));
}

INLINE TARGET Vector multiply(Vector vector, uint8_t factor)
{
    return look_up(nibble_products[factor][0], vector) ^
           look_up(nibble_products[factor][1], _mm256_srli_epi16(vector, 4));
}

#include "path.h"
#endif
