/* The checks that stand before every path, and the tables of factors. No Python is used here. */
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

/* The rules of table.py. Sums of two 32-bit fields cannot overflow 64 bits. */
INLINE bool is_sound(Step step, uint64_t size)
{
    uint64_t target = step.target, source = step.source, length = step.length;
    uint64_t distance = target > source ? target - source : source - target;
    if (step.overwrite > 1 || step.reserved || target + length > size)
        return false;
    return (source + length <= size && distance >= length) || !step.factor;
}

static size_t count_sound(const uint8_t *table, size_t count, size_t size)
{
    for (size_t index = 0; index < count; index++) {
        Step step;
        memcpy(&step, table + index * sizeof step, sizeof step);
        if (!is_sound(step, size))
            return index;
    }
    return count;
}

/* The caller's table may change under us, so a path sees only a private copy that was checked
 * after it was made. Copying a window at a time keeps that copy in the nearest cache. */
enum { WINDOW = 256 };

size_t run_table(Path *path, const uint8_t *table, size_t count, uint8_t *memory, size_t size)
{
    /* The check of the copy is enough where one window holds the whole table. */
    size_t sound = count > WINDOW ? count_sound(table, count, size) : count;
    if (sound < count)
        return sound;

    Step window[WINDOW];
    for (size_t done = 0; done < count; done += WINDOW) {
        size_t taken = count - done < WINDOW ? count - done : WINDOW;
        memcpy(window, table + done * sizeof(Step), taken * sizeof(Step));
        /* Forbids the compiler to read the original in place of the copy. */
        __asm__ volatile("" : : "r"(window) : "memory");
        sound = count_sound((const uint8_t *)window, taken, size);
        if (sound < taken)
            return done + sound;
        path(window, window + taken, memory);
    }
    return count;
}
