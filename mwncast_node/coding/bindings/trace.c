/* A trace's work for each symbol and each packet. protocol/dataplane/trace.py states it. */
#include "module.h"

#include <math.h>

#define MAX_DATING 4294967296.0

typedef struct {
    int64_t slot, head, backlog, front, latest;
} Record;

/* A buffer need not be aligned. */
static Record record_at(const Py_buffer *records, size_t at) {
    Record record;
    memcpy(&record, (const uint8_t *)records->buf + at * sizeof record, sizeof record);
    return record;
}

static PyObject *records_of(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer log;
    long long head, latest;
    if (!PyArg_ParseTuple(args, "y*LL", &log, &head, &latest)) return NULL;
    size_t count = (size_t)log.len / sizeof(LoggedStep);
    uint8_t *out;
    PyObject *records = new_bytes(count * sizeof(Record), &out);
    for (size_t i = 0; records && i < count; i++) {
        LoggedStep step;
        memcpy(&step, (const uint8_t *)log.buf + i * sizeof step, sizeof step);
        head = later(head, step.end);
        latest = later(latest, step.slot);
        memcpy(out + i * sizeof(Record), &(Record){step.slot, head, step.backlog, step.front, latest}, sizeof(Record));
    }
    PyBuffer_Release(&log);
    return records;
}

static PyObject *list_delays(const Py_buffer *history, const Py_buffer *batch, int64_t first, int64_t count, double speed) {
    size_t entries = (size_t)history->len / sizeof(Record), releases = (size_t)batch->len / sizeof(Record);
    if (!entries || !releases || !(speed > 0)) return PyErr_Format(PyExc_ValueError, "expected records and a speed");
    size_t entry = 0, release = 0;
    PyObject *delays = PyList_New(0);
    for (int64_t number = first; delays && number < first + count; number++) {
        while (entry + 1 < entries && record_at(history, entry).head <= number) entry++;
        while (release + 1 < releases && record_at(batch, release).front <= number) release++;
        Record entered = record_at(history, entry);
        double dating = (double)(later(entered.head, number + 1) - 1 - number) / speed;
        uint64_t delay = (uint64_t)record_at(batch, release).latest - (uint64_t)entered.slot +
                         (uint64_t)rint(dating < MAX_DATING ? dating : MAX_DATING);
        if (!append_new(delays, PyLong_FromLongLong((long long)delay))) Py_CLEAR(delays);
    }
    return delays ? Py_BuildValue("Nn", delays, (Py_ssize_t)entry) : NULL;
}

static PyObject *packet_delays(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer history, batch;
    PyObject *given[2], *found = NULL;
    int64_t first, count;
    double speed;
    if (!PyArg_ParseTuple(args, "y*y*OOd", &history, &batch, &given[0], &given[1], &speed)) return NULL;
    if (read_integer(given[0], "first", 0, MAX_PACKET_NUMBER, &first) && read_integer(given[1], "count", 0, INT32_MAX, &count))
        found = list_delays(&history, &batch, first, count, speed);
    PyBuffer_Release(&batch);
    PyBuffer_Release(&history);
    return found;
}

static PyMethodDef functions[] = {
    {"records_of", records_of, METH_VARARGS, NULL},
    {"packet_delays", packet_delays, METH_VARARGS, NULL},
    {0},
};

bool add_trace(PyObject *module) { return PyModule_AddFunctions(module, functions) == 0; }
