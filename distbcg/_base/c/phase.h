/* The compiled version of blocks/profile.py's Phase: each iteration enters six. */
#pragma once
#include <Python.h>
#include <stddef.h>
#include <structmember.h>
#include <time.h>

typedef struct {
    PyObject_HEAD
    double seconds;
    PyObject *begin, *end;
} phase;

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static PyObject *phase_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    PyObject *begin, *end;
    phase *self = PyArg_ParseTuple(args, "OO", &begin, &end) ? (phase *)PyType_GenericAlloc(type, 0) : NULL;
    if (self) self->begin = Py_NewRef(begin), self->end = Py_NewRef(end);
    return (PyObject *)self;
}

static void phase_free(PyObject *object)
{
    phase *self = (phase *)object;
    Py_DECREF(self->begin);
    Py_DECREF(self->end);
    PyTypeObject *type = Py_TYPE(object);
    PyObject_Free(object);
    Py_DECREF(type);
}

/* Drops the answer: a true one from __exit__ would swallow an exception. */
static PyObject *notify(PyObject *function)
{
    PyObject *answer = PyObject_CallNoArgs(function);
    if (!answer) return NULL;
    Py_DECREF(answer);
    Py_RETURN_NONE;
}

static PyObject *phase_enter(PyObject *object, PyObject *unused)
{
    phase *self = (phase *)object;
    PyObject *none = notify(self->begin);
    if (none) self->seconds -= now();
    return none;
}

static PyObject *phase_exit(PyObject *object, PyObject *const *args, Py_ssize_t count)
{
    phase *self = (phase *)object;
    self->seconds += now();
    return notify(self->end);
}

static PyMethodDef phase_methods[] = {
    {"__enter__", phase_enter, METH_NOARGS}, {"__exit__", (PyCFunction)(void (*)(void))phase_exit, METH_FASTCALL}, {NULL}};
static PyMemberDef phase_members[] = {{"seconds", T_DOUBLE, offsetof(phase, seconds)}, {NULL}};
static PyType_Slot phase_slots[] = {
    {Py_tp_new, phase_new}, {Py_tp_dealloc, phase_free}, {Py_tp_methods, phase_methods}, {Py_tp_members, phase_members}, {0}};
static PyType_Spec phase_spec = {"distbcg._base._small.Phase", sizeof(phase), 0, Py_TPFLAGS_DEFAULT, phase_slots};
