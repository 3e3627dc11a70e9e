/* Elimination in banded echelon form, giving up, and recoding. */
#include "decoder.h"

#include <stdlib.h>
#include <string.h>

/* A symbol on its way through the rows. Its payload is the decoder's noted sum. */
typedef struct {
    int64_t first, end;
    uint8_t *coefficients; /* of packet `first` and on, inside `scratch` */
    uint8_t *cleared;      /* from `end` to here the scratch buffer is zero, and that is at least a vector */
    uint8_t scratch[2 * MAX_WINDOW + 2 * GF_VECTOR];
} Equation;

static void note_term(Decoder *d, const uint8_t *payload, uint8_t factor) {
    d->terms[d->term_count] = payload;
    d->factors[d->term_count++] = factor;
}

static void start_sum(Decoder *d, const uint8_t *payload) {
    d->term_count = 0;
    note_term(d, payload, 1);
}

static void work_out_sum(Decoder *d, uint8_t *out) {
    gf_active.combine(out, d->terms, d->factors, d->term_count, d->size);
    d->operations += (int64_t)d->term_count - 1;
}

static void drop_row(Decoder *d, Column *column) {
    free(column->coefficients);
    column->coefficients = NULL;
    if (--d->pending == 0) d->widest = 0;
}

static void mark_decoded(Decoder *d, int64_t number) {
    column_at(d, number)->state = DECODED;
    d->decoded++;
    d->unqueued = earlier(d->unqueued, number);
}

/* Decode the row at `pivot` if every other packet in it is decoded. */
static bool solve(Decoder *d, int64_t pivot) {
    Column *row = column_at(d, pivot);
    for (; row->awaited; row->awaited--)
        if (row->coefficients[row->awaited] && column_at(d, pivot + row->awaited)->state != DECODED) return false;
    start_sum(d, payload_of(row->buffer));
    for (int i = 1; i < row->span; i++)
        if (row->coefficients[i]) note_term(d, payload_of(column_at(d, pivot + i)->buffer), row->coefficients[i]);
    work_out_sum(d, payload_of(row->buffer));
    drop_row(d, row);
    mark_decoded(d, pivot);
    return true;
}

/* Packets from `lowest` to `highest` may be newly decoded: solve the rows that waited for them. */
static void substitute_back(Decoder *d, int64_t lowest, int64_t highest) {
    for (int64_t pivot = highest - 1; d->pending && pivot >= d->front && pivot > lowest - d->widest; pivot--)
        if (column_at(d, pivot)->state == PENDING && solve(d, pivot)) lowest = earlier(lowest, pivot);
}

/* Drop zeros from both ends. False if nothing is left. */
static inline bool trim(Equation *q) {
    for (; q->first < q->end && !q->coefficients[0]; q->first++) q->coefficients++;
    while (q->first < q->end && !q->coefficients[q->end - q->first - 1]) q->end--;
    return q->first < q->end;
}

/* Prepare `scratch` for `span` coefficients. Clearing all of it would cost more than a narrow symbol does. */
static void make_room(Equation *q, size_t span) {
    if (q->coefficients > q->scratch + MAX_WINDOW) {
        size_t used = (size_t)(q->end - q->first);
        q->coefficients = memmove(q->scratch, q->coefficients, used);
        q->cleared = q->scratch + used;
    }
    for (; q->cleared < q->coefficients + span + GF_VECTOR; q->cleared += GF_VECTOR) memset(q->cleared, 0, GF_VECTOR);
}

static void add_row(Decoder *d, Equation *q, const Column *row, uint8_t factor) {
    int64_t end = later(q->end, q->first + row->span);
    make_room(q, (size_t)(end - q->first));
    gf_add_multiple(q->coefficients, row->coefficients, factor, gf_padded(row->span));
    q->end = end;
    note_term(d, payload_of(row->buffer), factor);
    d->coefficient_operations += row->span;
}

static void substitute_decoded(Decoder *d, Equation *q) {
    for (int64_t i = 1; i < q->end - q->first; i++) {
        Column *column = column_at(d, q->first + i);
        if (column->state != DECODED || !q->coefficients[i]) continue;
        note_term(d, payload_of(column->buffer), q->coefficients[i]);
        q->coefficients[i] = 0;
    }
    trim(q);
}

