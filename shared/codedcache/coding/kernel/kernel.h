/* What the parts of the kernel share. It needs the vector extensions of GCC or Clang. */
#ifndef CODEDCACHE_KERNEL_H
#define CODEDCACHE_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* The same layout as STEP in table.py. */
typedef struct {
    uint32_t target, source, length;
    uint8_t factor, overwrite;
    uint16_t reserved;
} Step;
_Static_assert(sizeof(Step) == 16, "a step has no padding");

/* A path runs `count` steps from `table`, which need not be aligned, on `size` bytes of memory.
 * It returns `count`, or the index of the first unsound step. In that case no byte has changed,
 * unless another thread spoiled the step after the run began. */
typedef size_t Path(const uint8_t *table, size_t count, uint8_t *memory, uint32_t size);
Path run_gfni, run_avx512, run_avx2, run_neon, run_portable;

/* Every 64-bit ARM processor that runs Python has NEON, so it is chosen when compiling. */
#if defined(__aarch64__) && defined(__ARM_NEON)
#define HAS_NEON
#endif

/* Lines of cells that lie side by side; a line starts `step` bytes after the one before. */
typedef struct {
    uint8_t *start;
    ptrdiff_t step;
} Table;
enum { TILE = 16 };

/* Makes the columns of `from` the lines of `to`. A cell's size divides TILE, and both `lines` and
 * `columns` are at least TILE bytes' worth of cells. */
void transpose(Table to, Table from, ptrdiff_t lines, ptrdiff_t columns, int cell);

/* Fills the two tables below. Call it once, before any path runs. */
void prepare_factors(void);
/* For each factor, its products with 0x00 to 0x0f, and with 0x00 to 0xf0. */
extern uint8_t nibble_products[256][2][16];
/* For each factor, multiplication by it as a matrix of bits, in the form that GFNI takes. */
extern uint64_t bit_matrices[256];

/* x^8 in the field. */
enum { REDUCTION = 0x1d };

INLINE uint8_t double_byte(uint8_t value)
{
    return (uint8_t)(value << 1 ^ (value & 0x80 ? REDUCTION : 0));
}

typedef uint64_t Words __attribute__((vector_size(16)));

/* Packs 1 to 15 bytes as a head and a tail, which may overlap, and reads no other byte. */
INLINE Words load_words(const uint8_t *from, size_t length)
{
    uint64_t head = 0, tail = 0;
    if (length >= 8) {
        memcpy(&head, from, 8);
        memcpy(&tail, from + length - 8, 8);
    } else if (length >= 4) {
        memcpy(&head, from, 4);
        memcpy(&tail, from + length - 4, 4);
    } else {
        head = from[0] | from[length / 2] << 8;
        tail = from[length - 1];
    }
    return (Words){head, tail};
}

/* The inverse of load_words. */
INLINE void store_words(uint8_t *to, size_t length, Words words)
{
    uint64_t head = words[0], tail = words[1];
    if (length >= 8) {
        memcpy(to, &head, 8);
        memcpy(to + length - 8, &tail, 8);
    } else if (length >= 4) {
        memcpy(to, &head, 4);
        memcpy(to + length - 4, &tail, 4);
    } else {
        to[0] = (uint8_t)head;
        to[length / 2] = (uint8_t)(head >> 8);
        to[length - 1] = (uint8_t)tail;
    }
}

#endif
