/* The body of a path: it checks a table and hands it to the loops. Each path's file includes this
 * one after it has defined:
 *
 *     RUN                      the name of its Path function
 *     TARGET                   the attribute that enables its instructions
 *     Vector                   a vector type
 *     load_short, store_short  for fewer bytes than a Vector holds; they touch no other byte
 *     multiply                 each byte times a factor
 *     twice_plus_bias, BIAS    each byte times 2, plus any constant that makes this cheaper
 */
#include "loops.h"

enum { WINDOW = 256 };

INLINE uint32_t word(const void *step, size_t offset)
{
    uint32_t value;
    memcpy(&value, (const uint8_t *)step + offset, sizeof value);
    return value;
}

/* Nonzero if a step breaks the rules of table.py. It uses only 32-bit words and no branch, so that
 * the compiler can check many steps at once. `size - length` wraps only where `too_long` is set. */
INLINE uint32_t faults(const uint8_t *step, uint32_t size)
{
    static const Step forbidden = {.overwrite = 0xfe, .reserved = 0xffff};
    static const Step factor = {.factor = 0xff};
    const size_t last = offsetof(Step, factor);
    uint32_t target = word(step, offsetof(Step, target));
    uint32_t source = word(step, offsetof(Step, source));
    uint32_t length = word(step, offsetof(Step, length));
    uint32_t flags = word(step, last);

    uint32_t distance = target > source ? target - source : source - target;
    uint32_t too_long = length > size;
    uint32_t bad_target = target > size - length;
    uint32_t bad_source = (source > size - length) | (distance < length);
    uint32_t reads = (flags & word(&factor, last)) != 0;
    return (flags & word(&forbidden, last)) | too_long | bad_target | (reads & bad_source);
}

/* How many steps come before the first unsound one. */
static TARGET size_t count_sound(const uint8_t *table, size_t count, uint32_t size)
{
    uint32_t found = 0;
    for (size_t index = 0; index < count; index++)
        found |= faults(table + index * sizeof(Step), size);
    for (size_t index = 0; found && index < count; index++)
        if (faults(table + index * sizeof(Step), size))
            return index;
    return count;
}

/* The caller's table may change under us, so the loops see only a private copy that was checked
 * after it was made. Copying a window at a time keeps that copy in the nearest cache. */
TARGET size_t RUN(const uint8_t *table, size_t count, uint8_t *memory, uint32_t size)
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
        run_sound(window, window + taken, memory);
    }
    return count;
}
