/* The loops for which NumPy is slow, as functions for Python. Call them through `_compiled.py`.
 *
 * This file checks the arrays, and the headers do the arithmetic. It uses Python's stable interface
 * and its buffer protocol alone, so one build serves every version of NumPy, and of Python with a GIL.
 */

#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Where the loader can choose, a second copy of each loop uses the processor's wider vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define VECTORIZED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#endif
#define VECTOR_BYTES 32
#define INLINE static inline __attribute__((always_inline))
#else
#define VECTORIZED
#define INLINE static inline
#endif
/* With VECTOR_BYTES the loops use GCC's vector types. A whole sweep needs them, and pays only with
 * wide vectors or many registers. */
#if defined(__aarch64__) && defined(__GNUC__)
#define VECTOR_BYTES 16
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

/* NumPy has no arrays with more modes than this. */
#define MOST_MODES 64
/* Above this rank, NumPy's matrix products are the quicker. */
#define MOST_RANK 32

typedef Py_ssize_t Index;

/* `factor`, `right` and `out` are (models, rank, length). `gram` is (models, rank, rank) if it is
 * `shared`, and has a last axis of `length` if not. Without `passes`, the rows are free. */
typedef struct {
    const void *factor, *right, *gram;
    void *out;
    Index models, rank, length;
    int shared, passes;
    double pull, tiny, stride, interior;
} Update;

/* `coords` is (order, entries), and factor n is (lengths[n], rank). */
typedef struct {
    const int32_t *coords;
    const double *factors[MOST_MODES];
    Index lengths[MOST_MODES], order, entries, rank;
} Listing;

/* The modes before `split` are one half, and the rest the other. `sizes` has their entries. */
typedef struct {
    const void *values;
    Index order, split, sides[MOST_MODES], sizes[2];
} Core;

/* The factors are as in `Update`: the models, those of one sweep `before`, and room for a `trial`.
 * `basis` is (length, side of the data's core), or NULL. `groups` has the slice of the weights'
 * core for each row. */
typedef struct {
    void *factor, *before, *trial;
    const void *basis;
    const int32_t *groups;
    Index length;
    int passes;
} Mode;

/* The modes are in the order of their turns. `streaks` has an entry for each model. So has each row
 * of `errors`: the first is given, and each of the `count` sweeps writes the next. `energy` is the
 * data's squared norm. No component gets less than `least_weight`. `pull` is for rows with Gram
 * matrices of their own, and then for rows that share one. */
typedef struct {
    Core data, weights;
    Mode modes[MOST_MODES];
    Index models, rank, count;
    double *streaks, *errors, energy, least_error, ridge, least_weight;
    double pull[2], tiny, stride, interior;
} Sweep;

/* Scratch memory, of which each piece begins at a multiple of 64 bytes. */
typedef struct {
    char *memory;
    size_t used;
} Room;

INLINE void *take(Room *room, size_t bytes) {
    uintptr_t start = ((uintptr_t)room->memory + room->used + 63) / 64 * 64;
    room->used += bytes + 64;
    return (void *)start;
}

#define REAL float
#define NAMED(name) name##_single
#include "_row_updates.h"
#ifdef VECTOR_BYTES
#include "_sweep.h"
#endif
#undef REAL
#undef NAMED
#define REAL double
#define NAMED(name) name##_double
#include "_row_updates.h"
#ifdef VECTOR_BYTES
#include "_sweep.h"
#endif
#include "_listed_sums.h"

/* Microsoft's compiler has no arithmetic for complex numbers. */
#ifndef _MSC_VER
#include <complex.h>
#define SQUARE(x) (creal(x) * creal(x) + cimag(x) * cimag(x))
#undef NAMED
#define NAMED(name) name##_real
#define NUMBER double
#define CONJ(x) (x)
#include "_tuple_step.h"
#undef NAMED
#undef NUMBER
#undef CONJ
#define NAMED(name) name##_complex
#define NUMBER double complex
#define CONJ(x) conj(x)
#include "_tuple_step.h"
#endif

/* The arrays of one call, which are released together. */
typedef struct {
    Py_buffer views[4 * MOST_MODES + 4];
    int count;
} Held;

