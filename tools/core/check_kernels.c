/* Holds every kernel of this build against sums that galois worked out, then runs seeded random histories.
 *
 * Standard input holds the cases: the line "size count", then the factors, the rows and the expected sum.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "encoder.h"

#define HISTORIES 600
#define MOST_ROWS 256

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length);

static bool agrees(const gf_kernel *kernel, const uint8_t *factors, size_t count, size_t size) {
    static uint8_t out[MAX_PACKET_SIZE];
    const uint8_t *rows[MOST_ROWS], *expected = factors + count + count * size;
    for (size_t i = 0; i < count; i++) rows[i] = factors + count + i * size;
    memset(out, 0xA5, size);
    kernel->combine(out, rows, factors, count, size);
    if (memcmp(out, expected, size)) return false;
    rows[0] = memcpy(out, rows[0], size);
    kernel->combine(out, rows, factors, count, size);
    return memcmp(out, expected, size) == 0;
}

/* Each sum of a group in turn has the factors, and the others have zeros. */
static bool group_agrees(const gf_kernel *kernel, const uint8_t *given, size_t count, size_t size) {
    static uint8_t sums[GF_GROUP][MAX_PACKET_SIZE], zeros[MAX_PACKET_SIZE];
    const uint8_t *rows[MOST_ROWS], *expected = given + count + count * size;
    uint8_t factors[GF_GROUP * MOST_ROWS] = {0}, *outs[GF_GROUP];
    size_t turn = size % GF_GROUP;
    if (!kernel->combine_group || size < GF_LEAST_GROUP_SIZE) return true;
    for (size_t i = 0; i < count; i++) rows[i] = given + count + i * size;
    for (size_t k = 0; k < GF_GROUP; k++) outs[k] = memset(sums[k], 0xA5, size);
    memcpy(factors + turn * count, given, count);
    kernel->combine_group(outs, rows, factors, count, size);
    for (size_t k = 0; k < GF_GROUP; k++)
        if (memcmp(sums[k], k == turn ? expected : zeros, size)) return false;
    return true;
}

int main(void) {
    static uint8_t data[MOST_ROWS + (MOST_ROWS + 1) * MAX_PACKET_SIZE];
    size_t size, count, cases = 0;
    gf_init();
    for (; scanf("%zu %zu", &size, &count) == 2 && getchar() == '\n'; cases++) {
        if (fread(data, count + (count + 1) * size, 1, stdin) != 1) return 2;
        for (const gf_kernel *kernel = gf_kernels; kernel->name; kernel++) {
            if (agrees(kernel, data, count, size) && group_agrees(kernel, data, count, size)) continue;
            printf("%s disagrees with galois on %zu rows of %zu bytes\n", kernel->name, count, size);
            return 1;
        }
    }
    for (uint32_t seed = 0; seed < HISTORIES; seed++) {
        size_t length = 200 + seed % 401;
        draw_coefficients(data, seed, length);
        LLVMFuzzerTestOneInput(data, length);
    }
    for (const gf_kernel *kernel = gf_kernels; kernel->name; kernel++) printf("%s ", kernel->name);
    printf("agree with galois on %zu sums; %d random histories decoded right\n", cases, HISTORIES);
    return 0;
}
