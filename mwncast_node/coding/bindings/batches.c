/* Encoding, decoding and relaying a batch of symbols. protocol/dataplane/batches.py states them. */
#include "module.h"

static bool read_envelope(PyObject *transfer, PyObject *sender, Envelope *envelope) {
    int64_t numbers[2];
    if (!read_integer(transfer, "transfer", 0, UINT32_MAX, &numbers[0]) ||
        !read_integer(sender, "sender", 0, UINT32_MAX, &numbers[1]))
        return false;
    envelope->transfer = (uint32_t)numbers[0];
    envelope->sender = (uint32_t)numbers[1];
    return true;
}

/* As read_numbers, where there must be `count` of them. */
static int64_t *read_column(PyObject *iterable, const char *name, int64_t high, Py_ssize_t count) {
    Py_ssize_t length;
    int64_t *numbers = read_numbers(iterable, name, high, &length);
    if (!numbers || length == count) return numbers;
    PyMem_Free(numbers);
    PyErr_Format(PyExc_ValueError, "expected a %s for each symbol", name);
    return NULL;
}

/* The source */

static PyObject *new_window(int64_t first, int64_t count) {
    PyObject *window = PyTuple_New(2), *fields[] = {PyLong_FromLongLong(first), PyLong_FromLongLong(count)};
    for (int i = 0; i < 2; i++) {
        if (window && fields[i]) PyTuple_SetItem(window, i, Py_NewRef(fields[i]));
        else Py_CLEAR(window);
        Py_XDECREF(fields[i]);
    }
    return window;
}

/* coding/window.py states it. */
static PyObject *move_window(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_ssize_t slots;
    long long limit, head, floor, credit, numerator, denominator;
    int width, systematic;
    if (!PyArg_ParseTuple(args, "nL(LLL)(iLLp)", &slots, &limit, &head, &floor, &credit, &width, &numerator, &denominator,
                          &systematic))
        return NULL;
    if (floor < 0 || head < floor || width < 1 || numerator < 1 || denominator < numerator || credit > 0 || credit < -denominator)
        return PyErr_Format(PyExc_ValueError, "no window is in this state");
    PyObject *windows = PyList_New(later(slots, 0));
    for (Py_ssize_t i = 0; windows && i < slots; i++) {
        bool taking = (credit += numerator) > 0 && head < limit;
        if (taking) {
            credit -= denominator;
            floor = later(floor, ++head - width);
        }
        credit = earlier(credit, 0);
        PyObject *window = taking && systematic ? new_window(head - 1, 1) : new_window(floor, head - floor);
        if (window) PyList_SetItem(windows, i, window);
        else Py_CLEAR(windows);
    }
    return windows ? Py_BuildValue("NLLL", windows, head, floor, credit) : NULL;
}

static bool read_orders(PyObject *windows, const int64_t *seeds, Order *orders) {
    for (Py_ssize_t i = 0; i < PyTuple_Size(windows); i++) {
        PyObject *fields = read_window(PyTuple_GetItem(windows, i), 2, &orders[i].first, &orders[i].count);
        if (!fields) return false;
        Py_DECREF(fields);
        orders[i].seed = seeds[i] & UINT32_MAX;
    }
    return true;
}

static PyObject *encode_frames(const Encoder *e, const Envelope *envelope, const int64_t *slots, Order *orders, size_t count) {
    uint8_t *out;
    PyObject *datagrams = new_bytes(count * (SEEDED_OVERHEAD + e->size), &out);
    for (size_t i = 0; datagrams && i < count; i++) {
        Order *order = &orders[i];
        Symbol symbol = {.slot = slots[i], .first = order->first, .count = (uint16_t)order->count,
                         .seed = (uint32_t)order->seed, .size = (uint16_t)e->size};
        order->payload = frame_begin_symbol(out, envelope, &symbol);
        out = order->payload + e->size;
        if (!check_order(e, order)) Py_CLEAR(datagrams);
    }
    if (!datagrams) return NULL;
    PyThreadState *thread = release_gil(count);
    encoder_encode(e, orders, count);
    retake_gil(thread);
    return datagrams;
}