/* A C-ordered array with one of these type codes. NULL, and an error is set, if it is not one. */
static Py_buffer *hold(Held *held, PyObject *array, const char *codes, int flags) {
    Py_buffer *view = held->views + held->count;
    if (PyErr_Occurred()
        || PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
        return NULL;
    held->count++;
    if (strlen(view->format) == 1 && strchr(codes, view->format[0])) return view;
    PyErr_Format(PyExc_TypeError, "a kernel cannot take an array of type '%s'", view->format);
    return NULL;
}

/* Ends a call, whose result is None unless an error is set. */
static PyObject *release(Held *held, int shapes_agree) {
    while (held->count) PyBuffer_Release(held->views + --held->count);
    if (!PyErr_Occurred() && !shapes_agree)
        PyErr_SetString(PyExc_ValueError, "the arrays of a kernel do not fit one another");
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static int has_shape(const Py_buffer *view, int order, const Index *shape) {
    return view->ndim == order && !memcmp(view->shape, shape, order * sizeof(Index));
}

static PyObject *update_rows(PyObject *module, PyObject *arguments) {
    PyObject *arrays[4];
    Update u;
    if (!PyArg_ParseTuple(arguments, "OOOOddidd", arrays, arrays + 1, arrays + 2, arrays + 3,
                          &u.pull, &u.tiny, &u.passes, &u.stride, &u.interior))
        return NULL;
    Held held;
    held.count = 0;
    Py_buffer *factor = hold(&held, arrays[0], "fd", 0);
    if (!factor || factor->ndim != 3 || !factor->len) return release(&held, 0);
    Py_buffer *right = hold(&held, arrays[1], factor->format, 0);
    Py_buffer *gram = hold(&held, arrays[2], factor->format, 0);
    Py_buffer *out = hold(&held, arrays[3], factor->format, PyBUF_WRITABLE);
    if (!out) return release(&held, 0);
    u.factor = factor->buf, u.right = right->buf, u.gram = gram->buf, u.out = out->buf;
    u.models = factor->shape[0], u.rank = factor->shape[1], u.length = factor->shape[2];
    u.shared = gram->ndim == 3;
    if (!has_shape(right, 3, factor->shape) || !has_shape(out, 3, factor->shape)
        || !has_shape(gram, 4 - u.shared, (Index[]){u.models, u.rank, u.rank, u.length}))
        return release(&held, 0);
    /* One set of lanes is 64 bytes, and a spare one lets them begin at a multiple of that. */
    char *room = malloc(64 * (2 * u.rank * u.rank + 5 * u.rank + 1));
    if (!room) return PyErr_NoMemory(), release(&held, 1);
    Py_BEGIN_ALLOW_THREADS
    void *aligned = room + (64 - (uintptr_t)room % 64);
    if (factor->format[0] == 'f') update_single(&u, aligned);
    else update_double(&u, aligned);
    Py_END_ALLOW_THREADS
    free(room);
    return release(&held, 1);
}

#ifdef VECTOR_BYTES
/* Returns the core's type code, or NULL if it will not do. */
static const char *hold_core(Held *held, Core *core, PyObject *array, const char *codes) {
    Py_buffer *view = hold(held, array, codes, 0);
    if (!view || !view->len || core->split < 1 || core->split >= view->ndim) return NULL;
    core->values = view->buf, core->order = view->ndim, core->sizes[0] = core->sizes[1] = 1;
    for (Index n = 0; n < core->order; n++)
        core->sizes[n >= core->split] *= core->sides[n] = view->shape[n];
    return view->format;
}

static int hold_mode(Held *held, Sweep *s, Index n, PyObject *parts, const char *code) {
    PyObject *arrays[4];
    Py_buffer *views[2], *view;
    Mode *mode = s->modes + n;
    if (!parts || !PyArg_ParseTuple(parts, "OOOOi", arrays, arrays + 1, arrays + 2, arrays + 3,
                                    &mode->passes))
        return 0;
    if (!(view = hold(held, arrays[3], "il", 0)) || view->ndim != 1 || view->itemsize != 4) return 0;
    mode->groups = view->buf, mode->length = view->shape[0];
    for (Index i = 0; i < mode->length; i++)
        if (mode->groups[i] < 0 || mode->groups[i] >= s->weights.sides[n]) return 0;
    for (int each = 0; each < 2; each++) {
        views[each] = view = hold(held, arrays[each], code, PyBUF_WRITABLE);
        if (!view || !view->len || !has_shape(view, 3, (Index[]){s->models, s->rank, mode->length}))
            return 0;
    }
    mode->factor = views[0]->buf, mode->before = views[1]->buf;
    if (arrays[2] == Py_None) return mode->basis = NULL, mode->length == s->data.sides[n];
    if (!(view = hold(held, arrays[2], code, 0))) return 0;
    return mode->basis = view->buf, has_shape(view, 2, (Index[]){mode->length, s->data.sides[n]});
}

/* Returns the number of sweeps that were made. */
static PyObject *sweep(PyObject *module, PyObject *arguments) {
    PyObject *cores[2], *modes, *arrays[2];
    Sweep s;
    if (!PyArg_ParseTuple(arguments, "(On)(On)O!nOOddddddddd", cores, &s.data.split, cores + 1,
                          &s.weights.split, &PyList_Type, &modes, &s.rank, arrays, arrays + 1,
                          &s.energy, &s.least_error, &s.ridge, &s.least_weight, s.pull, s.pull + 1,
                          &s.tiny, &s.stride, &s.interior))
        return NULL;
    Held held;
    held.count = 0;
    const char *code = hold_core(&held, &s.data, cores[0], "fd");
    if (!code || !hold_core(&held, &s.weights, cores[1], code)) return release(&held, 0);
    Py_buffer *streaks = hold(&held, arrays[0], "d", PyBUF_WRITABLE);
    Py_buffer *errors = hold(&held, arrays[1], "d", PyBUF_WRITABLE);
    if (!errors || streaks->ndim != 1 || errors->ndim != 2 || errors->shape[1] != streaks->shape[0]
        || s.weights.order != s.data.order)
        return release(&held, 0);
    s.models = streaks->shape[0], s.streaks = streaks->buf;
    s.count = errors->shape[0] - 1, s.errors = errors->buf;
    for (Index n = 0; n < s.data.order; n++)
        if (!hold_mode(&held, &s, n, PyList_GetItem(modes, n), code)) return release(&held, 0);
    Index (*run)(Sweep *, Room *) = code[0] == 'f' ? sweeps_single : sweeps_double, made;
    Room room = {NULL, 0};
    run(&s, &room);
    room = (Room){malloc(room.used), 0};
    if (!room.memory) return PyErr_NoMemory(), release(&held, 1);
    Py_BEGIN_ALLOW_THREADS
    made = run(&s, &room);
    Py_END_ALLOW_THREADS
    free(room.memory);
    Py_DECREF(release(&held, 1));
    return PyLong_FromSsize_t(made);
}
#endif

static int hold_listing(Held *held, Listing *listing, PyObject *coords, PyObject *factors) {
    Py_buffer *view = hold(held, coords, "il", 0);
    if (!view || view->ndim != 2 || view->itemsize != sizeof(int32_t)) return 0;
    listing->coords = view->buf, listing->order = view->shape[0], listing->entries = view->shape[1];
    if (listing->order < 1 || listing->order > MOST_MODES || PyList_Size(factors) != listing->order)
        return 0;
    for (Index n = 0; n < listing->order; n++) {
        if (!(view = hold(held, PyList_GetItem(factors, n), "d", 0)) || view->ndim != 2) return 0;
        if (n > 0 && view->shape[1] != listing->rank) return 0;
        listing->factors[n] = view->buf;
        listing->lengths[n] = view->shape[0], listing->rank = view->shape[1];
    }
    return listing->rank > 0 && listing->rank <= MOST_RANK;
}

static PyObject *model_values(PyObject *module, PyObject *arguments) {
    PyObject *coords, *factors, *array;
    if (!PyArg_ParseTuple(arguments, "OO!O", &coords, &PyList_Type, &factors, &array)) return NULL;
    Held held;
    Listing listing;
    held.count = 0;
    if (!hold_listing(&held, &listing, coords, factors)) return release(&held, 0);
    Py_buffer *out = hold(&held, array, "d", PyBUF_WRITABLE);
    if (!out || !has_shape(out, 1, &listing.entries)) return release(&held, 0);
    int inside;
    Py_BEGIN_ALLOW_THREADS
    inside = list_means(&listing, out->buf);
    Py_END_ALLOW_THREADS
    return release(&held, inside);
}

static PyObject *slice_products(PyObject *module, PyObject *arguments) {
    PyObject *coords, *factors, *arrays[2];
    Index mode;
    if (!PyArg_ParseTuple(arguments, "OO!OnO", &coords, &PyList_Type, &factors, arrays, &mode,
                          arrays + 1))
        return NULL;
    Held held;
    Listing listing;
    held.count = 0;
    if (!hold_listing(&held, &listing, coords, factors)) return release(&held, 0);
    Py_buffer *values = hold(&held, arrays[0], "d", 0);
    Py_buffer *out = hold(&held, arrays[1], "d", PyBUF_WRITABLE);
    if (!out || mode < 0 || mode >= listing.order || !has_shape(values, 1, &listing.entries)
        || !has_shape(out, 2, (Index[]){listing.lengths[mode], listing.rank}))
        return release(&held, 0);
    int inside;
    Py_BEGIN_ALLOW_THREADS
    inside = add_products(&listing, mode, values->buf, out->buf);
    Py_END_ALLOW_THREADS
    return release(&held, inside);
}

static PyObject *count_sums(PyObject *module, PyObject *arguments) {
    PyObject *coords, *factors, *arrays[2];
    Index mode;
    double least_mean;
    if (!PyArg_ParseTuple(arguments, "OO!OndO", &coords, &PyList_Type, &factors, arrays, &mode,
                          &least_mean, arrays + 1))
        return NULL;
    Held held;
    Listing listing;
    held.count = 0;
    if (!hold_listing(&held, &listing, coords, factors)) return release(&held, 0);
    Py_buffer *values = hold(&held, arrays[0], "d", 0);
    Py_buffer *out = hold(&held, arrays[1], "d", PyBUF_WRITABLE);
    if (!out || mode < 0 || mode >= listing.order || !has_shape(values, 1, &listing.entries)
        || !has_shape(out, 3, (Index[]){listing.lengths[mode], listing.rank + 1, listing.rank}))
        return release(&held, 0);
    int inside;
    Py_BEGIN_ALLOW_THREADS
    inside = add_newton_sums(&listing, mode, values->buf, least_mean, out->buf);
    Py_END_ALLOW_THREADS
    return release(&held, inside);
}

#ifndef _MSC_VER
/* A complex array comes as a real one whose last axis is twice as long. */
static PyObject *tuple_steps(PyObject *module, PyObject *arguments) {
    PyObject *arrays[4];
    double damping, least;
    if (!PyArg_ParseTuple(arguments, "OOOOdd", arrays, arrays + 1, arrays + 2, arrays + 3, &damping,
                          &least))
        return NULL;
    Held held;
    held.count = 0;
    Py_buffer *stack = hold(&held, arrays[0], "d", 0), *at = hold(&held, arrays[1], "il", 0);
    Py_buffer *bases = hold(&held, arrays[2], "d", PyBUF_WRITABLE);
    Py_buffer *out = hold(&held, arrays[3], "d", PyBUF_WRITABLE);
    if (!out || stack->ndim != 4 || at->ndim != 1 || at->itemsize != 4) return release(&held, 0);
    Index count = at->shape[0], members = stack->shape[1], n = stack->shape[2];
    Index width = stack->shape[3], size = n * width;
    const int32_t *places = at->buf;
    int agree = n <= MOST_RANK && (width == n || width == 2 * n)
        && has_shape(bases, 3, (Index[]){count, n, width}) && has_shape(out, 2, (Index[]){count, 2});
    for (Index b = 0; b < count; b++) agree &= 0 <= places[b] && places[b] < stack->shape[0];
    if (!agree) return release(&held, 0);
    void *room = malloc(sizeof(double) * size * (2 * n * n + 2 * n + 10));
    if (!room) return PyErr_NoMemory(), release(&held, 1);
    Py_BEGIN_ALLOW_THREADS
    for (Index b = 0; b < count; b++) {
        const void *tuple = (const double *)stack->buf + places[b] * members * size;
        void *basis = (double *)bases->buf + b * size, *own = (double *)out->buf + 2 * b;
        if (width == n) tuple_step_real(tuple, members, n, basis, damping, least, own, room);
        else tuple_step_complex(tuple, members, n, basis, damping, least, own, room);
    }
    Py_END_ALLOW_THREADS
    free(room);
    return release(&held, 1);
}
#endif

static PyMethodDef functions[] = {
    {"update_rows", update_rows, METH_VARARGS, NULL},
#ifdef VECTOR_BYTES
    {"sweep", sweep, METH_VARARGS, NULL},
#endif
#ifndef _MSC_VER
    {"tuple_steps", tuple_steps, METH_VARARGS, NULL},
#endif
    {"model_values", model_values, METH_VARARGS, NULL},
    {"slice_products", slice_products, METH_VARARGS, NULL},
    {"count_sums", count_sums, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, functions};

PyMODINIT_FUNC PyInit__kernels(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntMacro(module, MOST_RANK) < 0) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    /* The functions keep no state, and already run without the lock. */
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
