/* The memory of an argument from Python, for both extensions.
 *
 * The buffer protocol takes longer than a small kernel, so a plain ndarray is read directly. Its first fields are
 * part of NumPy's ABI in versions 1 and 2, and repeating them here spares the build NumPy's headers. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    PyObject_HEAD
    char *data;
    int ndim;
    Py_ssize_t *shape, *strides;
    PyObject *base, *dtype;
    int flags;
} ndarray;

enum { IS_C_CONTIGUOUS = 0x1, IS_WRITABLE = 0x400, KNOWN_TYPES = 6 };

/* Strides are those of the buffer protocol. `format` is the first letter of the type's. */
typedef struct {
    char *data, format;
    int ndim;
    Py_ssize_t itemsize, bytes, shape[2], strides[2];
} array;

typedef struct {
    PyTypeObject *type; /* missing if arrays are not laid out as above */
    PyObject *empty, *dtype[KNOWN_TYPES];
    array sample[KNOWN_TYPES];
} numpy_facts;

/* Each extension defines it, and fills it by meet_numpy. */
extern numpy_facts numpy;

/* `flags` are a buffer request's. Returns 0 and sets an error if it fails. The caller releases `held` if it has
 * an object, and keeps its own reference to the argument meanwhile. */
static inline int read_array(PyObject *object, int flags, array *a, Py_buffer *held)
{
    const ndarray *n = (const ndarray *)object;
    int needs = ((flags & PyBUF_C_CONTIGUOUS) == PyBUF_C_CONTIGUOUS) * IS_C_CONTIGUOUS + (flags & PyBUF_WRITABLE ? IS_WRITABLE : 0);
    held->obj = NULL;
    if (Py_TYPE(object) == numpy.type && (n->flags & needs) == needs && (n->ndim == 1 || n->ndim == 2))
        for (int k = 0; k < KNOWN_TYPES; k++) {
            if (n->dtype != numpy.dtype[k]) continue;
            Py_ssize_t bytes = numpy.sample[k].itemsize;
            *a = (array){n->data, numpy.sample[k].format, n->ndim, bytes};
            for (int d = n->ndim - 1; d >= 0; bytes *= n->shape[d--])
                a->shape[d] = n->shape[d], a->strides[d] = n->flags & IS_C_CONTIGUOUS ? bytes : n->strides[d];
            a->bytes = bytes;
            return 1;
        }
    if (PyObject_GetBuffer(object, held, flags | PyBUF_STRIDES | PyBUF_FORMAT)) return 0;
    *a = (array){held->buf, held->format[0], held->ndim, held->itemsize, held->len};
    for (int d = 0; d < held->ndim && d < 2; d++) a->shape[d] = held->shape[d], a->strides[d] = held->strides[d];
    return 1;
}

/* Returns 0 and sets an error if it fails. */
static inline int meet_numpy(void)
{
    static const char *names[KNOWN_TYPES] = {"float64", "int64", "int32", "float32", "uint8", "bool"};
    PyObject *module = PyImport_ImportModule("numpy");
    numpy = (numpy_facts){.empty = module ? PyObject_GetAttrString(module, "empty") : NULL};
    Py_XDECREF(module);
    if (!numpy.empty) return 0;
    for (int k = 0, fits = 1; k < KNOWN_TYPES; k++) {
        Py_buffer held;
        PyObject *sample = PyObject_CallFunction(numpy.empty, "(ii)s", 2, 3, names[k]);
        if (!sample || !(numpy.dtype[k] = PyObject_GetAttrString(sample, "dtype")) || !read_array(sample, 0, numpy.sample + k, &held))
            return Py_XDECREF(sample), 0;
        const ndarray *n = (const ndarray *)sample;
        fits = fits && n->data == held.buf && n->ndim == 2 && n->dtype == numpy.dtype[k] && n->shape[1] == 3 &&
               n->strides[1] == held.itemsize && n->flags & IS_C_CONTIGUOUS && n->flags & IS_WRITABLE;
        if (fits && k == KNOWN_TYPES - 1) numpy.type = Py_TYPE(sample);
        PyBuffer_Release(&held);
        Py_DECREF(sample);
    }
    return 1;
}
