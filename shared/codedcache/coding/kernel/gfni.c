/* The path for GFNI with AVX-512: 64 bytes at a time, multiplied in one instruction.
 * GFNI's own multiplication is for another polynomial, so this uses its affine map. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define RUN run_gfni
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))

#include "masked.h"

INLINE TARGET Vector multiply(Vector vector, uint8_t factor)
{
    Vector matrix = _mm512_set1_epi64((long long)bit_matrices[factor]);
    /* Keeps the matrix in a register: some Clang releases encode a broadcast operand of this
     * instruction with the wrong displacement. */
    __asm__("" : "+v"(matrix));
    return _mm512_gf2p8affine_epi64_epi8(vector, matrix, 0);
}

enum { BIAS = 0 };

INLINE TARGET Vector twice_plus_bias(Vector vector)
{
    return multiply(vector, 2);
}

#include "path.h"
#endif
