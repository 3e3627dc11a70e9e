/* Seeded coefficients and the source's encoder. */
#ifndef MWNC_ENCODER_H
#define MWNC_ENCODER_H

#include "field.h"

#define MAX_WINDOW 1024
#define MAX_PACKET_SIZE 16384
#define MAX_CAPACITY (1 << 20)
#define MAX_PACKET_NUMBER (INT64_C(1) << 62)

/* Write the `count` coefficients that a seed stands for. None is zero. */
void draw_coefficients(uint8_t *out, uint32_t seed, size_t count);

typedef struct {
    size_t size, stride, capacity;
    int64_t start, head;
    void *memory; /* a ring of `capacity` packets, `stride` bytes apart */
} Encoder;

/* False when memory runs out. encoder_free is safe either way. */
bool encoder_init(Encoder *e, size_t size, size_t capacity, int64_t start);
void encoder_free(Encoder *e);
void encoder_push(Encoder *e, const uint8_t *packets, size_t count);
bool encoder_holds(const Encoder *e, int64_t first, size_t count);

/* A symbol to be made. Its window must be held, and be of 1 to MAX_WINDOW packets. */
typedef struct {
    int64_t first, count, seed;
    uint8_t *payload;
} Order;

void encoder_encode(const Encoder *e, const Order *orders, size_t count);

#endif
