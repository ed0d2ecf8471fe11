/* The path for 64-bit ARM: 16 bytes at a time, multiplied by looking up each half of each byte. */
#include "kernel.h"

#ifdef HAS_NEON
#include <arm_neon.h>

#define RUN run_neon
#define TARGET

typedef uint8x16_t Vector;

INLINE Vector load_short(const uint8_t *from, size_t length)
{
    return (Vector)load_words(from, length);
}

INLINE void store_short(uint8_t *to, size_t length, Vector vector)
{
    store_words(to, length, (Words)vector);
}

enum { BIAS = 0 };

INLINE Vector twice_plus_bias(Vector vector)
{
    Vector top_bits = vcltzq_s8(vreinterpretq_s8_u8(vector));
    return vaddq_u8(vector, vector) ^ (top_bits & vdupq_n_u8(REDUCTION));
}

INLINE Vector multiply(Vector vector, uint8_t factor)
{
    return vqtbl1q_u8(vld1q_u8(nibble_products[factor][0]), vector & vdupq_n_u8(0x0f)) ^
           vqtbl1q_u8(vld1q_u8(nibble_products[factor][1]), vshrq_n_u8(vector, 4));
}

#include "path.h"
#endif
