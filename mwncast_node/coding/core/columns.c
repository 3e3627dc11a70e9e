/* The decoder's memory: payload buffers, the ring of columns, and the queue of packets to hand out. */
#include <stdlib.h>
#include <string.h>

#include "decoder.h"

#define FIRST_RING_SIZE 16
/* Enough to ride out ordinary swings of the backlog; what a long stall needed goes back to the system. */
#ifndef MAX_SPARES
#define MAX_SPARES 1024
#endif

Buffer *buffer_new(Decoder *d) {
    Buffer *buffer = d->spares;
    if (buffer) {
        d->spares = buffer->next;
        d->spare_count--;
    } else if (!(buffer = malloc(sizeof *buffer + GF_VECTOR - 1 + d->size))) {
        return NULL;
    }
    buffer->holders = 1;
    return buffer;
}

/* Spares are reused last in, first out, while they are still in the cache. */
void buffer_release(Decoder *d, Buffer *buffer) {
    if (!buffer || --buffer->holders) return;
    if (d->spare_count == MAX_SPARES) {
        free(buffer);
        return;
    }
    buffer->next = d->spares;
    d->spares = buffer;
    d->spare_count++;
}

static bool grow_ring(Decoder *d, size_t needed) {
    size_t size = d->ring_size ? d->ring_size : FIRST_RING_SIZE;
    while (size < needed) size *= 2;
    /* A sum has at most a term for each column, after the one or two that it starts with. */
    size_t most_terms = size + 2;
    Column *columns = malloc(size * sizeof *columns + most_terms * (sizeof *d->terms + 1));
    if (!columns) return false;
    for (int64_t number = d->oldest; number < d->head; number++)
        columns[(size_t)number & (size - 1)] = *column_at(d, number);
    free(d->columns);
    d->columns = columns;
    d->ring_size = size;
    d->terms = (const uint8_t **)(columns + size);
    d->factors = (uint8_t *)(d->terms + most_terms);
    return true;
}

bool columns_extend(Decoder *d, int64_t head) {
    if (head <= d->head) return true;
    size_t needed = (size_t)(head - d->oldest);
    if (needed > d->ring_size && !grow_ring(d, needed)) return false;
    d->backlog += head - d->head;
    while (d->head < head) *column_at(d, d->head++) = (Column){.state = UNSEEN};
    return true;
}

static void forget(Decoder *d, int64_t before) {
    for (; d->oldest < before; d->oldest++) {
        Column *column = column_at(d, d->oldest);
        /* A buffer has left the cache by the time that it is forgotten, and the next packet goes into it. */
        Buffer *soon = d->oldest + 2 < d->head ? column_at(d, d->oldest + 2)->buffer : NULL;
        if (soon) prefetch(soon, sizeof *soon + GF_VECTOR + d->size);
        buffer_release(d, column->buffer);
        if (column->coefficients) free(column->coefficients);
    }
}

static void queue_if_decoded(Decoder *d, int64_t number) {
    Column *column = column_at(d, number);
    if (column->state != DECODED || column->queued) return;
    column->queued = true;
    Buffer *buffer = column->buffer;
    *buffer = (Buffer){.number = number, .holders = 2};
    if (d->ready) d->last_ready->next = buffer;
    else d->ready = buffer;
    d->last_ready = buffer;
}

/* Move the front over all that is settled, and forget what no useful symbol can cover any more. */
void columns_advance(Decoder *d) {
    for (; d->front < d->head; d->front++) {
        State state = column_at(d, d->front)->state;
        if (state == UNSEEN || state == PENDING) break;
        queue_if_decoded(d, d->front);
    }
    forget(d, d->front - MAX_WINDOW);
}

void columns_restart(Decoder *d, int64_t start) {
    forget(d, d->head);
    d->oldest = d->front = d->head = d->given_up = d->unqueued = start;
}

void decoder_init(Decoder *d, size_t size, int64_t capacity, int64_t start) {
    *d = (Decoder){.size = size, .capacity = capacity};
    columns_restart(d, start);
}

static void free_list(Buffer *buffer) {
    for (Buffer *next; buffer; buffer = next) {
        next = buffer->next;
        free(buffer);
    }
}

void decoder_free(Decoder *d) {
    forget(d, d->head);
    free_list(d->ready);
    free_list(d->spares);
    free(d->columns);
}

void decoder_queue_early(Decoder *d) {
    for (int64_t number = later(d->unqueued, d->front); number < d->head; number++) queue_if_decoded(d, number);
    d->unqueued = d->head;
}

size_t decoder_next_run(const Decoder *d) {
    size_t count = 0;
    for (Buffer *b = d->ready; b && b->number == d->ready->number + (int64_t)count; b = b->next) count++;
    return count;
}

void decoder_pop(Decoder *d) {
    Buffer *buffer = d->ready;
    d->ready = buffer->next;
    buffer_release(d, buffer);
}

void decoder_take(Decoder *d, uint8_t *out, size_t count) {
    for (size_t i = 0; i < count; i++) {
        memcpy(out + i * d->size, payload_of(d->ready), d->size);
        decoder_pop(d);
    }
}
