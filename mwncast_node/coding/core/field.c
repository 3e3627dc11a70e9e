/* The tables of GF(2^8). */
#include "field.h"

#define POLYNOMIAL 0x11D

uint8_t gf_product[256][256];
uint8_t gf_inverse[256];
_Alignas(GF_VECTOR) uint8_t gf_nibbles[256][2][16];
uint64_t gf_matrices[256];

/* Byte 7 - i of the matrix selects the input bits whose parity is output bit i. */
static uint64_t bit_matrix(const uint8_t *times) {
    uint64_t matrix = 0;
    for (int out = 0; out < 8; out++)
        for (int in = 0; in < 8; in++)
            matrix |= (uint64_t)(times[1 << in] >> out & 1) << (8 * (7 - out) + in);
    return matrix;
}

void gf_init(void) {
    if (gf_active.name) return;
    uint8_t powers[255];
    for (unsigned i = 0, x = 1; i < 255; i++, x = x << 1 ^ (x & 0x80 ? POLYNOMIAL : 0))
        powers[i] = (uint8_t)x;
    for (int i = 0; i < 255; i++) {
        gf_inverse[powers[i]] = powers[(255 - i) % 255];
        for (int j = 0; j < 255; j++) gf_product[powers[i]][powers[j]] = powers[(i + j) % 255];
    }
    for (int factor = 0; factor < 256; factor++) {
        for (int nibble = 0; nibble < 16; nibble++) {
            gf_nibbles[factor][0][nibble] = gf_product[factor][nibble];
            gf_nibbles[factor][1][nibble] = gf_product[factor][nibble << 4];
        }
        gf_matrices[factor] = bit_matrix(gf_product[factor]);
    }
    gf_find_kernels();
    gf_active = gf_kernels[0];
}
