/* Times each kernel beside ISA-L on the same sums. bench_codec.py builds and runs it.
 *
 * Usage: bench_kernels SIZE WINDOW ROUNDS. Prints a name and its best seconds for one symbol on each line.
 */
#define _POSIX_C_SOURCE 200809L
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "encoder.h"

#define BYTES_A_TURN 10000000
#define MOST_RACERS 16

typedef void isal_fn(int size, int count, int outputs, uint8_t *tables, uint8_t **rows, uint8_t **out);

typedef void isal_update_fn(int size, int count, int outputs, int row, uint8_t *tables, uint8_t *in, uint8_t **out);

/* ISA-L can make a sum in two ways: as a dot product, or by adding one row at a time. Both race. */
typedef struct {
    const char *name;
    gf_combine_fn *ours;
    isal_fn *dot;
    isal_update_fn *update;
    double best;
} Racer;

static double cpu_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static size_t line_up(Racer *racers) {
    size_t count = 0;
    for (const gf_kernel *k = gf_kernels; k->name; k++) racers[count++] = (Racer){k->name, .ours = k->combine};
    racers[count++] = (Racer){"isa-l", .dot = ec_encode_data};
    racers[count++] = (Racer){"isa-l", .update = ec_encode_data_update};
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        racers[count++] = (Racer){"isa-l-avx2", .dot = ec_encode_data_avx2};
        racers[count++] = (Racer){"isa-l-avx2", .update = ec_encode_data_update_avx2};
    }
#endif
    return count;
}

static void sum(const Racer *racer, uint8_t *out, uint8_t **rows, const uint8_t *factors, uint8_t *tables, int window,
                int size) {
    if (racer->ours) {
        racer->ours(out, (const uint8_t **)rows, factors, (size_t)window, (size_t)size);
    } else if (racer->dot) {
        racer->dot(size, window, 1, tables, rows, &out);
    } else {
        memset(out, 0, (size_t)size);
        for (int row = 0; row < window; row++) racer->update(size, window, 1, row, tables, rows[row], &out);
    }
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int size = atoi(argv[1]), window = atoi(argv[2]), rounds = atoi(argv[3]);
    static uint8_t factors[MAX_WINDOW], tables[32 * MAX_WINDOW], expected[MAX_PACKET_SIZE], *rows[MAX_WINDOW];
    size_t stride = gf_padded((size_t)size);
    uint8_t *out = aligned_alloc(GF_VECTOR, stride * (size_t)(window + 1));
    if (!out) return 1;
    for (int i = 0; i < window; i++) {
        rows[i] = out + stride * (size_t)(i + 1);
        for (int j = 0; j < size; j++) rows[i][j] = (uint8_t)rand();
    }
    gf_init();
    draw_coefficients(factors, 1, (size_t)window);
    /* ISA-L gets its tables free, though a network code would pay for them at every symbol. */
    ec_init_tables(window, 1, factors, tables);
    ec_encode_data_base(size, window, 1, tables, rows, (uint8_t *[]){expected});

    Racer racers[MOST_RACERS];
    size_t count = line_up(racers);
    int symbols = BYTES_A_TURN / (size * window) + 1;
    for (int round = 0; round < rounds; round++) {
        for (Racer *racer = racers; racer < racers + count; racer++) {
            memset(out, 0, stride);
            double began = cpu_seconds();
            for (int i = 0; i < symbols; i++) sum(racer, out, rows, factors, tables, window, size);
            double seconds = (cpu_seconds() - began) / symbols;
            if (round == 0 || seconds < racer->best) racer->best = seconds;
            if (memcmp(out, expected, (size_t)size)) {
                fprintf(stderr, "%s gave the wrong bytes\n", racer->name);
                return 1;
            }
        }
    }
    for (size_t i = 0; i < count; i++) printf("%s %.6e\n", racers[i].name, racers[i].best);
    return 0;
}
