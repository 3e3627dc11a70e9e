/* GF(2^8) with polynomial 0x11D, and the vector operations that the codec needs. */
#ifndef MWNC_FIELD_H
#define MWNC_FIELD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The widest vector of any kernel, and the cache line. */
#define GF_VECTOR 64

/* out = the sum of factors[i] * rows[i] over `count` rows of `size` bytes.
 * `out` may be one of the rows, but must not overlap any of them in part. */
typedef void gf_combine_fn(uint8_t *out, const uint8_t *const *rows, const uint8_t *factors, size_t count,
                           size_t size);

/* GF_GROUP such sums over the same rows, which are then loaded and split into nibbles only once.
 * Sum k takes its factors from factors[k * count] on. No output may overlap a row. */
#define GF_GROUP 4
#define GF_LEAST_GROUP_SIZE (2 * GF_VECTOR)
typedef void gf_combine_group_fn(uint8_t *const *outs, const uint8_t *const *rows, const uint8_t *factors,
                                 size_t count, size_t size);

typedef struct {
    const char *name;
    gf_combine_fn *combine;
    gf_combine_group_fn *combine_group; /* NULL where it would gain nothing */
} gf_kernel;

extern uint8_t gf_product[256][256];
extern uint8_t gf_inverse[256];
/* For each factor, its products with the 16 low nibbles and with the 16 high ones. */
extern uint8_t gf_nibbles[256][2][16];
/* For each factor, multiplication by it as the 8 by 8 bit matrix that GF2P8AFFINEQB takes. */
extern uint64_t gf_matrices[256];

/* The kernels that this CPU has, fastest first and ended by one with no name; and the one in use. */
extern gf_kernel gf_kernels[];
extern gf_kernel gf_active;

/* Fill the tables and choose the fastest kernel. Call before anything else. */
void gf_init(void);
void gf_find_kernels(void);

static inline size_t gf_padded(size_t size) { return (size + GF_VECTOR - 1) / GF_VECTOR * GF_VECTOR; }

static inline uint8_t *gf_aligned(void *memory) { return (uint8_t *)memory + -(uintptr_t)memory % GF_VECTOR; }

/* Start to fetch memory that is about to be used. The CPU's own guesses stop at each page. */
static inline void prefetch(const void *memory, size_t size) {
    for (size_t at = 0; at < size; at += GF_VECTOR) __builtin_prefetch((const uint8_t *)memory + at, 1);
}

/* row *= factor */
static inline void gf_scale(uint8_t *row, uint8_t factor, size_t size) {
    const uint8_t *rows[] = {row};
    gf_active.combine(row, rows, &factor, 1, size);
}

/* row += factor * other */
static inline void gf_add_multiple(uint8_t *row, const uint8_t *other, uint8_t factor, size_t size) {
    const uint8_t *rows[] = {row, other};
    const uint8_t factors[] = {1, factor};
    gf_active.combine(row, rows, factors, 2, size);
}

#endif
