/* The loops of a path, over the vectors that path.h describes. They run only sound steps.
 *
 * A *sum* is a run of steps with one target and one length, of which only the first may overwrite.
 * No sound step reads its own target, so no step of a sum reads what another writes. The sum can
 * therefore be formed in registers and stored once, with the result of running its steps in order.
 */

#define WIDTH sizeof(Vector)

enum {
    LANES = 4,       /* vectors in one turn of a long loop */
    ALIGN_FROM = 16, /* vectors in a sum, from which it pays to align the stores */
};

typedef struct {
    const Step *first, *end;
} Sum;

typedef uint8_t Bytes __attribute__((vector_size(WIDTH), aligned(1), may_alias));

INLINE TARGET Vector load(const uint8_t *from)
{
    return (Vector)*(const Bytes *)from;
}

INLINE TARGET void store(uint8_t *to, Vector vector)
{
    *(Bytes *)to = (Bytes)vector;
}

/* Runs a sum on 1 to WIDTH - 1 bytes. Here and below, `base` is the memory's address plus the
 * offset into every step at which to begin. */
INLINE TARGET void sum_short(Sum sum, uint8_t *base, size_t length)
{
    uint8_t *target = base + sum.first->target;
    Vector total = sum.first->overwrite ? (Vector){0} : load_short(target, length);
    for (const Step *step = sum.first; step < sum.end; step++) {
        if (step->factor == 1)
            total ^= load_short(base + step->source, length);
        else if (step->factor)
            total ^= multiply(load_short(base + step->source, length), step->factor);
    }
    store_short(target, length, total);
}

/* Runs a sum on `length` bytes in `lanes` vectors; `lanes` is a constant. The last vector ends at
 * `length`, so it may overlap the one before. All loads precede all stores, so the two agree. */
INLINE TARGET void sum_vectors(Sum sum, uint8_t *base, size_t length, int lanes)
{
    uint8_t *target = base + sum.first->target;
    size_t at[LANES + 1];
    Vector total[LANES + 1];
    for (int lane = 0; lane < lanes; lane++) {
        at[lane] = lane == lanes - 1 ? length - WIDTH : lane * WIDTH;
        total[lane] = sum.first->overwrite ? (Vector){0} : load(target + at[lane]);
    }
    for (const Step *step = sum.first; step < sum.end; step++) {
        if (step->factor == 1) {
            for (int lane = 0; lane < lanes; lane++)
                total[lane] ^= load(base + step->source + at[lane]);
        } else if (step->factor) {
            for (int lane = 0; lane < lanes; lane++)
                total[lane] ^= multiply(load(base + step->source + at[lane]), step->factor);
        }
    }
    for (int lane = 0; lane < lanes; lane++)
        store(target + at[lane], total[lane]);
}

/* Runs a sum on any number of bytes. */
INLINE TARGET void run_sum(Sum sum, uint8_t *base, size_t length)
{
    if (length < WIDTH) {
        if (length)
            sum_short(sum, base, length);
        return;
    }
    size_t skew = (uintptr_t)(base + sum.first->target) % WIDTH;
    if (length >= ALIGN_FROM * WIDTH && skew) {
        size_t head = 2 * WIDTH - skew;
        sum_vectors(sum, base, head, 2);
        base += head, length -= head;
    }
    /* Leaves at least one whole vector, so the end needs no short access. */
    for (; length >= (LANES + 1) * WIDTH; base += LANES * WIDTH, length -= LANES * WIDTH)
        sum_vectors(sum, base, LANES * WIDTH, LANES);

    _Static_assert(LANES == 4, "there is one case for each number of vectors that can be left");
    switch ((length + WIDTH - 1) / WIDTH) {
    case 1: sum_vectors(sum, base, length, 1); break;
    case 2: sum_vectors(sum, base, length, 2); break;
    case 3: sum_vectors(sum, base, length, 3); break;
    case 4: sum_vectors(sum, base, length, 4); break;
    default: sum_vectors(sum, base, length, 5);
    }
}