/* Put the equation in the column of its first packet. A row that was there is the caller's to release. */
static bool store(Decoder *d, Equation *q) {
    substitute_decoded(d, q);
    size_t span = (size_t)(q->end - q->first);
    Column row = {.buffer = buffer_new(d), .span = (uint16_t)span, .awaited = (uint16_t)(span - 1), .state = PENDING};
    if (!row.buffer || (span > 1 && !(row.coefficients = malloc(gf_padded(span))))) {
        buffer_release(d, row.buffer);
        return false;
    }
    uint8_t inverse = gf_inverse[q->coefficients[0]];
    if (inverse != 1) {
        gf_scale(q->coefficients, inverse, gf_padded(span));
        gf_scale(d->factors, inverse, d->term_count);
        d->coefficient_operations += (int64_t)span;
    }
    work_out_sum(d, payload_of(row.buffer));
    *column_at(d, q->first) = row;
    if (span == 1) {
        mark_decoded(d, q->first);
    } else {
        memcpy(row.coefficients, q->coefficients, gf_padded(span));
        d->pending++;
        d->widest = later(d->widest, (int64_t)span);
    }
    return true;
}

/* Move the decoded packets that the equation starts with into its sum. This loop is most of the decoder's
 * own time, so it works on copies that the compiler can keep in registers. */
static void pass_decoded(Decoder *d, Equation *q) {
    Decoder copy = {.columns = d->columns, .ring_size = d->ring_size, .terms = d->terms, .factors = d->factors,
                    .term_count = d->term_count};
    const uint8_t *coefficients = q->coefficients;
    int64_t first = q->first, end = q->end, at = first;
    for (const Column *column; at < end && (column = column_at(&copy, at))->state == DECODED; at++)
        if (coefficients[at - first]) note_term(&copy, payload_of(column->buffer), coefficients[at - first]);
    d->term_count = copy.term_count;
    q->coefficients += at - first;
    q->first = at;
}

static Outcome eliminate(Decoder *d, Equation *q, const uint8_t *payload) {
    Outcome outcome = REDUNDANT;
    Buffer *displaced = NULL; /* the payload of a row that lost its place, while the sum refers to it */
    int64_t lowest = d->head, highest = -1;
    start_sum(d, payload);
    while (outcome == REDUNDANT && trim(q)) {
        Column *column = column_at(d, q->first);
        if (column->state == DECODED) {
            pass_decoded(d, q);
            continue;
        }
        if (column->state == PENDING && q->first + column->span <= q->end) {
            add_row(d, q, column, q->coefficients[0]);
            continue;
        }
        Column old = *column;
        if (!store(d, q)) {
            outcome = NO_MEMORY;
            break;
        }
        if (column->state == DECODED) {
            lowest = earlier(lowest, q->first);
            highest = q->first;
        }
        if (old.state == UNSEEN) {
            d->backlog--;
            outcome = INNOVATIVE;
        } else { /* The shorter row has taken the pivot, and the difference of the two goes on. */
            buffer_release(d, displaced);
            displaced = old.buffer;
            start_sum(d, payload_of(column->buffer));
            add_row(d, q, &old, 1);
            drop_row(d, &old);
        }
    }
    buffer_release(d, displaced);
    substitute_back(d, lowest, highest);
    return outcome;
}

/* An uncoded packet that is news. No row can involve it if it lay at or beyond the head. */
static Outcome add_packet(Decoder *d, int64_t number, const uint8_t *payload, bool covered_before) {
    Buffer *buffer = buffer_new(d);
    if (!buffer) return NO_MEMORY;
    memcpy(payload_of(buffer), payload, d->size);
    column_at(d, number)->buffer = buffer;
    d->backlog--;
    mark_decoded(d, number);
    if (covered_before) substitute_back(d, number, number);
    return INNOVATIVE;
}

static bool all_decoded(const Decoder *d, int64_t first, int64_t end) {
    for (int64_t number = later(first, d->front); number < end; number++)
        if (column_at(d, number)->state != DECODED) return false;
    return true;
}

static bool involves_lost(const Decoder *d, int64_t first, int64_t end, const uint8_t *coefficients) {
    for (int64_t number = first; number < earlier(end, d->given_up); number++)
        if (coefficients[number - first] && (number < d->oldest || column_at(d, number)->state == LOST)) return true;
    return false;
}

static Outcome add_equation(Decoder *d, int64_t first, size_t count, const uint8_t *coefficients, uint32_t seed,
                            const uint8_t *payload) {
    Equation q;
    q.first = first;
    q.end = first + (int64_t)count;
    q.coefficients = q.scratch;
    q.cleared = q.scratch + count;
    make_room(&q, count);
    if (coefficients) memcpy(q.scratch, coefficients, count);
    else draw_coefficients(q.scratch, seed, count);
    return involves_lost(d, q.first, q.end, q.scratch) ? REDUNDANT : eliminate(d, &q, payload);
}

