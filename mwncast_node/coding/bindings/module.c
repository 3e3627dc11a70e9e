/* The module, and the reading of arguments that its parts share. */
#include "module.h"

bool read_integer(PyObject *object, const char *name, long long low, long long high, int64_t *out) {
    if (!object) return true;
    int overflow;
    long long value = PyLong_AsLongLongAndOverflow(object, &overflow);
    if (value == -1 && PyErr_Occurred()) return false;
    if (overflow || value < low || value > high) {
        PyErr_Format(PyExc_ValueError, "%s must be from %lld to %lld", name, low, high);
        return false;
    }
    *out = value;
    return true;
}

PyObject *read_window(PyObject *object, Py_ssize_t length, int64_t *first, int64_t *count) {
    if (!PyTuple_CheckExact(object) && !PyTuple_Check(object) && !PyList_Check(object))
        return PyErr_Format(PyExc_TypeError, "expected a tuple of %zd fields", length);
    PyObject *fields = PySequence_Tuple(object);
    if (!fields) return NULL;
    if (PyTuple_Size(fields) != length) PyErr_Format(PyExc_ValueError, "expected a tuple of %zd fields", length);
    else if (read_integer(PyTuple_GetItem(fields, 1), "count", 1, MAX_WINDOW, count) &&
             read_integer(PyTuple_GetItem(fields, 0), "first", 0, MAX_PACKET_NUMBER - *count, first))
        return fields;
    Py_DECREF(fields);
    return NULL;
}

bool read_buffer(PyObject *object, Py_buffer *view) {
    if (PyObject_GetBuffer(object, view, PyBUF_SIMPLE) == 0) return true;
    if (PyErr_ExceptionMatches(PyExc_BufferError)) PyErr_SetString(PyExc_TypeError, "the buffer must be contiguous");
    return false;
}

PyObject *new_bytes(size_t length, uint8_t **data) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);
    if (bytes) *data = (uint8_t *)PyBytes_AsString(bytes);
    return bytes;
}

void free_object(PyObject *self) {
    PyObject *type = (PyObject *)Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* Slots mostly come as a range, whose numbers need no object each. */
static int64_t *read_range(PyObject *range, const char *name, int64_t high, Py_ssize_t count) {
    int64_t first = 0, last = 0, *numbers = NULL;
    PyObject *ends[] = {PySequence_GetItem(range, 0), PySequence_GetItem(range, count - 1)};
    if (ends[0] && ends[1] && read_integer(ends[0], name, 0, high, &first) && read_integer(ends[1], name, 0, high, &last) &&
        !(numbers = PyMem_New(int64_t, (size_t)count)))
        PyErr_NoMemory();
    for (int64_t i = 0, step = (last - first) / (count - 1); numbers && i < count; i++) numbers[i] = first + i * step;
    Py_XDECREF(ends[0]);
    Py_XDECREF(ends[1]);
    return numbers;
}

int64_t *read_numbers(PyObject *iterable, const char *name, int64_t high, Py_ssize_t *count) {
    if (PyRange_Check(iterable) && (*count = PyObject_Size(iterable)) > 1) return read_range(iterable, name, high, *count);
    if (PyErr_Occurred()) return NULL;
    PyObject *items = PySequence_Tuple(iterable);
    if (!items) return NULL;
    *count = PyTuple_Size(items);
    int64_t *numbers = PyMem_New(int64_t, (size_t)*count);
    if (!numbers) PyErr_NoMemory();
    for (Py_ssize_t i = 0; numbers && i < *count; i++) {
        if (read_integer(PyTuple_GetItem(items, i), name, 0, high, &numbers[i])) continue;
        PyMem_Free(numbers);
        numbers = NULL;
    }
    Py_DECREF(items);
    return numbers;
}

PyObject *list_of_numbers(const int64_t *numbers, size_t stride, Py_ssize_t count) {
    PyObject *list = PyList_New(count);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        PyObject *number = PyLong_FromLongLong(*(const int64_t *)((const char *)numbers + (size_t)i * stride));
        if (number) PyList_SetItem(list, i, number);
        else Py_CLEAR(list);
    }
    return list;
}

bool read_datagrams(PyObject *batch, Datagrams *out) {
    PyObject *data = PyObject_GetAttrString(batch, "data");
    PyObject *size = data ? PyObject_GetAttrString(batch, "size") : NULL;
    PyObject *count = size ? PyObject_GetAttrString(batch, "count") : NULL;
    int64_t each = 0, many = 0;
    bool valid = count && read_integer(size, "size", 0, INT32_MAX, &each) &&
                 read_integer(count, "count", 0, INT32_MAX, &many) && read_buffer(data, &out->view);
    if (valid && out->view.len != each * many) {
        PyErr_SetString(PyExc_ValueError, "a batch's bytes must be its size times its count");
        PyBuffer_Release(&out->view);
        valid = false;
    }
    out->size = (size_t)each;
    out->count = (size_t)many;
    Py_XDECREF(data);
    Py_XDECREF(size);
    Py_XDECREF(count);
    return valid;
}

bool append_new(PyObject *list, PyObject *item) {
    bool appended = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return appended;
}

PyTypeObject *add_type(PyObject *module, const char *name, int size, PyType_Slot *slots) {
    PyType_Spec spec = {name, size, 0, Py_TPFLAGS_DEFAULT, slots};
    PyTypeObject *type = (PyTypeObject *)PyType_FromSpec(&spec);
    if (type && PyModule_AddType(module, type) < 0) Py_CLEAR(type);
    return type;
}

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "mwncast_node.coding._native", .m_size = -1};

PyMODINIT_FUNC PyInit__native(void) {
    gf_init();
    PyObject *module = PyModule_Create(&definition);
    if (module && !(add_codec(module) && add_symbols(module) && add_batches(module) && add_packets(module) &&
                    add_cipher(module) && add_sockets(module) && add_files(module) && add_trace(module)))
        Py_CLEAR(module);
    return module;
}
