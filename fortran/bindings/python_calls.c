/* Calls back into Python from the thread that released the GIL. An exception stays set, and f2py raises it once the
   Fortran routine has unwound. */
#include <Python.h>
#include <stdint.h>

/* Runs pending signal handlers, and then the function at that address, if there is one, on four integers.
   The result is the function's, with 0 for None, and -1 after an exception. */
int starsylv_call_python(int64_t function, const int64_t words[4])
{
    PyGILState_STATE state = PyGILState_Ensure();
    int result = PyErr_Occurred() || PyErr_CheckSignals() ? -1 : 0;
    if (result == 0 && function) {
        PyObject *value = PyObject_CallFunction((PyObject *)(intptr_t)function, "LLLL", (long long)words[0],
                                                (long long)words[1], (long long)words[2], (long long)words[3]);
        result = !value ? -1 : value == Py_None ? 0 : (int)PyLong_AsLong(value);
        Py_XDECREF(value);
    }
    PyGILState_Release(state);
    return result;
}
