/* The compiled twin of dapctl.practical.run.kalman.Kalman.update, on the stable ABI of Python 3.11.
 *
 * The sensors' noises are independent, so their readings are taken one at a time, and no system needs solving. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <string.h>

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define MOST 32 /* The largest hidden state. */

enum { TABLE, SIGNALS, BEFORE, VALUES, PAIR, CLIPPED, SCORES, ARRAYS };

typedef struct {
    int states, hidden, size, drives, spans, wandering;
    double settled, widening, widest, lone;
    const double *transition, *noise, *sensor, *bound, *rescale, *reading, *steady, *keep, *weight, *owner;
} Filter;

/* Finds the parts of the table, and returns how many numbers it must hold. */
static Py_ssize_t lay_out(Filter *f, const double *table) {
    const Py_ssize_t dx = f->states, h = f->hidden, size = f->size;
    const double **parts[] = {&f->transition, &f->noise,  &f->sensor, &f->bound,  &f->rescale,
                              &f->reading,    &f->steady, &f->keep,   &f->weight, &f->owner};
    const Py_ssize_t lengths[] = {size * (size + f->drives), 2 * h * h, dx, dx, dx, dx, 2 * dx, f->spans, f->spans * dx, h};
    Py_ssize_t used = 0;
    EACH(k, 10) {
        *parts[k] = table + used;
        used += lengths[k];
    }
    return used;
}

static double dot(const double *one, const double *other, int count) {
    double sum = 0;
    EACH(k, count) sum += one[k] * other[k];
    return sum;
}

/* P becomes A P A' + Q. */
static void predict_covariance(const Filter *f, const double *Q, double *P) {
    const int h = f->hidden, width = f->size + f->drives;
    double AP[MOST][MOST];
    EACH(i, h) EACH(k, h) AP[i][k] = dot(f->transition + i * width, P + k * h, h);
    EACH(i, h) EACH(k, i + 1) P[i * h + k] = P[k * h + i] = dot(AP[i], f->transition + k * width, h) + Q[i * h + k];
}

/* Takes in a reading of one entry of the state. Only the first of the pair of covariances moves the state. */
static void correct(int h, int entry, double reading, double noise, double *state, double *P) {
    double column[MOST];
    const double inverse = 1 / (P[entry * (h + 1)] + noise), innovation = state ? reading - state[entry] : 0;
    memcpy(column, P + entry * h, h * sizeof *P);
    EACH(i, h) EACH(k, h) P[i * h + k] -= column[i] * column[k] * inverse;
    EACH(i, state ? h : 0) state[i] += column[i] * inverse * innovation;
}

static PyObject *update_in_place(const Filter *f, double *const *arrays, int steady) {
    const int dx = f->states, h = f->hidden, size = f->size;
    const double *x = arrays[SIGNALS], *before = arrays[BEFORE];
    double *values = arrays[VALUES], *P = arrays[PAIR], *upset = P + h * h, *clipped = arrays[CLIPPED];
    double noise[MOST], wild = 0;
    int stepped[MOST] = {0}, stepping = 0, settled = 1;

    EACH(i, size) {
        const double *row = f->transition + i * (size + f->drives);
        values[i] = dot(row, before, size) + dot(row + size, x + dx, f->drives);
    }
    EACH(which, steady ? 0 : 2) predict_covariance(f, f->noise + which * h * h, P + which * h * h);

    EACH(i, dx) {
        const int seen = !isnan(x[i]), place = (dx + i) * (h + 1);
        const double innovation = seen ? x[i] - values[dx + i] : 0;
        const double variance[] = {fmax(P[place] + f->sensor[i], 1e-24), fmax(upset[place] + f->sensor[i], 1e-24)};
        const double bound = f->bound[i] * sqrt(variance[1]) * fmin(pow(f->widening, clipped[i]), f->widest);
        const double excess = fabs(innovation) / bound;
        double score = innovation / sqrt(variance[0]);
        arrays[SCORES][i] = score * f->rescale[i];
        if (!f->wandering && !(clipped[i] > 0))
            score = fmax(-f->lone, fmin(score, f->lone));
        noise[i] = f->reading[i] + variance[1] * (1e-12 + fmax(excess - 1, 0));
        clipped[i] = excess > 1 ? fmin(clipped[i] + 1, 100) : seen ? 0 : clipped[i];
        wild = fmax(wild, clipped[i]);
        EACH(span, f->spans) {
            const int k = span * dx + i;
            values[size + k] = f->keep[span] * before[size + k] + f->weight[k] * score;
            stepped[i] |= fabs(values[size + k]) > 1;
        }
        EACH(span, stepped[i] ? f->spans : 0) values[size + span * dx + i] = 0;
        stepping |= stepped[i];
        EACH(which, 2) settled &= seen && fabs(variance[which] / f->steady[which * dx + i] - 1) < f->settled;
    }
    EACH(i, stepping ? h : 0) EACH(k, h) {
        const int parts = stepped[(unsigned)f->owner[i] % MOST] + stepped[(unsigned)f->owner[k] % MOST];
        P[i * h + k] = parts == 2 ? upset[i * h + k] : parts ? 0 : P[i * h + k];
    }
    EACH(i, dx) if (!isnan(x[i])) {
        correct(h, dx + i, x[i], noise[i], values, P);
        correct(h, dx + i, x[i], noise[i], NULL, upset);
    }
    return Py_BuildValue("iii", (int)wild, stepping, settled && !stepping && !wild);
}

static PyObject *checked(Filter *f, const Py_buffer *views, int steady) {
    const Py_ssize_t dx = f->states, h = f->hidden, all = f->size + f->spans * dx;
    if (dx < 1 || h < 2 * dx || h > MOST || f->size < h || f->drives < 0 || f->spans < 0)
        return PyErr_Format(PyExc_ValueError, "the sizes do not fit each other");
    const Py_ssize_t lengths[] = {lay_out(f, views[TABLE].buf), dx + f->drives, all, all, 2 * h * h, dx, dx};
    double *arrays[ARRAYS];
    EACH(k, ARRAYS) {
        if (strcmp(views[k].format, "d") || views[k].len != lengths[k] * (Py_ssize_t)sizeof(double))
            return PyErr_Format(PyExc_ValueError, "expected %zd numbers of float64 in array %d", lengths[k], k);
        arrays[k] = views[k].buf;
    }
    return update_in_place(f, arrays, steady);
}

static PyObject *update(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Filter f;
    PyObject *a[ARRAYS], *result = NULL;
    Py_buffer views[ARRAYS];
    int steady, held = 0;
    if (!PyArg_ParseTuple(arguments, "(iiiiipdddd)pOOOOOOO", &f.states, &f.hidden, &f.size, &f.drives, &f.spans,
                          &f.wandering, &f.settled, &f.widening, &f.widest, &f.lone, &steady, a, a + 1, a + 2, a + 3,
                          a + 4, a + 5, a + 6))
        return NULL;
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT;
    while (held < ARRAYS && PyObject_GetBuffer(a[held], views + held, flags | (held > BEFORE) * PyBUF_WRITABLE) == 0)
        held++;
    if (held == ARRAYS)
        result = checked(&f, views, steady);
    while (held)
        PyBuffer_Release(views + --held);
    return result;
}

static PyMethodDef functions[] = {{"update", update, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kalman", .m_methods = functions};

PyMODINIT_FUNC PyInit__kalman(void) { return PyModule_Create(&definition); }
