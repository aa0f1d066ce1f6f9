// An empty Python module, which lets the import system find this library. Its kernels are called through ctypes.
#include <Python.h>

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};

PyMODINIT_FUNC PyInit__compiled() { return PyModuleDef_Init(&definition); }
