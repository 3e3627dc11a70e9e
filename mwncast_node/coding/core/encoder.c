#include "encoder.h"

#include <stdlib.h>
#include <string.h>

static bool has_zero_byte(uint64_t word) {
    return (word - UINT64_C(0x0101010101010101)) & ~word & UINT64_C(0x8080808080808080);
}

void draw_coefficients(uint8_t *out, uint32_t seed, size_t count) {
    if (count == 1) {
        out[0] = 1;
        return;
    }
    size_t drawn = 0;
    for (uint64_t index = 1; drawn < count; index++) {
        uint64_t word = splitmix(seed, index);
        if (count - drawn >= 8 && !has_zero_byte(word)) { /* nearly always, and it compiles to one store */
            _Pragma("GCC unroll 8") for (int byte = 0; byte < 8; byte++) out[drawn++] = (uint8_t)(word >> 8 * byte);
            continue;
        }
        for (int byte = 0; byte < 8 && drawn < count; byte++, word >>= 8)
            if ((uint8_t)word) out[drawn++] = (uint8_t)word;
    }
}

bool encoder_init(Encoder *e, size_t size, size_t capacity, int64_t start) {
    size_t stride = size < GF_VECTOR ? size : gf_padded(size);
    *e = (Encoder){.size = size, .stride = stride, .capacity = capacity, .start = start, .head = start};
    if (capacity < (SIZE_MAX - GF_VECTOR) / stride) e->memory = malloc(capacity * stride + GF_VECTOR);
    return e->memory != NULL;
}

void encoder_free(Encoder *e) { free(e->memory); }

static size_t place_of(const Encoder *e, int64_t number) {
    return (size_t)((number - e->start) % (int64_t)e->capacity);
}

/* The packet at `*place` in the ring; steps `*place` on to the next. */
static uint8_t *next_packet(const Encoder *e, size_t *place) {
    uint8_t *packet = gf_aligned(e->memory) + *place * e->stride;
    if (++*place == e->capacity) *place = 0;
    return packet;
}

void encoder_push(Encoder *e, const uint8_t *packets, size_t count) {
    for (size_t i = 0; i < count; i++) memcpy(encoder_append(e), packets + i * e->size, e->size);
}

uint8_t *encoder_append(Encoder *e) {
    size_t place = place_of(e, e->head++);
    uint8_t *packet = next_packet(e, &place);
    prefetch(next_packet(e, &place), e->size);
    return packet;
}

bool encoder_holds(const Encoder *e, int64_t first, size_t count) {
    return first >= e->start && first >= e->head - (int64_t)e->capacity && first + (int64_t)count <= e->head;
}

static void list_packets(const Encoder *restrict e, const uint8_t **packets, int64_t first, size_t count) {
    size_t place = place_of(e, first);
    for (size_t i = 0; i < count; i++) packets[i] = next_packet(e, &place);
}

static void encode_one(const Encoder *e, const Order *order) {
    const uint8_t *packets[MAX_WINDOW];
    uint8_t coefficients[MAX_WINDOW];
    size_t count = (size_t)order->count;
    list_packets(e, packets, order->first, count);
    if (count == 1) {
        memcpy(order->payload, packets[0], e->size);
        return;
    }
    draw_coefficients(coefficients, (uint32_t)order->seed, count);
    gf_active.combine(order->payload, packets, coefficients, count, e->size);
}

/* Make GF_GROUP symbols in one pass over all that they cover, unless they overlap too little for that to pay. */
static bool encode_group(const Encoder *e, const Order orders[GF_GROUP]) {
    int64_t first = INT64_MAX, end = 0, terms = 0;
    for (const Order *order = orders; order < orders + GF_GROUP; order++) {
        if (order->first < first) first = order->first;
        if (order->first + order->count > end) end = order->first + order->count;
        terms += order->count;
    }
    if (end - first > terms * 5 / 4 / GF_GROUP) return false;
    size_t span = (size_t)(end - first);
    const uint8_t *packets[MAX_WINDOW * 5 / 4];
    uint8_t factors[GF_GROUP * MAX_WINDOW * 5 / 4], *outs[GF_GROUP];
    list_packets(e, packets, first, span);
    memset(factors, 0, GF_GROUP * span);
    for (size_t k = 0; k < GF_GROUP; k++) {
        const Order *order = &orders[k];
        draw_coefficients(factors + k * span + (order->first - first), (uint32_t)order->seed, (size_t)order->count);
        outs[k] = order->payload;
    }
    gf_active.combine_group(outs, packets, factors, span, e->size);
    return true;
}

void encoder_encode(const Encoder *e, const Order *orders, size_t count) {
    bool grouping = gf_active.combine_group && e->size >= GF_LEAST_GROUP_SIZE;
    Order group[GF_GROUP]; /* coded symbols, between which systematic coding puts plain packets */
    size_t waiting = 0;
    for (const Order *order = orders; order < orders + count; order++) {
        if (grouping && order->count > 1) group[waiting++] = *order;
        else encode_one(e, order);
        if (waiting < GF_GROUP) continue;
        if (encode_group(e, group)) {
            waiting = 0;
        } else {
            encode_one(e, &group[0]);
            memmove(group, group + 1, --waiting * sizeof *group);
        }
    }
    while (waiting) encode_one(e, &group[--waiting]);
}