/* Whether `p` overwrites with factors 1, 1, 1, ... and the steps after it overwrite another range
 * with the same sources times 1, 2, 4, ... Neither then reads what the other writes. */
INLINE bool begins_parity(Sum p, const Step *end)
{
    const Step *q = p.end;
    ptrdiff_t terms = p.end - p.first;
    uint64_t length = p.first->length;
    if (end - q < terms || !p.first->overwrite)
        return false;
    if (q->target < p.first->target + length && p.first->target < q->target + length)
        return false;
    uint8_t factor = 1;
    for (ptrdiff_t term = 0; term < terms; term++, factor = double_byte(factor)) {
        if (p.first[term].factor != 1 || q[term].factor != factor ||
            q[term].source != p.first[term].source || q[term].target != q->target ||
            q[term].length != length || q[term].overwrite != (term == 0))
            return false;
    }
    return true;
}

/* Runs the two sums that begins_parity found, on a whole number of turns of the loop. Each source
 * is read once, and Horner's rule leaves only doublings. */
INLINE TARGET void parity_vectors(const Step *restrict steps, uint8_t *memory, size_t length,
                                  ptrdiff_t terms)
{
    /* The biases add up to the same byte whatever the data, so one addition takes them out. */
    uint8_t biases = 0;
    for (ptrdiff_t term = 1; term < terms; term++)
        biases = double_byte(biases) ^ BIAS;
    Vector correction = (Vector)((Bytes){0} + biases);

    for (uint8_t *base = memory; base < memory + length; base += LANES * WIDTH) {
        Vector p[LANES], q[LANES];
        for (int lane = 0; lane < LANES; lane++)
            p[lane] = q[lane] = load(base + steps[terms - 1].source + lane * WIDTH);
        for (ptrdiff_t term = terms - 2; term >= 0; term--) {
            for (int lane = 0; lane < LANES; lane++) {
                Vector data = load(base + steps[term].source + lane * WIDTH);
                p[lane] ^= data;
                q[lane] = twice_plus_bias(q[lane]) ^ data;
            }
        }
        for (int lane = 0; lane < LANES; lane++)
            store(base + steps[0].target + lane * WIDTH, p[lane]);
        for (int lane = 0; lane < LANES; lane++)
            store(base + steps[terms].target + lane * WIDTH, q[lane] ^ correction);
    }
}

/* Runs `p` and the sum that begins_parity found after it, and returns the step after both. */
static TARGET const Step *run_parity(Sum p, uint8_t *memory)
{
    ptrdiff_t terms = p.end - p.first;
    size_t rest = p.first->length % (LANES * WIDTH), length = p.first->length - rest;
    /* With a constant count, each source has its own loads, whose stride the processor learns. */
    switch (terms) {
    case 2: parity_vectors(p.first, memory, length, 2); break;
    case 3: parity_vectors(p.first, memory, length, 3); break;
    case 4: parity_vectors(p.first, memory, length, 4); break;
    case 5: parity_vectors(p.first, memory, length, 5); break;
    case 6: parity_vectors(p.first, memory, length, 6); break;
    default: parity_vectors(p.first, memory, length, terms);
    }
    for (const Step *first = p.first; first <= p.end; first += terms)
        run_sum((Sum){first, first + terms}, memory + length, rest);
    return p.end + terms;
}

static TARGET void run_sound(const Step *steps, const Step *end, uint8_t *memory)
{
    while (steps < end) {
        size_t length = steps->length;
        Sum sum = {steps, steps + 1};
        while (sum.end < end && sum.end->target == steps->target && sum.end->length == length &&
               !sum.end->overwrite)
            sum.end++;

        if (length >= LANES * WIDTH && begins_parity(sum, end)) {
            steps = run_parity(sum, memory);
        } else {
            run_sum(sum, memory, length);
            steps = sum.end;
        }
    }
}
