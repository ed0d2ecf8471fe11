/* The vectors of 64 bytes that the AVX-512 and GFNI paths share. A masked access touches only the
 * bytes that its mask selects. */

typedef __m512i Vector;

INLINE TARGET Vector load_short(const uint8_t *from, size_t length)
{
    return _mm512_maskz_loadu_epi8((UINT64_C(1) << length) - 1, from);
}

INLINE TARGET void store_short(uint8_t *to, size_t length, Vector vector)
{
    _mm512_mask_storeu_epi8(to, (UINT64_C(1) << length) - 1, vector);
}
