/* The path for any processor. The compiler maps its vectors to SSE2, NEON or plain words. */
#include "kernel.h"

#define RUN run_portable
#define TARGET

typedef uint8_t Vector __attribute__((vector_size(16)));

INLINE Vector load_short(const uint8_t *from, size_t length)
{
    return (Vector)load_words(from, length);
}

INLINE void store_short(uint8_t *to, size_t length, Vector vector)
{
    store_words(to, length, (Words)vector);
}

/* 0xff for each byte whose top bit is set, and 0 for the others. */
INLINE Vector top_bits(Vector vector)
{
    typedef int8_t Signed __attribute__((vector_size(16)));
    return (Vector)((Signed)vector < 0);
}

enum { BIAS = 0 };

INLINE Vector twice_plus_bias(Vector vector)
{
    return (vector + vector) ^ (top_bits(vector) & (uint8_t)REDUCTION);
}

INLINE Vector multiply(Vector vector, uint8_t factor)
{
    Vector product = {0};
    /* Adds factor times 2^bit wherever that bit is set, as each bit in turn reaches the sign. */
    for (int bit = 7; bit >= 0; bit--, vector += vector)
        product ^= top_bits(vector) & nibble_products[factor][bit / 4][1 << bit % 4];
    return product;
}

#include "path.h"
