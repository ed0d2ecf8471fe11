/* The kernel as a Python module; _native.pyi describes it. */
#define Py_LIMITED_API 0x030b0000
#include <Python.h>

#include "kernel.h"

/* The headers of 3.12 and later define these to take no reference, whatever Py_LIMITED_API says,
 * since the objects are immortal there. On 3.11, which loads the same file, they would be freed. */
#undef Py_RETURN_NONE
#undef Py_RETURN_TRUE
#undef Py_RETURN_FALSE
#undef Py_RETURN_NOTIMPLEMENTED
#undef Py_RETURN_RICHCOMPARE

/* The paths that this processor can run, fastest first. */
static struct {
    const char *name;
    Path *run;
} usable[4];
static Py_ssize_t usable_count;

static void offer(const char *name, Path *run)
{
    usable[usable_count].name = name;
    usable[usable_count++].run = run;
}

static void find_paths(void)
{
#ifdef __x86_64__
    __builtin_cpu_init();
    bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
    if (avx512 && __builtin_cpu_supports("gfni"))
        offer("gfni", run_gfni);
    if (avx512)
        offer("avx512", run_avx512);
    if (__builtin_cpu_supports("avx2"))
        offer("avx2", run_avx2);
#endif
#ifdef HAS_NEON
    offer("neon", run_neon);
#endif
    offer("portable", run_portable);
}

static PyObject *paths(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    PyObject *names = PyTuple_New(usable_count);
    for (Py_ssize_t index = 0; names && index < usable_count; index++) {
        PyObject *name = PyUnicode_FromString(usable[index].name);
        if (!name || PyTuple_SetItem(names, index, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static bool overlap(const Py_buffer *one, const Py_buffer *other)
{
    uintptr_t a = (uintptr_t)one->buf, b = (uintptr_t)other->buf;
    return one->len && other->len && a < b + other->len && b < a + one->len;
}

static PyObject *run_buffers(Path *path, const Py_buffer *table, const Py_buffer *memory)
{
    if (table->ndim != 1 || table->itemsize != sizeof(Step) || memory->ndim != 1 ||
        (uint64_t)memory->len > UINT32_MAX || overlap(table, memory))
        return PyErr_Format(PyExc_ValueError, "the kernel cannot run on these arrays");

    size_t count = (size_t)table->len / sizeof(Step), reached;
    Py_BEGIN_ALLOW_THREADS
    reached = path(table->buf, count, memory->buf, (uint32_t)memory->len);
    Py_END_ALLOW_THREADS
    return reached == count ? Py_NewRef(Py_None) : PyLong_FromSize_t(reached);
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *const *arguments, Py_ssize_t count)
{
    if (count != 3)
        return PyErr_Format(PyExc_TypeError, "run takes a path, a table and a memory");
    Py_ssize_t path = PyLong_AsSsize_t(arguments[0]);
    if (path < 0 || path >= usable_count)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_IndexError, "no path %zd", path);

    Py_buffer table, memory;
    PyObject *result = NULL;
    if (PyObject_GetBuffer(arguments[1], &table, PyBUF_ND) == 0) {
        if (PyObject_GetBuffer(arguments[2], &memory, PyBUF_CONTIG) == 0) {
            result = run_buffers(usable[path].run, &table, &memory);
            PyBuffer_Release(&memory);
        }
        PyBuffer_Release(&table);
    }
    return result;
}

static bool transposable(const Py_buffer *to, const Py_buffer *from)
{
    Py_ssize_t cell = from->itemsize;
    return to->ndim == 3 && from->ndim == 3 && to->itemsize == cell && cell > 0 &&
           TILE % cell == 0 && to->strides[2] == cell && from->strides[2] == cell &&
           to->shape[0] == from->shape[0] && to->shape[1] == from->shape[2] &&
           to->shape[2] == from->shape[1] && from->shape[1] >= TILE / cell &&
           from->shape[2] >= TILE / cell;
}

static Table table_at(const Py_buffer *tables, Py_ssize_t index)
{
    return (Table){(uint8_t *)tables->buf + index * tables->strides[0], tables->strides[1]};
}

static PyObject *transpose_buffers(const Py_buffer *to, const Py_buffer *from)
{
    if (!transposable(to, from))
        return Py_NewRef(Py_False);
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t index = 0; index < from->shape[0]; index++)
        transpose(table_at(to, index), table_at(from, index), from->shape[1], from->shape[2],
                  (int)from->itemsize);
    Py_END_ALLOW_THREADS
    return Py_NewRef(Py_True);
}

static PyObject *transpose_tables(PyObject *Py_UNUSED(module), PyObject *const *arguments,
                                  Py_ssize_t count)
{
    if (count != 2)
        return PyErr_Format(PyExc_TypeError, "transpose takes a target and a source");
    Py_buffer to, from;
    PyObject *result = NULL;
    if (PyObject_GetBuffer(arguments[0], &to, PyBUF_STRIDED) == 0) {
        if (PyObject_GetBuffer(arguments[1], &from, PyBUF_STRIDED_RO) == 0) {
            result = transpose_buffers(&to, &from);
            PyBuffer_Release(&from);
        }
        PyBuffer_Release(&to);
    }
    return result;
}

static PyMethodDef methods[] = {
    {"paths", paths, METH_NOARGS, NULL},
    {"run", (PyCFunction)(void (*)(void))run, METH_FASTCALL, NULL},
    {"transpose", (PyCFunction)(void (*)(void))transpose_tables, METH_FASTCALL, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    if (!usable_count) {
        prepare_factors();
        find_paths();
    }
    return PyModule_Create(&definition);
}
