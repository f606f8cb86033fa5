/* The kernel as a Python type, on the stable ABI of Python 3.11. Vectors come and go as lists of floats. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <float.h>
#include <limits.h>
#include <math.h>
#include <string.h>

#ifdef __SANITIZE_ADDRESS__ /* All arrays share one block, so the sanitiser is told of a gap after each. */
#include <sanitizer/asan_interface.h>
#define GAP 64
#else
#define ASAN_POISON_MEMORY_REGION(start, size)
#define GAP 0
#endif

#include "mode.h"
#include "state.h"
#include "tables.h"

typedef double policy_real;

#define SIZE(name) int name;
#define NUMBER(name) double name;
#define REALS(name, length) const double *name;
#define INTS(name, length, bound) const int *name;
#define ONE(type, name) type name;
#define MANY(type, name, count) type *name;
typedef struct {
    struct {
        POLICY_SIZES(SIZE) POLICY_NUMBERS(NUMBER) POLICY_REALS(REALS) POLICY_LIMITS(REALS) POLICY_INTS(INTS)
    } tables;
    POLICY_FIELDS(ONE, MANY)
} policy_state;

#define T(name) (s->tables.name)
#define AT(name, k) (s->tables.name[k])
#define INT(name, k) (s->tables.name[k])
#define POLICY_READ(entry) (*(entry))
#define POLICY_ROM
#define POLICY_HOSTED 1
#define POLICY_SHARED static inline
#define POLICY_APART static __attribute__((noinline))
#define POLICY_SQRT sqrt
#define POLICY_INFINITY HUGE_VAL
#define POLICY_NAN NAN
#define POLICY_MOST (INT_MAX / 4)

#include "kernel.c"

#define ONCE static __attribute__((noinline)) /* Called from so many places that copies would slow the build. */

typedef struct {
    PyObject_HEAD
    policy_state state;
    char *block;
    size_t used;
} Kernel;

/* ---- Tables ---- */

/* While there is no block, this only counts. */
ONCE void *take(Kernel *self, size_t bytes)
{
    char *start = self->block ? self->block + self->used : NULL;
    size_t whole = (bytes + 7) / 8 * 8 + GAP;

    self->used += whole;
    if (start) { ASAN_POISON_MEMORY_REGION(start + bytes, whole - bytes); }
    return start;
}

static void lay_out(Kernel *self)
{
    policy_state *s = &self->state;

#define NO_ROOM(type, name)
#define ROOM(type, name, count) s->name = take(self, (size_t)(count) * sizeof(type));
#define REAL_ROOM(name, length) T(name) = take(self, (size_t)(length) * sizeof(double));
#define INT_ROOM(name, length, bound) T(name) = take(self, (size_t)(length) * sizeof(int));
    self->used = 0;
    POLICY_FIELDS(NO_ROOM, ROOM) POLICY_INTS(INT_ROOM) POLICY_LIMITS(REAL_ROOM) POLICY_REALS(REAL_ROOM)
}

ONCE int refuse(const char *name, const char *why)
{
    PyErr_Format(PyExc_ValueError, "its table %s %s", name, why);
    return 0;
}

/* What is not given is 0. */
ONCE int read_number(PyObject *tables, const char *name, double *number, int *size)
{
    PyObject *given = PyDict_GetItemString(tables, name);
    double value = given ? PyFloat_AsDouble(given) : 0;

    if (PyErr_Occurred()) return 0;
    if (!isfinite(value)) return refuse(name, "is not finite");
    if (size && !(value >= 0 && value <= INT_MAX)) return refuse(name, "is out of range");
    if (size) *size = (int)value;
    else *number = value;
    return 1;
}

/* From the bytes of doubles. Each must be at most `most` in size; and for whole numbers, not negative. */
ONCE int read_table(PyObject *tables, const char *name, int length, double most, const double *reals, const int *ints)
{
    PyObject *given = PyDict_GetItemString(tables, name);
    Py_ssize_t size;
    char *bytes;

    if (!given) return 1;
    if (PyBytes_AsStringAndSize(given, &bytes, &size) < 0) return 0;
    if (size != length * (Py_ssize_t)sizeof(double)) return refuse(name, "has the wrong length");
    EACH(k, length) {
        double value;

        memcpy(&value, bytes + k * sizeof value, sizeof value);
        if (!(fabs(value) <= most) || (ints && value < 0)) return refuse(name, ints ? "is out of range" : "is not finite");
        if (ints) ((int *)ints)[k] = (int)value;
        else ((double *)reals)[k] = value;
    }
    return 1;
}

