/* The Python bindings, on the stable ABI. Every argument is checked here, so the core need not.
 *
 * Converting an argument can run Python code, so each is converted before the core's state is looked at.
 *
 * The methods of Encoder and Decoder are public, and keep the GIL. The data plane's functions let it go over a
 * long batch, so no other thread may use the encoder, decoder or cipher that they are given. Each has the name of
 * a Python function marked `@in_c`, which says what it does.
 */
#ifndef MWNC_MODULE_H
#define MWNC_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>
#include <structmember.h>

#include "../core/batch.h"

#define TYPE_NAME(name) "mwncast_node.coding._native." #name
#define WITH_KEYWORDS(function) (PyCFunction)(void (*)(void))(function), METH_VARARGS | METH_KEYWORDS
#define MEMBER(Object, name) {#name, T_LONGLONG, offsetof(Object, core.name), READONLY, NULL}

typedef struct {
    PyObject_HEAD
    Encoder core;
} EncoderObject;

typedef struct {
    PyObject_HEAD
    Decoder core;
} DecoderObject;

/* A SymbolBatch. It is never changed once it is made. */
typedef struct {
    PyObject_HEAD
    Envelope envelope;
    int size;
    Py_ssize_t count;
    Symbol *symbols;
    PyObject *memory; /* keeps the datagrams alive, which the symbols point into */
    PyObject *slots;  /* made when they are first asked for */
} BatchObject;

extern PyTypeObject *encoder_type, *decoder_type, *batch_type;

#define ENCODER(self) (&((EncoderObject *)(self))->core)
#define DECODER(self) (&((DecoderObject *)(self))->core)
#define BATCH(self) ((BatchObject *)(self))

/* One entry of a StepLog. */
typedef struct {
    int64_t slot, end, backlog, front;
} LoggedStep;

/* A DatagramBatch. */
typedef struct {
    Py_buffer view;
    size_t size, count;
} Datagrams;

/* All of these set an exception when they return false or NULL. */

/* An argument that was left out keeps the default in `*out`. */
bool read_integer(PyObject *object, const char *name, long long low, long long high, int64_t *out);
/* An array to be given to PyMem_Free. */
int64_t *read_numbers(PyObject *iterable, const char *name, int64_t high, Py_ssize_t *count);
/* A new reference to a tuple or list's `length` fields, as a tuple whose first two are a window. */
PyObject *read_window(PyObject *object, Py_ssize_t length, int64_t *first, int64_t *count);
bool read_buffer(PyObject *object, Py_buffer *view);
bool read_datagrams(PyObject *batch, Datagrams *out);
bool check_order(const Encoder *e, const Order *order);

PyObject *new_bytes(size_t length, uint8_t **data);
/* The numbers lie `stride` bytes apart. */
PyObject *list_of_numbers(const int64_t *numbers, size_t stride, Py_ssize_t count);
/* Takes over the reference to `item`, which may be NULL from a call that failed. */
bool append_new(PyObject *list, PyObject *item);
void free_object(PyObject *self);

/* Handing the GIL over can cost more than a few datagrams do. */
#define LONG_BATCH 16
static inline PyThreadState *release_gil(size_t datagrams) { return datagrams < LONG_BATCH ? NULL : PyEval_SaveThread(); }

static inline void retake_gil(PyThreadState *state) {
    if (state) PyEval_RestoreThread(state);
}

PyTypeObject *add_type(PyObject *module, const char *name, int size, PyType_Slot *slots);
bool add_codec(PyObject *module);
bool add_symbols(PyObject *module);
bool add_batches(PyObject *module);
bool add_packets(PyObject *module);
bool add_cipher(PyObject *module);
bool add_sockets(PyObject *module);
bool add_files(PyObject *module);
bool add_trace(PyObject *module);

#endif
