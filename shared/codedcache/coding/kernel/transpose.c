/* Transposes a table of small cells in square tiles, each of whose lines is one vector. */
#include "kernel.h"

typedef uint8_t Line __attribute__((vector_size(TILE)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Line){__VA_ARGS__})
#endif

/* The cells of `a` and `b` in turn, and of those the vector that starts at byte `i`. */
#define PICK(cell, i) ((i) / cell % 2 * TILE + (i) / cell / 2 * cell + (i) % cell)
#define FOUR(cell, i) PICK(cell, i), PICK(cell, i + 1), PICK(cell, i + 2), PICK(cell, i + 3)
#define WEAVE(a, b, cell, i) \
    SHUFFLE(a, b, FOUR(cell, i), FOUR(cell, i + 4), FOUR(cell, i + 8), FOUR(cell, i + 12))

INLINE void weave(Line a, Line b, Line out[2], int cell)
{
    switch (cell) {
    case 1: out[0] = WEAVE(a, b, 1, 0), out[1] = WEAVE(a, b, 1, TILE); break;
    case 2: out[0] = WEAVE(a, b, 2, 0), out[1] = WEAVE(a, b, 2, TILE); break;
    case 4: out[0] = WEAVE(a, b, 4, 0), out[1] = WEAVE(a, b, 4, TILE); break;
    default: out[0] = WEAVE(a, b, 8, 0), out[1] = WEAVE(a, b, 8, TILE);
    }
}

/* Weaving the tile's upper half with its lower rotates the bits of each cell's index by one. After
 * half a turn, the bits of its line and of its column have changed places. */
INLINE void transpose_tile(uint8_t *to, ptrdiff_t to_step, const uint8_t *from, ptrdiff_t from_step,
                           int cell)
{
    const ptrdiff_t side = TILE / cell;
    Line lines[TILE], woven[TILE];
    for (ptrdiff_t line = 0; line < side; line++)
        memcpy(&lines[line], from + line * from_step, TILE);
    for (ptrdiff_t turned = 1; turned < side; turned *= 2) {
        for (ptrdiff_t line = 0; line < side / 2; line++)
            weave(lines[line], lines[line + side / 2], woven + 2 * line, cell);
        for (ptrdiff_t line = 0; line < side; line++)
            lines[line] = woven[line];
    }
    for (ptrdiff_t line = 0; line < side; line++)
        memcpy(to + line * to_step, &lines[line], TILE);
}

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b)
{
    return a < b ? a : b;
}

/* The last tile of each direction overlaps the one before it. `cell` is a constant. */
INLINE void transpose_tiles(Table to, Table from, ptrdiff_t lines, ptrdiff_t columns, int cell)
{
    /* Lines that lie far apart compete for the processor's cache, so few are open at a time. */
    const bool downward = to.step > from.step;
    const ptrdiff_t side = TILE / cell;
    for (ptrdiff_t outer = 0; outer < (downward ? columns : lines); outer += side) {
        for (ptrdiff_t inner = 0; inner < (downward ? lines : columns); inner += side) {
            ptrdiff_t line = least(downward ? inner : outer, lines - side);
            ptrdiff_t column = least(downward ? outer : inner, columns - side);
            transpose_tile(to.start + column * to.step + line * cell, to.step,
                           from.start + line * from.step + column * cell, from.step, cell);
        }
    }
}

void transpose(Table to, Table from, ptrdiff_t lines, ptrdiff_t columns, int cell)
{
    switch (cell) {
    case 1: transpose_tiles(to, from, lines, columns, 1); break;
    case 2: transpose_tiles(to, from, lines, columns, 2); break;
    case 4: transpose_tiles(to, from, lines, columns, 4); break;
    case 8: transpose_tiles(to, from, lines, columns, 8); break;
    default: transpose_tiles(to, from, lines, columns, TILE);
    }
}
