/* The compiled twin of dapctl.practical.run.circuit.Dense. It uses only the stable ABI of Python 3.11. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#define LONGEST_GAP 2 /* Zeros within a run. A longer gap starts a new run. */

/* memory[row] += the next `length` coefficients . memory[column ...] */
typedef struct {
    uint32_t row, column, length;
} Run;

typedef struct {
    PyObject_HEAD
    Py_buffer memory, constant, low, high;
    Run *runs;
    double *coefficients;
    Py_ssize_t run_count, coefficient_count;
} Program;

static Py_ssize_t count(const Py_buffer *view) { return view->len / (Py_ssize_t)sizeof(double); }

static int get_doubles(PyObject *array, Py_buffer *view, int flags) {
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return -1;
    if (strcmp(view->format, "d") == 0)
        return 0;
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_TypeError, "expected an array of float64");
    return -1;
}

/* Counts the runs of a block and, once there is room for them, stores them. */
static void add_runs(Program *self, Py_ssize_t first_row, Py_ssize_t first_column, const Py_buffer *block) {
    const Py_ssize_t width = block->shape[1];
    for (Py_ssize_t i = 0; i < block->shape[0]; i++) {
        const double *row = (const double *)block->buf + i * width;
        for (Py_ssize_t start = 0; start < width; start++) {
            if (row[start] == 0.0)
                continue;
            Py_ssize_t last = start;
            for (Py_ssize_t j = start + 1; j < width && j <= last + 1 + LONGEST_GAP; j++)
                last = row[j] == 0.0 ? last : j;
            const Py_ssize_t length = last + 1 - start;
            if (self->runs) {
                self->runs[self->run_count] =
                    (Run){(uint32_t)(first_row + i), (uint32_t)(first_column + start), (uint32_t)length};
                memcpy(self->coefficients + self->coefficient_count, row + start, (size_t)length * sizeof(double));
            }
            self->run_count++;
            self->coefficient_count += length;
            start = last;
        }
    }
}

static int add_terms(Program *self, PyObject *terms) {
    const Py_ssize_t size = count(&self->memory);
    self->run_count = self->coefficient_count = 0;
    for (Py_ssize_t k = 0; k < PyList_Size(terms); k++) {
        Py_ssize_t row, column;
        PyObject *array;
        Py_buffer block;
        if (!PyArg_ParseTuple(PyList_GetItem(terms, k), "nnO", &row, &column, &array) ||
            get_doubles(array, &block, 0) < 0)
            return -1;
        const int fits = block.ndim == 2 && column >= 0 && row >= column && row - column >= block.shape[1] &&
                         size - row >= block.shape[0];
        if (fits)
            add_runs(self, row, column, &block);
        PyBuffer_Release(&block);
        if (!fits) {
            PyErr_SetString(PyExc_ValueError, "a term does not fit the memory before its stage");
            return -1;
        }
    }
    return 0;
}

static int set_up(Program *self, PyObject *arguments) {
    PyObject *terms, *constant, *memory, *low, *high;
    if (!PyArg_ParseTuple(arguments, "O!OOOO", &PyList_Type, &terms, &constant, &memory, &low, &high) ||
        get_doubles(constant, &self->constant, 0) < 0 || get_doubles(memory, &self->memory, PyBUF_WRITABLE) < 0 ||
        get_doubles(low, &self->low, 0) < 0 || get_doubles(high, &self->high, 0) < 0)
        return -1;
    if (self->constant.len > self->memory.len || self->low.len > self->memory.len || self->low.len != self->high.len) {
        PyErr_SetString(PyExc_ValueError, "the constant or the bounds do not fit the memory");
        return -1;
    }
    if (add_terms(self, terms) < 0)
        return -1;
    self->runs = PyMem_Calloc((size_t)self->run_count + 1, sizeof(Run));
    self->coefficients = PyMem_Calloc((size_t)self->coefficient_count + 1, sizeof(double));
    if (!self->runs || !self->coefficients) {
        PyErr_NoMemory();
        return -1;
    }
    return add_terms(self, terms);
}

static PyObject *program_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords)) {
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && set_up((Program *)self, arguments) < 0)
        Py_CLEAR(self);
    return self;
}

static void program_free(Program *self) {
    PyObject *type = (PyObject *)Py_TYPE((PyObject *)self);
    PyBuffer_Release(&self->memory);
    PyBuffer_Release(&self->constant);
    PyBuffer_Release(&self->low);
    PyBuffer_Release(&self->high);
    PyMem_Free(self->runs);
    PyMem_Free(self->coefficients);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* Four partial sums, so that the additions overlap. */
static double dot(const double *a, const double *b, uint32_t length) {
    double sums[4] = {0.0, 0.0, 0.0, 0.0};
    const double *end = a + length;
    for (; end - a >= 4; a += 4, b += 4)
        for (int k = 0; k < 4; k++)
            sums[k] += a[k] * b[k];
    for (; a < end; a++, b++)
        sums[0] += *a * *b;
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

static int take_inputs(double *memory, Py_ssize_t inputs, PyObject *array, PyObject *signals) {
    const Py_ssize_t length = PyList_Size(signals);
    Py_buffer head;
    if (length < 0 || get_doubles(array, &head, 0) < 0)
        return -1;
    const int fits = count(&head) + length <= inputs;
    if (fits)
        memmove(memory, head.buf, (size_t)head.len);
    PyBuffer_Release(&head);
    if (!fits) {
        PyErr_SetString(PyExc_ValueError, "there are more values than inputs");
        return -1;
    }
    for (Py_ssize_t i = 0; i < length; i++) {
        PyObject *signal = PyList_GetItem(signals, i);
        if (!signal || ((memory[inputs - length + i] = PyFloat_AsDouble(signal)) == -1.0 && PyErr_Occurred()))
            return -1;
    }
    return 0;
}

static PyObject *program_run(Program *self, PyObject *const *arguments, Py_ssize_t given) {
    double *memory = self->memory.buf;
    const Py_ssize_t size = count(&self->memory), inputs = size - count(&self->constant), checks = count(&self->low);
    if (given != 2) {
        PyErr_SetString(PyExc_TypeError, "run takes an array and a list");
        return NULL;
    }
    if (take_inputs(memory, inputs, arguments[0], arguments[1]) < 0)
        return NULL;

    memcpy(memory + inputs, self->constant.buf, (size_t)self->constant.len);
    const double *coefficients = self->coefficients;
    for (const Run *run = self->runs, *end = run + self->run_count; run < end; coefficients += run->length, run++)
        memory[run->row] += run->length == 1 ? *coefficients * memory[run->column]
                                             : dot(coefficients, memory + run->column, run->length);

    const double *checked = memory + size - checks, *low = self->low.buf, *high = self->high.buf;
    for (Py_ssize_t i = 0; i < checks; i++)
        if (!(low[i] <= checked[i] && checked[i] <= high[i]))
            Py_RETURN_FALSE;
    Py_RETURN_TRUE;
}

static PyMethodDef methods[] = {{"run", (PyCFunction)(void (*)(void))program_run, METH_FASTCALL, NULL}, {0}};
static PyType_Slot slots[] = {{Py_tp_new, program_new}, {Py_tp_dealloc, program_free}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"dapctl.practical.run._program.Sparse", sizeof(Program), 0, Py_TPFLAGS_DEFAULT, slots};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_program", .m_size = -1};

PyMODINIT_FUNC PyInit__program(void) {
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Sparse", type) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