static PyObject *encode_symbols(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *encoder, *transfer, *sender, *given[3], *windows, *datagrams = NULL;
    Envelope envelope;
    if (!PyArg_ParseTuple(args, "O!(OOb)OOO", encoder_type, &encoder, &transfer, &sender, &envelope.channel, &given[0],
                          &given[1], &given[2]) ||
        !read_envelope(transfer, sender, &envelope) || !(windows = PySequence_Tuple(given[1])))
        return NULL;
    Py_ssize_t count = PyTuple_Size(windows);
    int64_t *slots = read_column(given[0], "slot", INT64_MAX, count);
    int64_t *seeds = slots ? read_column(given[2], "seed", INT64_MAX, count) : NULL;
    Order *orders = seeds ? PyMem_New(Order, (size_t)count) : NULL;
    if (seeds && !orders) PyErr_NoMemory();
    if (orders && read_orders(windows, seeds, orders))
        datagrams = encode_frames(ENCODER(encoder), &envelope, slots, orders, (size_t)count);
    PyMem_Free(orders);
    PyMem_Free(seeds);
    PyMem_Free(slots);
    Py_DECREF(windows);
    return datagrams;
}

/* Receivers and relays */

static bool fits(const Decoder *d, const Symbol *symbols, size_t count) {
    for (const Symbol *s = symbols; count--; s++) {
        if (s->size == d->size && (!s->coefficients || s->spelled == s->count)) continue;
        PyErr_SetString(PyExc_ValueError, "a symbol's payload or coefficients are of the wrong length");
        return false;
    }
    return true;
}

static bool log_steps(PyObject *log, const Symbol *symbols, const Step *steps, size_t count) {
    Py_ssize_t before = PyByteArray_Size(log);
    if (PyByteArray_Resize(log, before + (Py_ssize_t)(count * sizeof(LoggedStep))) < 0) return false;
    char *out = PyByteArray_AsString(log) + before;
    for (size_t i = 0; i < count; i++) {
        LoggedStep step = {symbols[i].slot, symbols[i].first + symbols[i].count, steps[i].backlog, steps[i].front};
        memcpy(out + i * sizeof step, &step, sizeof step);
    }
    return true;
}

/* `batch` and `log` may be None. */
static bool run_batch(Decoder *d, PyObject *batch, Relay *relay, PyObject *log) {
    if ((batch != Py_None && !Py_IS_TYPE(batch, batch_type)) || (log != Py_None && !PyByteArray_Check(log)))
        return PyErr_Format(PyExc_TypeError, "expected a SymbolBatch and a bytearray");
    const Symbol *symbols = batch == Py_None ? NULL : BATCH(batch)->symbols;
    size_t count = symbols ? (size_t)BATCH(batch)->count : 0;
    if (!fits(d, symbols, count)) return false;
    Step *steps = log == Py_None ? NULL : PyMem_New(Step, count);
    if (log != Py_None && !steps) return PyErr_NoMemory();
    PyThreadState *thread = release_gil(count);
    bool done = batch_decode(d, symbols, count, relay, steps);
    retake_gil(thread);
    if (!done) PyErr_NoMemory();
    if (done && steps) done = log_steps(log, symbols, steps, count);
    PyMem_Free(steps);
    return done;
}