/* Lose the unseen packets below `before`, with `rows_too` the pending ones also, and the rows that need them. */
static bool abandon(Decoder *d, int64_t before, bool rows_too) {
    int64_t from = rows_too ? d->front : later(d->front, d->given_up);
    if (before <= from) return true;
    /* A long jump is counted, not walked: nothing from before it will be kept. */
    int64_t end = before - d->head >= MAX_WINDOW ? d->head : before;
    if (!columns_extend(d, end)) return false;
    d->given_up = later(d->given_up, end);
    int64_t lowest_lost = INT64_MAX;
    for (int64_t number = end - 1; number >= d->front; number--) {
        if (number < from && number <= lowest_lost - d->widest) break;
        Column *column = column_at(d, number);
        if (column->state == UNSEEN) {
            d->backlog--;
        } else if (column->state == PENDING) {
            int64_t row_end = number + column->span;
            if (!rows_too && (row_end <= lowest_lost || !involves_lost(d, number, row_end, column->coefficients)))
                continue;
            drop_row(d, column);
            buffer_release(d, column->buffer);
        } else {
            continue;
        }
        *column = (Column){.state = LOST};
        d->lost++;
        lowest_lost = number;
    }
    columns_advance(d);
    if (end < before) {
        d->lost += before - end;
        columns_restart(d, before);
    }
    return true;
}

bool decoder_give_up(Decoder *d, int64_t before) { return abandon(d, before, false); }

Outcome decoder_add(Decoder *d, int64_t first, size_t count, const uint8_t *coefficients, uint32_t seed,
                    const uint8_t *payload) {
    int64_t end = first + (int64_t)count, old_head = d->head;
    if (!abandon(d, end - d->capacity, true) || !columns_extend(d, end)) return NO_MEMORY;
    if (all_decoded(d, first, end)) return REDUNDANT;
    bool uncoded = count == 1 && (!coefficients || coefficients[0] == 1);
    Outcome outcome = uncoded && column_at(d, first)->state == UNSEEN
                          ? add_packet(d, first, payload, first < old_head)
                          : add_equation(d, first, count, coefficients, seed, payload);
    columns_advance(d);
    return outcome;
}

/* The last undecoded packet that the row at `pivot` involves. */
static int64_t last_awaited(const Decoder *d, int64_t pivot) {
    const Column *row = column_at(d, pivot);
    int at = row->awaited;
    while (!row->coefficients[at] || column_at(d, pivot + at)->state == DECODED) at--;
    return pivot + at;
}

int64_t decoder_lacking(const Decoder *d, int64_t end) {
    if (end <= d->front) return 0;
    uint16_t ending[MAX_WINDOW] = {0}; /* a ring: how many rows end at each of the next packets */
    int64_t shortfall = 0, least = INT64_MAX;
    for (int64_t number = d->front; number < d->head; number++) {
        State state = column_at(d, number)->state;
        if (state == PENDING) ending[last_awaited(d, number) % MAX_WINDOW]++;
        shortfall += (state == PENDING || state == UNSEEN) - ending[number % MAX_WINDOW];
        ending[number % MAX_WINDOW] = 0;
        if (number + 1 >= end) least = earlier(least, shortfall);
    }
    return end > d->head ? shortfall + (end - d->head) : least;
}

size_t decoder_copy_row(Decoder *d, int64_t pivot, uint8_t *coefficients, uint8_t *payload) {
    const Column *row = column_at(d, pivot);
    Equation q;
    q.first = pivot;
    q.end = pivot + row->span;
    q.coefficients = memcpy(coefficients, row->coefficients, row->span);
    start_sum(d, payload_of(row->buffer));
    substitute_decoded(d, &q);
    work_out_sum(d, payload);
    return (size_t)(q.end - q.first);
}

size_t decoder_recode(Decoder *d, size_t window, uint32_t seed, int64_t *first, uint8_t *coefficients,
                      uint8_t *payload) {
    int64_t from = later(d->oldest, d->head - (int64_t)window);
    while (from < d->head && !column_at(d, from)->buffer) from++;
    size_t held = 0, count = (size_t)(d->head - from);
    for (int64_t number = from; number < d->head; number++) {
        Buffer *buffer = column_at(d, number)->buffer;
        if (buffer) d->terms[held++] = payload_of(buffer);
    }
    if (!held) return 0;
    draw_coefficients(d->factors, seed, held);
    gf_active.combine(payload, d->terms, d->factors, held, d->size);

    uint8_t mix[MAX_WINDOW + GF_VECTOR] = {0};
    const uint8_t *factor = d->factors;
    for (size_t i = 0; i < count; i++) {
        const Column *column = column_at(d, from + (int64_t)i);
        if (column->state == DECODED) mix[i] ^= *factor++;
        if (column->state == PENDING) gf_add_multiple(mix + i, column->coefficients, *factor++, gf_padded(column->span));
    }
    while (!mix[count - 1]) count--; /* The first is never zero: only one pivot lies there. */
    memcpy(coefficients, mix, count);
    *first = from;
    return count;
}
