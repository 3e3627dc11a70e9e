/* From the content's bytes to the encoder, and from the decoder back. protocol/wire/packets.py states them. */
#include "module.h"

static bool holds_data(Py_ssize_t size) {
    if (size > PACKET_HEADER && size <= MAX_PACKET_SIZE) return true;
    return PyErr_Format(PyExc_ValueError, "packets must be of %d to %d bytes", PACKET_HEADER + 1, MAX_PACKET_SIZE);
}

static PyObject *push_data(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *encoder;
    Py_ssize_t size;
    unsigned long long offset;
    unsigned short flags;
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "O!nKy*H", encoder_type, &encoder, &size, &offset, &data, &flags)) return NULL;
    Encoder *e = ENCODER(encoder);
    if ((size_t)size != e->size || data.len > MAX_PACKET_NUMBER - e->head) {
        PyErr_SetString(PyExc_ValueError, "the encoder cannot take these packets");
    } else if (holds_data(size)) {
        Piece piece = {offset, data.buf, (size_t)data.len, flags};
        while (piece.length) packet_cut(encoder_append(e), e->size, &piece);
    }
    PyBuffer_Release(&data);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

/* Whether `next` begins where `length` bytes from `start` end. */
static bool follows(const Piece *next, uint64_t start, size_t length) {
    return next->offset >= start && next->offset - start == length;
}

/* (offset, data) for the packets at the front of the ready queue that follow on from each other. */
static PyObject *take_piece(Decoder *d) {
    uint64_t start = packet_read(payload_of(d->ready), d->size).offset;
    int64_t number = d->ready->number;
    size_t length = 0, count = 0;
    for (Buffer *b = d->ready; b && b->number == number + (int64_t)count; b = b->next, count++) {
        Piece piece = packet_read(payload_of(b), d->size);
        if (!follows(&piece, start, length)) break;
        length += piece.length;
    }
    uint8_t *out;
    PyObject *data = new_bytes(length, &out);
    if (!data) return NULL;
    const uint8_t *end = out + length;
    PyThreadState *thread = release_gil(count);
    for (; count; count--, decoder_pop(d)) {
        Piece piece = packet_read(payload_of(d->ready), d->size);
        if (count > 2) prefetch(payload_of(d->ready->next->next), d->size);
        if (piece.length * 3 <= (size_t)(end - out)) prefetch(out + piece.length * 2, piece.length);
        out = (uint8_t *)memcpy(out, piece.data, piece.length) + piece.length;
    }
    retake_gil(thread);
    return Py_BuildValue("KN", (unsigned long long)start, data);
}

static PyObject *take_data(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *decoder;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "O!n", decoder_type, &decoder, &size) || !holds_data(size)) return NULL;
    Decoder *d = DECODER(decoder);
    if ((size_t)size != d->size) return PyErr_Format(PyExc_ValueError, "the decoder's packets are of another size");
    PyObject *pieces = PyList_New(0);
    while (pieces && d->ready)
        if (!append_new(pieces, take_piece(d))) Py_CLEAR(pieces);
    return pieces;
}

/* As take_piece, from packets that lie back to back. Steps `*packets` past those that it joins. */
static PyObject *join_piece(const uint8_t **packets, const uint8_t *end, size_t size) {
    uint64_t start = packet_read(*packets, size).offset;
    const uint8_t *stop = *packets;
    size_t length = 0;
    for (; stop < end; stop += size) {
        Piece piece = packet_read(stop, size);
        if (!follows(&piece, start, length)) break;
        length += piece.length;
    }
    uint8_t *out;
    PyObject *data = new_bytes(length, &out);
    for (; data && *packets < stop; *packets += size) {
        Piece piece = packet_read(*packets, size);
        out = (uint8_t *)memcpy(out, piece.data, piece.length) + piece.length;
    }
    return Py_BuildValue("KN", (unsigned long long)start, data);
}

static PyObject *contiguous_data(PyObject *Py_UNUSED(module), PyObject *args) {
    const uint8_t *packets;
    Py_ssize_t length, size;
    if (!PyArg_ParseTuple(args, "y#n", &packets, &length, &size) || !holds_data(size)) return NULL;
    if (length % size) return PyErr_Format(PyExc_ValueError, "%zd bytes are not whole packets of %zd", length, size);
    PyObject *pieces = PyList_New(0);
    for (const uint8_t *end = packets + length; pieces && packets < end;)
        if (!append_new(pieces, join_piece(&packets, end, (size_t)size))) Py_CLEAR(pieces);
    return pieces;
}

static PyMethodDef functions[] = {
    {"push_data", push_data, METH_VARARGS, NULL},
    {"take_data", take_data, METH_VARARGS, NULL},
    {"contiguous_data", contiguous_data, METH_VARARGS, NULL},
    {0},
};

bool add_packets(PyObject *module) { return PyModule_AddFunctions(module, functions) == 0; }
