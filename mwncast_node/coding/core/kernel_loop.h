/* The loops that every vector kernel shares. kernels.c includes it once for each, having defined:
 *
 *   KERNEL                      the function's name; KERNEL_group is defined too
 *   TARGET                      the instruction sets that it may use
 *   VECTOR                      the register type
 *   MULTIPLY_ADD(sum, x, f)     sum + f * x
 *   NARROWER                    the kernel for rows shorter than one register
 *
 * Sums stay in registers while all the rows go by, so the output is written once.
 */
#define JOIN_(a, b) a##b
#define JOIN(a, b) JOIN_(a, b)
#define STRIP JOIN(KERNEL, _strip)
#define STRIP_VECTORS 8
/* A wide window outgrows the cache, and a decoder's rows lie where the CPU cannot guess: fetch them ahead. */
#define CACHED_ROWS 48
#define ROWS_AHEAD 8

/* Sum the bytes from `at` to `end`, which take `vectors` registers. The last register is placed to finish
 * at `end`, so it may overlap the one before: that covers any length with no byte-wise tail. */
TARGET static inline __attribute__((always_inline)) void STRIP(uint8_t *out, const uint8_t *const *rows,
                                                               const uint8_t *factors, size_t count, size_t at,
                                                               size_t end, const size_t vectors) {
#define OFFSET(v) ((v) + 1 < vectors ? at + (v) * sizeof(VECTOR) : end - sizeof(VECTOR))
    VECTOR sums[STRIP_VECTORS + 1];
    UNROLLED for (size_t v = 0; v < vectors; v++) sums[v] = (VECTOR){0};
    for (size_t i = 0; i < count; i++) {
        if (i + CACHED_ROWS < count) {
            UNROLLED for (size_t line = 0; line < vectors * sizeof(VECTOR); line += GF_VECTOR)
                __builtin_prefetch(rows[i + ROWS_AHEAD] + at + line);
        }
        UNROLLED for (size_t v = 0; v < vectors; v++) {
            VECTOR x;
            memcpy(&x, rows[i] + OFFSET(v), sizeof x);
            KEEP_IN_REGISTER(x);
            sums[v] = MULTIPLY_ADD(sums[v], x, factors[i]);
        }
    }
    UNROLLED for (size_t v = 0; v < vectors; v++) {
        VECTOR sum = sums[v];
        memcpy(out + OFFSET(v), &sum, sizeof sum);
    }
#undef OFFSET
}

TARGET static void KERNEL(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count,
                          size_t size) {
    const size_t width = sizeof(VECTOR), strip = STRIP_VECTORS * width;
    if (size < width) {
        NARROWER(out, rows, factors, count, size);
        return;
    }
    /* A whole register is left for the last strip, which must not reach back into finished output. */
    size_t at = 0;
    for (; size - at >= strip + width; at += strip)
        STRIP(out, rows, factors, count, at, at + strip, STRIP_VECTORS);
    switch ((size - at + width - 1) / width) {
    case 1: STRIP(out, rows, factors, count, at, size, 1); break;
    case 2: STRIP(out, rows, factors, count, at, size, 2); break;
    case 3: STRIP(out, rows, factors, count, at, size, 3); break;
    case 4: STRIP(out, rows, factors, count, at, size, 4); break;
    case 5: STRIP(out, rows, factors, count, at, size, 5); break;
    case 6: STRIP(out, rows, factors, count, at, size, 6); break;
    case 7: STRIP(out, rows, factors, count, at, size, 7); break;
    case 8: STRIP(out, rows, factors, count, at, size, 8); break;
    default: STRIP(out, rows, factors, count, at, size, 9); break;
    }
}

/* Two registers of each sum at a time. The last two are placed to finish at `size`. */
TARGET static void JOIN(KERNEL, _group)(uint8_t *const *outs, const uint8_t *const *rows, const uint8_t *factors,
                                        size_t count, size_t size) {
    const size_t width = sizeof(VECTOR), last = size - 2 * width;
    for (size_t next = 0; next < size; next += 2 * width) {
        size_t at = next < last ? next : last;
        VECTOR sums[GF_GROUP][2];
        UNROLLED for (size_t k = 0; k < GF_GROUP; k++) sums[k][0] = sums[k][1] = (VECTOR){0};
        for (size_t i = 0; i < count; i++) {
            VECTOR x, y;
            memcpy(&x, rows[i] + at, width);
            memcpy(&y, rows[i] + at + width, width);
            KEEP_IN_REGISTER(x);
            KEEP_IN_REGISTER(y);
            UNROLLED for (size_t k = 0; k < GF_GROUP; k++) {
                sums[k][0] = MULTIPLY_ADD(sums[k][0], x, factors[k * count + i]);
                sums[k][1] = MULTIPLY_ADD(sums[k][1], y, factors[k * count + i]);
                KEEP_IN_REGISTER(sums[k][0]);
                KEEP_IN_REGISTER(sums[k][1]);
            }
        }
        UNROLLED for (size_t k = 0; k < GF_GROUP; k++) {
            VECTOR first = sums[k][0], second = sums[k][1];
            memcpy(outs[k] + at, &first, width);
            memcpy(outs[k] + at + width, &second, width);
        }
    }
}

#undef KERNEL
#undef TARGET
#undef VECTOR
#undef MULTIPLY_ADD
#undef NARROWER
