/* The tables by which the paths multiply. */
#include "kernel.h"

uint8_t nibble_products[256][2][16];
uint64_t bit_matrices[256];

static uint8_t product(uint8_t left, uint8_t right)
{
    uint8_t sum = 0;
    for (; right; right >>= 1, left = double_byte(left))
        sum ^= right & 1 ? left : 0;
    return sum;
}

void prepare_factors(void)
{
    for (int factor = 0; factor < 256; factor++) {
        for (int nibble = 0; nibble < 16; nibble++) {
            nibble_products[factor][0][nibble] = product(factor, nibble);
            nibble_products[factor][1][nibble] = product(factor, nibble << 4);
        }
        /* Byte 7 - i of a matrix selects the bits of the input that sum to bit i of the result. */
        uint64_t matrix = 0;
        for (int in = 0; in < 8; in++)
            for (int out = 0; out < 8; out++)
                matrix |= (uint64_t)(product(factor, 1 << in) >> out & 1) << (8 * (7 - out) + in);
        bit_matrices[factor] = matrix;
    }
}
