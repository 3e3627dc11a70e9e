/* Reads its input as a history of calls on the C core, and aborts if a result is wrong.
 *
 * Each packet's bytes follow from its number, so every payload that comes out can be checked. The core is
 * built with malloc renamed to failing_malloc, which lets the input make any allocation fail.
 */
#undef malloc
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "decoder.h"

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), abort()))
#define LARGEST 140
/* Coefficients handled for one input, which keeps inputs with wide windows quick. */
#define BUDGET 60000

static const uint8_t *input, *input_end;
static int allocations_until_failure;

void *failing_malloc(size_t size) {
    return allocations_until_failure && --allocations_until_failure == 0 ? NULL : malloc(size);
}

static unsigned byte(void) { return input < input_end ? *input++ : 0; }

static unsigned word(void) {
    unsigned low = byte();
    return low | byte() << 8;
}

/* Mostly small, sometimes anything up to the limit. */
static size_t some_width(void) {
    unsigned kind = byte();
    return kind < 64 ? 1 : kind < 240 ? 1 + kind % 12 : kind < 252 ? 1 + word() % MAX_WINDOW : MAX_WINDOW;
}

static uint8_t packet_byte(int64_t number, size_t at) {
    uint64_t z = ((uint64_t)number * 131 + at + 1) * UINT64_C(0x9E3779B97F4A7C15);
    return (uint8_t)((z ^ z >> 29) * UINT64_C(0xBF58476D1CE4E5B9) >> 56);
}

static void true_payload(uint8_t *out, size_t size, int64_t first, size_t count, const uint8_t *factors) {
    memset(out, 0, size);
    for (size_t i = 0; i < count; i++)
        for (size_t at = 0; at < size; at++) out[at] ^= gf_product[factors[i]][packet_byte(first + (int64_t)i, at)];
}

static void check_payload(const uint8_t *got, size_t size, int64_t first, size_t count, const uint8_t *factors) {
    uint8_t expected[LARGEST];
    true_payload(expected, size, first, count, factors);
    CHECK(memcmp(got, expected, size) == 0);
}

static size_t add(Decoder *d, int64_t first) {
    size_t count = some_width();
    first = earlier(later(first, 0), MAX_PACKET_NUMBER - (int64_t)count);
    uint32_t seed = byte();
    bool spelled = seed & 1;
    uint8_t *factors = malloc(count), *payload = malloc(d->size);
    draw_coefficients(factors, seed, count);
    for (size_t i = 0; spelled && i < count && i < 6; i++) factors[i % 2 ? count - 1 - i / 2 : i / 2] = byte() % 4;
    true_payload(payload, d->size, first, count, factors);
    decoder_add(d, first, count, spelled ? factors : NULL, seed, payload);
    free(factors);
    free(payload);
    return count;
}

/* A run of overlapping symbols, to build chains of rows that are longer than a window. */
static size_t add_chain(Decoder *d, int64_t first) {
    size_t length = word() % 3000, count = 1 + byte() % 3;
    for (size_t i = 0; i < length && first + 3 <= MAX_PACKET_NUMBER; i++, first++) {
        uint8_t factors[3], payload[LARGEST];
        draw_coefficients(factors, (uint32_t)i, count);
        true_payload(payload, d->size, first, count, factors);
        decoder_add(d, first, count, factors, 0, payload);
    }
    return length * 8;
}

static int64_t take(Decoder *d) {
    int64_t taken = 0;
    for (size_t count; (count = decoder_next_run(d)); taken += (int64_t)count) {
        int64_t first = d->ready->number;
        uint8_t *run = malloc(count * d->size);
        decoder_take(d, run, count);
        for (size_t i = 0; i < count; i++) check_payload(run + i * d->size, d->size, first + (int64_t)i, 1, (uint8_t[]){1});
        free(run);
    }
    return taken;
}

static size_t recode(Decoder *d) {
    size_t window = some_width();
    uint8_t *factors = malloc(window), *payload = malloc(d->size);
    int64_t first;
    size_t count = decoder_recode(d, window, byte(), &first, factors, payload);
    if (count) {
        CHECK(first >= d->head - (int64_t)window && first + (int64_t)count <= d->head);
        CHECK(factors[0] && factors[count - 1]);
        check_payload(payload, d->size, first, count, factors);
        CHECK(decoder_add(d, first, count, factors, 0, payload) != INNOVATIVE);
    }
    free(factors);
    free(payload);
    return window;
}

/* What is lacking below a packet, and the row there if it has one. */
static size_t inspect(Decoder *d, int64_t number) {
    CHECK((decoder_lacking(d, number) == 0) == (number <= d->front));
    if (number >= d->front && number < d->head && column_at(d, number)->state == PENDING) {
        uint8_t factors[MAX_WINDOW], payload[LARGEST];
        size_t count = decoder_copy_row(d, number, factors, payload);
        check_payload(payload, d->size, number, count, factors);
    }
    return (size_t)(d->head - d->front);
}

