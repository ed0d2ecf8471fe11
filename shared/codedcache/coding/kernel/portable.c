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

INLINE Vector twice(Vector vector)
{
    return (vector + vector) ^ ((Vector)(vector > 0x7f) & (uint8_t)REDUCTION);
}

INLINE Vector multiply(Vector vector, uint8_t factor)
{
    Vector product = {0};
    for (; factor; factor >>= 1, vector = twice(vector))
        product ^= vector & (uint8_t)-(factor & 1);
    return product;
}

#include "loops.h"
