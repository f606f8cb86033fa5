/* The compiled twins of the functions in dapctl.practical.identify.banded, on the stable ABI of Python 3.11.
 *
 * Row t of a band holds the entries (t, t), (t + 1, t), ... of the matrix. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <string.h>

static int get_table(PyObject *array, Py_buffer *view) {
    if (PyObject_GetBuffer(array, view, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return -1;
    if (view->ndim == 2 && view->shape[1] > 0 && strcmp(view->format, "d") == 0)
        return 0;
    PyBuffer_Release(view);
    PyErr_SetString(PyExc_TypeError, "expected a table of float64");
    return -1;
}

static PyObject *factor(PyObject *Py_UNUSED(module), PyObject *array) {
    Py_buffer band;
    if (get_table(array, &band) < 0)
        return NULL;
    const Py_ssize_t ticks = band.shape[0], width = band.shape[1];
    Py_ssize_t t = 0;
    for (double *column = band.buf; t < ticks && column[0] > 0; t++, column += width) {
        const Py_ssize_t reach = Py_MIN(width, ticks - t);
        const double inverse = 1 / column[0], scale = sqrt(inverse);
        for (Py_ssize_t j = 1; j < reach; j++)
            for (Py_ssize_t k = j; k < reach; k++)
                column[j * width + k - j] -= column[j] * column[k] * inverse;
        for (Py_ssize_t j = 0; j < reach; j++)
            column[j] *= scale;
    }
    PyBuffer_Release(&band);
    return PyBool_FromLong(t == ticks);
}

static inline void substitute(const double *root, double *row, Py_ssize_t ticks, Py_ssize_t width, Py_ssize_t count) {
    for (Py_ssize_t t = 0; t < ticks; t++, root += width, row += count) {
        const double inverse = 1 / root[0];
        for (Py_ssize_t k = Py_MIN(width - 1, t); k > 0; k--) {
            const double weight = root[k - k * width], *earlier = row - k * count;
            for (Py_ssize_t i = 0; i < count; i++)
                row[i] -= weight * earlier[i];
        }
        for (Py_ssize_t i = 0; i < count; i++)
            row[i] *= inverse;
    }
}

static PyObject *solve(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *first, *second;
    Py_buffer root, table;
    if (!PyArg_ParseTuple(arguments, "OO", &first, &second) || get_table(first, &root) < 0)
        return NULL;
    if (get_table(second, &table) == 0) {
        if (table.shape[0] != root.shape[0])
            PyErr_SetString(PyExc_ValueError, "the table does not fit the band");
        else if (table.shape[1] == 1) /* The usual case gets loops of its own. */
            substitute(root.buf, table.buf, root.shape[0], root.shape[1], 1);
        else
            substitute(root.buf, table.buf, root.shape[0], root.shape[1], table.shape[1]);
        PyBuffer_Release(&table);
    }
    PyBuffer_Release(&root);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {{"factor", factor, METH_O, NULL}, {"solve", solve, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_banded", .m_methods = functions};

PyMODINIT_FUNC PyInit__banded(void) { return PyModule_Create(&definition); }