static int set_up(Kernel *self, PyObject *tables)
{
    policy_state *s = &self->state;
    int sound;

#define READ_SIZE(name) read_number(tables, #name, NULL, &T(name)) &&
#define READ_NUMBER(name) read_number(tables, #name, &T(name), NULL) &&
    if (!(POLICY_SIZES(READ_SIZE) POLICY_NUMBERS(READ_NUMBER) 1)) return 0;
    sound = NX && NU && NH >= 2 * NX && NH + NU <= NX + T(order) && T(disturbed) == (ND > 0) && T(spans) && T(work) >= NH;
    sound &= T(work) >= T(basis) && T(work) >= T(most_ticks) && T(work) >= T(active) * (T(active) + 1) / 2;
    if (T(rows)) sound &= T(work) >= T(summarised) * T(order) + T(summary) && T(work) >= T(order) && T(kept) >= NU && T(moves) >= NU;
    if (!sound) return refuse("of sizes", "contradicts itself");
    lay_out(self);
    if (!(self->block = PyMem_Calloc(self->used, 1))) return PyErr_NoMemory(), 0;
    lay_out(self);
    s->divisor = s->factor = s->keenness = s->noise = s->quick[0] = 1;

#define READ_REALS(name, length) read_table(tables, #name, length, DBL_MAX, T(name), NULL) &&
#define READ_LIMITS(name, length) read_table(tables, #name, length, HUGE_VAL, T(name), NULL) &&
#define READ_INTS(name, length, bound) read_table(tables, #name, length, (bound) - 1, NULL, T(name)) &&
    if (!(POLICY_REALS(READ_REALS) POLICY_LIMITS(READ_LIMITS) POLICY_INTS(READ_INTS) 1)) return 0;
    policy_load(s->moments, T(trusting), 6);
    return 1;
}

static PyObject *kernel_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords))
{
    PyObject *tables, *self;

    if (!PyArg_ParseTuple(arguments, "O!", &PyDict_Type, &tables)) return NULL;
    self = PyType_GenericAlloc(type, 0);
    if (self && !set_up((Kernel *)self, tables)) Py_CLEAR(self);
    return self;
}

