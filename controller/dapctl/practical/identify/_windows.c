/* The compiled twin of dapctl.practical.identify.windows.explained_by_windows, on the stable ABI of Python 3.11. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <string.h>

#define RIDGE 1e-9

static double dot(const double *one, const double *other, Py_ssize_t count) {
    double sum = 0;
    for (Py_ssize_t k = 0; k < count; k++)
        sum += one[k] * other[k];
    return sum;
}

/* Row i of `rows` becomes L^-1 of the Gram matrix's column columns[i], where L is the Cholesky factor of the first
 * `used` columns. So those rows are L itself, and they must start at zero. */
static void project(const double *gram, Py_ssize_t size, const Py_ssize_t *columns, Py_ssize_t used, Py_ssize_t all,
                    double *rows) {
    for (Py_ssize_t i = 0; i < all; i++) {
        double *row = rows + i * used;
        for (Py_ssize_t k = 0; k < used && k <= i; k++) {
            const double left = gram[columns[i] * size + columns[k]] - dot(row, rows + k * used, k);
            row[k] = k == i ? sqrt(left) : left / rows[k * used + k];
        }
    }
}

/* `columns` lists the used ones, then the target, then the tried ones. `work` starts at zero. */
static double explain(const double *gram, Py_ssize_t size, const Py_ssize_t *columns, Py_ssize_t used,
                      Py_ssize_t delays, Py_ssize_t longest, double *work, double *explained) {
    const Py_ssize_t all = used + delays + longest;
    double *root = work + all * used, *gains = root + longest * longest;
    project(gram, size, columns, used, all, work);
#define LEFT(i, k) (gram[columns[i] * size + columns[k]] - dot(work + (i) * used, work + (k) * used, used))
    for (Py_ssize_t delay = 0; delay < delays; delay++) {
        const Py_ssize_t first = used + 1 + delay;
        double sum = 0;
        for (Py_ssize_t i = 0; i < longest; i++) {
            double *row = root + i * longest;
            for (Py_ssize_t k = 0; k < i; k++)
                row[k] = (LEFT(first + i, first + k) - dot(row, root + k * longest, k)) / root[k * longest + k];
            row[i] = sqrt(LEFT(first + i, first + i) + RIDGE * gram[columns[first + i] * (size + 1)] - dot(row, row, i));
            gains[i] = (LEFT(first + i, used) - dot(row, gains, i)) / row[i];
            explained[delay * longest + i] = sum += gains[i] * gains[i];
        }
    }
    return LEFT(used, used);
}

static int is_table(const Py_buffer *view) { return view->ndim == 2 && strcmp(view->format, "d") == 0; }

static PyObject *checked(const Py_buffer *gram, PyObject *list, Py_ssize_t first, const Py_buffer *out) {
    if (!is_table(gram) || !is_table(out) || gram->shape[0] != gram->shape[1] || !out->len)
        return PyErr_Format(PyExc_TypeError, "expected a square table and a table to fill, both of float64");
    const Py_ssize_t size = gram->shape[0], delays = out->shape[0], longest = out->shape[1];
    const Py_ssize_t used = PyList_Size(list), all = used + delays + longest;
    Py_ssize_t *columns = PyMem_Calloc(all, sizeof *columns);
    double *work = PyMem_Calloc(all * used + longest * (longest + 1), sizeof *work);
    PyObject *left = NULL;
    if (!columns || !work)
        PyErr_NoMemory();
    for (Py_ssize_t i = 0; i < all && !PyErr_Occurred(); i++) {
        columns[i] = i < used ? PyLong_AsSsize_t(PyList_GetItem(list, i)) : i == used ? 0 : first + i - used - 1;
        if (columns[i] < 0 || columns[i] >= size)
            PyErr_SetString(PyExc_IndexError, "a column lies outside the table");
    }
    if (!PyErr_Occurred())
        left = PyFloat_FromDouble(explain(gram->buf, size, columns, used, delays, longest, work, out->buf));
    PyMem_Free(columns);
    PyMem_Free(work);
    return left;
}

static PyObject *fill(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *table, *list, *result, *left = NULL;
    Py_ssize_t first;
    Py_buffer gram, out;
    if (!PyArg_ParseTuple(arguments, "OO!nO", &table, &PyList_Type, &list, &first, &result) ||
        PyObject_GetBuffer(table, &gram, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return NULL;
    if (PyObject_GetBuffer(result, &out, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) == 0) {
        left = checked(&gram, list, first, &out);
        PyBuffer_Release(&out);
    }
    PyBuffer_Release(&gram);
    return left;
}

static PyMethodDef functions[] = {{"fill", fill, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_windows", .m_methods = functions};

PyMODINIT_FUNC PyInit__windows(void) { return PyModule_Create(&definition); }