static size_t encode(Encoder *e) {
    size_t pushed = (size_t)earlier((int64_t)some_width(), MAX_PACKET_NUMBER - e->head), count = some_width();
    uint8_t *packets = malloc(pushed * e->size + 1), factors[MAX_WINDOW];
    for (size_t i = 0; i < pushed * e->size; i++) packets[i] = packet_byte(e->head + (int64_t)(i / e->size), i % e->size);
    encoder_push(e, packets, pushed);
    free(packets);
    /* Mostly a window that slides, which the encoder makes in groups. */
    Order orders[2 * GF_GROUP];
    size_t made = 0, spent = pushed;
    int64_t first = e->head - (int64_t)(count + some_width() - 1);
    for (size_t tries = 1 + byte() % (2 * GF_GROUP); tries--;) {
        if (encoder_holds(e, first, count)) orders[made++] = (Order){first, (int64_t)count, byte(), malloc(e->size)};
        unsigned step = byte();
        if (step < 224) first += step % 2;
        else if (step < 240) first -= (int64_t)some_width();
        else count = some_width();
    }
    encoder_encode(e, orders, made);
    for (Order *order = orders; order < orders + made; order++) {
        draw_coefficients(factors, (uint32_t)order->seed, (size_t)order->count);
        check_payload(order->payload, e->size, order->first, (size_t)order->count, factors);
        free(order->payload);
        spent += (size_t)order->count;
    }
    return spent;
}

/* The kernel alone, on rows with no slack around them, in place or not. */
static size_t combine(void) {
    size_t size = 1 + word() % 1300, count = 1 + byte() % 3;
    uint8_t *rows[4], factors[3], *expected = malloc(size);
    for (size_t i = 0; i <= count; i++) {
        rows[i] = malloc(size);
        for (size_t at = 0; at < size; at++) rows[i][at] = packet_byte((int64_t)i, at);
        if (i < count) factors[i] = (uint8_t)byte();
    }
    true_payload(expected, size, 0, count, factors);
    uint8_t *out = rows[byte() % (count + 1)];
    gf_active.combine(out, (const uint8_t **)rows, factors, count, size);
    CHECK(memcmp(out, expected, size) == 0);
    for (size_t i = 0; i <= count; i++) free(rows[i]);
    free(expected);
    return size;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length) {
    input = data;
    input_end = data + length;
    allocations_until_failure = 0;
    gf_init();
    size_t kernels = 0;
    while (gf_kernels[kernels].name) kernels++;
    gf_active = gf_kernels[byte() % kernels];

    const size_t sizes[] = {1, 2, 3, 4, 5, 17, 33, LARGEST};
    const int64_t starts[] = {0, 7, (INT64_C(1) << 32) - 9, MAX_PACKET_NUMBER - 2000};
    const int64_t capacities[] = {1, 9, 100, MAX_WINDOW, 5000};
    size_t size = sizes[byte() % 8];
    int64_t start = starts[byte() % 4], capacity = capacities[byte() % 5], at = start, taken = 0;
    Decoder d;
    Encoder e;
    decoder_init(&d, size, capacity, start);
    CHECK(encoder_init(&e, size, (size_t)capacity, start));

    for (size_t spent = 0; input < input_end && spent < BUDGET; spent++) {
        int64_t front = d.front;
        unsigned action = byte();
        if (action < 150) spent += add(&d, at - byte() % 16), at += action % 2;
        else if (action < 165) spent += add(&d, d.front + 4 - (int64_t)some_width());
        else if (action < 180) decoder_give_up(&d, at - byte() % 32);
        else if (action < 195) taken += take(&d);
        else if (action < 205) decoder_queue_early(&d);
        else if (action < 219) spent += recode(&d);
        else if (action < 225) spent += inspect(&d, at - byte() % 32);
        else if (action < 232) spent += encode(&e);
        else if (action < 238) spent += combine();
        else if (action < 244) allocations_until_failure = 1 + byte() % 8;
        else if (action < 248) at = d.head;
        else if (action < 251) at += (int64_t)some_width();
        else if (action < 253) at += INT64_C(1) << byte() % 48, spent += (size_t)capacity;
        else spent += add_chain(&d, at);
        at = earlier(at, MAX_PACKET_NUMBER);
        CHECK(front <= d.front && d.front <= d.head && d.head - d.front <= capacity);
        CHECK(d.backlog >= 0 && d.decoded + d.lost + d.pending + d.backlog == d.head - start);
    }
    allocations_until_failure = 0;
    CHECK(decoder_give_up(&d, d.head) && d.front == d.head && d.pending == 0);
    if (length % 2) CHECK(taken + take(&d) == d.decoded); /* or else it is freed with packets still queued */
    decoder_free(&d);
    encoder_free(&e);
    return 0;
}