static void kernel_free(Kernel *self)
{
    PyObject *type = (PyObject *)Py_TYPE((PyObject *)self);

    PyMem_Free(self->block);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* ---- Lists ---- */

ONCE int read_list(PyObject *list, double *values, int size)
{
    if (PyList_Size(list) != size) {
        PyErr_Clear();
        PyErr_Format(PyExc_ValueError, "expected a list of %d numbers", size);
        return 0;
    }
    EACH(k, size) {
        PyObject *entry = PyList_GetItem(list, k);
        if (!entry || ((values[k] = PyFloat_AsDouble(entry)) == -1 && PyErr_Occurred())) return 0;
    }
    return 1;
}

static PyObject *listed(const double *values, int size, int whole)
{
    PyObject *list = PyList_New(size);

    EACH(k, list ? size : 0) {
        PyObject *entry = whole ? PyLong_FromDouble(values[k]) : PyFloat_FromDouble(values[k]);

        if (entry) PyList_SetItem(list, k, entry);
        else Py_CLEAR(list);
    }
    return list;
}

static int read_int(PyObject *number, int *value)
{
    long whole = PyLong_AsLong(number);

    *value = whole < 0 ? 0 : whole > POLICY_MOST ? POLICY_MOST : (int)whole;
    return whole != -1 || !PyErr_Occurred();
}

static int counted(Py_ssize_t given, int wanted)
{
    if (given != wanted) PyErr_Format(PyExc_TypeError, "expected %d arguments", wanted);
    return given == wanted;
}

/* A part of the state. Its entries are doubles, or whole numbers of this width. */
typedef struct {
    void *entries;
    int count, whole;
    size_t width;
} Field;

static Field field(policy_state *s, PyObject *key)
{
    const char *wanted = PyUnicode_AsUTF8AndSize(key, NULL);

#define FIELD(type, name, entries, count) if (!strcmp(wanted, name)) return (Field){entries, count, !((type)0.5 > 0), sizeof(type)};
#define ONE_FIELD(type, name) FIELD(type, #name, &s->name, 1)
#define MANY_FIELD(type, name, count) FIELD(type, #name, s->name, count)
    if (wanted) {
        POLICY_FIELDS(ONE_FIELD, MANY_FIELD)
        PyErr_SetObject(PyExc_KeyError, key);
    }
    return (Field){NULL, 0, 0, 0};
}

/* ---- Methods ---- */

#define METHOD(name) static PyObject *kernel_##name(Kernel *self, PyObject *const *given, Py_ssize_t count)

/* get(name) */
METHOD(get)
{
    Field f;
    PyObject *list;
    double *values;

    if (!counted(count, 1) || !(f = field(&self->state, given[0])).entries) return NULL;
    if (!f.whole) return listed(f.entries, f.count, 0);
    if (!(values = PyMem_Calloc((size_t)f.count + 1, sizeof *values))) return PyErr_NoMemory();
    EACH(k, f.count) values[k] = f.width == 1 ? ((char *)f.entries)[k] : f.width == sizeof(int) ? ((int *)f.entries)[k] : ((long *)f.entries)[k];
    list = listed(values, f.count, 1);
    PyMem_Free(values);
    return list;
}

/* put(name, values) */
METHOD(put)
{
    Field f;
    double *values;
    int sound;

    if (!counted(count, 2) || !(f = field(&self->state, given[0])).entries) return NULL;
    if (!f.whole) return read_list(given[1], f.entries, f.count) ? Py_NewRef(Py_None) : NULL;
    if (!(values = PyMem_Calloc((size_t)f.count + 1, sizeof *values))) return PyErr_NoMemory();
    sound = read_list(given[1], values, f.count);
    EACH(k, sound ? f.count : 0) {
        int value = (int)fmin(fmax(values[k], 0), POLICY_MOST);

        if (f.width == 1) ((char *)f.entries)[k] = value > 0;
        else if (f.width == sizeof(int)) ((int *)f.entries)[k] = value;
        else ((long *)f.entries)[k] = value;
    }
    PyMem_Free(values);
    return sound ? Py_NewRef(Py_None) : NULL;
}

static PyObject *track(policy_state *s, PyObject *const *given, int link)
{
    double signals[NS];

    if (!(read_list(given[0], signals, NX) && read_list(given[1], signals + NX, NU) && read_list(given[2], signals + NY, ND))) return NULL;
    policy_track(s, signals, signals + NX, signals + NY, link);
    Py_RETURN_NONE;
}

/* begin(x, applied, d) */
METHOD(begin) { return counted(count, 3) ? track(&self->state, given, POLICY_UNLINKED) : NULL; }

/* step(x, applied, d, blind) */
METHOD(step) { return counted(count, 4) ? track(&self->state, given, given[3] == Py_True ? POLICY_BLIND : POLICY_SERVED) : NULL; }

/* aim(old, new) */
METHOD(aim)
{
    policy_state *s = &self->state;
    double before[NX], after[NX];

    if (!(counted(count, 2) && read_list(given[0], before, NX) && read_list(given[1], after, NX))) return NULL;
    EACH(i, NX) policy_redirect(s, i, after[i] - before[i]);
    Py_RETURN_NONE;
}

struct outlook {
    struct policy_outlook known;
    PyObject *function;
    double *shift;
    int rows;
};

static const double *shift_of(const struct policy_outlook *known, int gain)
{
    const struct outlook *outlook = (const struct outlook *)known;
    PyObject *list = outlook->function == Py_None ? NULL : PyObject_CallFunction(outlook->function, "i", gain);
    int found = list && read_list(list, outlook->shift, outlook->rows);

    Py_XDECREF(list);
    return found ? outlook->shift : NULL;
}

/* act(applied, d, setpoint, elapsed, waits, outlook), where the last is None or the fields of a policy_outlook */
METHOD(act)
{
    policy_state *s = &self->state;
    const int rows = count == 6 && given[5] != Py_None ? T(rows) : 0;
    double signals[NS], u[NU], charge[NU], x_limits[2 * NX], ahead[3 * rows + 1];
    int waits[NU], elapsed;
    struct outlook outlook = {{charge, x_limits, NULL, 0, 0, 0, shift_of}, NULL, ahead + 2 * rows, rows};

    if (!T(rows)) return PyErr_Format(PyExc_ValueError, "it has the tables of a filter alone");
    if (!(counted(count, 6) && read_list(given[0], signals + NX, NU) && read_list(given[1], signals + NY, ND) &&
          read_list(given[2], signals, NX) && read_int(given[3], &elapsed)))
        return NULL;
    if (T(relays) && given[4] != Py_None && !read_list(given[4], u, NU)) return NULL;
    EACH(j, NU) waits[j] = T(relays) && given[4] != Py_None && u[j] > 0;
    if (rows) {
        struct policy_outlook *known = &outlook.known;
        PyObject *lists[3];

        if (!(PyArg_ParseTuple(given[5], "OOOdppO", lists, lists + 1, lists + 2, &known->soon, &known->eventful, &known->timed, &outlook.function) &&
              read_list(lists[0], charge, NU) && read_list(lists[1], x_limits, 2 * NX) &&
              (lists[2] == Py_None || read_list(lists[2], ahead, 2 * rows))))
            return NULL;
        known->rows = lists[2] == Py_None ? NULL : ahead;
    }
    policy_act(s, signals + NX, signals + NY, signals, elapsed, waits, rows ? &outlook.known : NULL, u);
    return rows && PyErr_Occurred() ? NULL : listed(u, NU, 0);
}

/* tether(u, base, applied) */
METHOD(tether)
{
    policy_state *s = &self->state;
    double u[NU], base[NU], applied[NU];

    if (!(counted(count, 3) && read_list(given[0], u, NU) && read_list(given[1], base, NU) && read_list(given[2], applied, NU))) return NULL;
    policy_tether(s, base, applied, u);
    return listed(u, NU, 0);
}

/* review(x, applied, setpoint, elapsed, driving, wary) gives the energy; and a tuple too, unless the tick was uneventful. */
METHOD(review)
{
    policy_state *s = &self->state;
    double signals[NY + NX], distance;
    int elapsed, alarm;

    if (!counted(count, 6)) return NULL;
    if (given[5] != Py_True && !policy_eventful(s)) {
        PyObject *energy = PyFloat_FromDouble(s->energy), *pair = energy ? PyTuple_Pack(2, energy, Py_None) : NULL;

        Py_XDECREF(energy);
        return pair;
    }
    if (!(read_list(given[0], signals, NX) && read_list(given[1], signals + NX, NU) && read_list(given[2], signals + NY, NX) &&
          read_int(given[3], &elapsed)))
        return NULL;
    distance = policy_distance(s, signals, signals + NY);
    alarm = policy_review(s, signals, signals + NX, distance, elapsed, given[4] == Py_True);
    return Py_BuildValue("d(idOO)", s->energy, alarm, distance, s->held ? Py_True : Py_False, s->failed ? Py_True : Py_False);
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))kernel_##name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {ENTRY(get), ENTRY(put), ENTRY(begin), ENTRY(step), ENTRY(aim), ENTRY(act), ENTRY(tether), ENTRY(review), {0}};
static PyType_Slot slots[] = {{Py_tp_new, kernel_new}, {Py_tp_dealloc, kernel_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"dapctl.practical.kernel._kernel.Kernel", sizeof(Kernel), 0, Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1};

#define NAME(name) #name " "
#define NAME_AND_LENGTH(name, ...) #name "[" #__VA_ARGS__ "] "
static const char layout[] = POLICY_SIZES(NAME) POLICY_NUMBERS(NAME) POLICY_REALS(NAME_AND_LENGTH) POLICY_LIMITS(NAME_AND_LENGTH)
    POLICY_INTS(NAME_AND_LENGTH);

PyMODINIT_FUNC PyInit__kernel(void)
{
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&spec) : NULL;

    if (!type || PyModule_AddObjectRef(module, "Kernel", type) < 0 || PyModule_AddStringConstant(module, "LAYOUT", layout) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