static PyObject *decode_symbols(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *decoder, *batch, *log;
    if (!PyArg_ParseTuple(args, "O!OO", decoder_type, &decoder, &batch, &log)) return NULL;
    return run_batch(DECODER(decoder), batch, NULL, log) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *frame_mixes(Envelope envelope, const Symbol *mixes, const int64_t *channels, Py_ssize_t count) {
    PyObject *datagrams = PyList_New(0);
    for (Py_ssize_t i = 0; datagrams && i < count; i++) {
        const Symbol *mix = &mixes[i];
        uint8_t *out;
        PyObject *datagram = new_bytes(mix->count ? SPELLED_OVERHEAD + (size_t)mix->count + mix->size : 0, &out);
        envelope.channel = (uint8_t)channels[i];
        if (datagram && mix->count) memcpy(frame_begin_symbol(out, &envelope, mix), mix->payload, mix->size);
        if (!append_new(datagrams, datagram)) Py_CLEAR(datagrams);
    }
    return datagrams;
}

/* The symbols that a relay owes, and after them their room, in one block to be given to PyMem_Free. */
static Symbol *prepare_mixes(Relay *relay, size_t size, const int64_t *slots, const uint8_t *seeds, size_t count) {
    size_t room = (size_t)relay->widest + size;
    Symbol *mixes = PyMem_Malloc(count * (sizeof *mixes + room));
    if (!mixes) return (Symbol *)PyErr_NoMemory();
    for (size_t i = 0; i < count; i++, seeds += 4) {
        uint32_t seed = seeds[0] | (uint32_t)seeds[1] << 8 | (uint32_t)seeds[2] << 16 | (uint32_t)seeds[3] << 24;
        mixes[i] = (Symbol){.slot = slots[i], .seed = seed, .coefficients = (uint8_t *)(mixes + count) + i * room};
    }
    relay->owed = mixes;
    relay->owed_end = mixes + count;
    return mixes;
}

static PyObject *relay_symbols(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *decoder, *batch, *log, *transfer, *sender, *given[2], *bounds[4], *datagrams = NULL;
    const char *seeds;
    Py_ssize_t seed_bytes;
    Envelope envelope;
    Relay relay;
    if (!PyArg_ParseTuple(args, "O!OO(OOy#)(OOOO)(OO)", decoder_type, &decoder, &batch, &log, &given[0], &given[1], &seeds,
                          &seed_bytes, &transfer, &sender, &bounds[0], &bounds[1], &bounds[2], &bounds[3]) ||
        !read_envelope(transfer, sender, &envelope) || !read_integer(bounds[0], "widest", 1, MAX_WINDOW, &relay.widest) ||
        !read_integer(bounds[1], "floor", 0, MAX_NUMBER, &relay.announced_floor) ||
        !read_integer(bounds[2], "floor", 0, MAX_NUMBER, &relay.floor) ||
        !read_integer(bounds[3], "coded_in_a_row", 0, MAX_NUMBER, &relay.coded_in_a_row))
        return NULL;
    Py_ssize_t count = seed_bytes / 4;
    int64_t *slots = read_column(given[0], "slot", INT64_MAX, count);
    int64_t *channels = slots ? read_column(given[1], "channel", REPORT_CHANNEL, count) : NULL;
    Decoder *d = DECODER(decoder);
    Symbol *mixes = channels ? prepare_mixes(&relay, d->size, slots, (const uint8_t *)seeds, (size_t)count) : NULL;
    if (mixes && run_batch(d, batch, &relay, log)) datagrams = frame_mixes(envelope, mixes, channels, count);
    PyMem_Free(mixes);
    PyMem_Free(channels);
    PyMem_Free(slots);
    return datagrams ? Py_BuildValue("N(LL)", datagrams, (long long)relay.floor, (long long)relay.coded_in_a_row) : NULL;
}

/* Schedules and emulated links */

static int64_t bin_of(uint64_t draw, const uint8_t *edges, size_t count) {
    size_t low = 0;
    while (low < count) {
        size_t middle = (low + count) / 2;
        uint64_t edge;
        memcpy(&edge, edges + middle * sizeof edge, sizeof edge);
        if (draw < edge) count = middle;
        else low = middle + 1;
    }
    return (int64_t)low;
}

static PyObject *draw_bins(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *given, *seed, *bins = NULL;
    Py_buffer edges;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "Oy*O", &given, &edges, &seed)) return NULL;
    uint64_t start = seed == Py_None ? 0 : PyLong_AsUnsignedLongLongMask(seed);
    int64_t *slots = PyErr_Occurred() ? NULL : read_numbers(given, "slot", INT64_MAX, &count);
    for (Py_ssize_t i = 0; slots && i < count; i++) {
        uint64_t slot = (uint64_t)slots[i], draw = seed == Py_None ? slot * GOLDEN : splitmix(start, slot);
        slots[i] = bin_of(draw, edges.buf, (size_t)edges.len / sizeof draw);
    }
    if (slots) bins = list_of_numbers(slots, sizeof *slots, count);
    PyMem_Free(slots);
    PyBuffer_Release(&edges);
    return bins;
}

static PyMethodDef functions[] = {
    {"move_window", move_window, METH_VARARGS, NULL},
    {"encode_symbols", encode_symbols, METH_VARARGS, NULL},
    {"decode_symbols", decode_symbols, METH_VARARGS, NULL},
    {"relay_symbols", relay_symbols, METH_VARARGS, NULL},
    {"draw_bins", draw_bins, METH_VARARGS, NULL},
    {0},
};

bool add_batches(PyObject *module) { return PyModule_AddFunctions(module, functions) == 0; }
