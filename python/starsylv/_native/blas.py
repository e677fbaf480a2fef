"""Connects the Fortran core to the BLAS and LAPACK that SciPy ships."""

import ctypes
import re
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from .. import _core

# In the order of scipy_blas.c.
_BLAS = ("dgemm", "zgemm")
_LAPACK = ("zgees", "dsyevd", "zheevd")


def _address(module: Any, name: str) -> int:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    capsule = module.__pyx_capi__[name]
    signature = get_name(capsule)
    if not re.search(rb"[( ]int \*", signature) or re.search(rb"int64|long", signature):
        raise ImportError(f"starsylv needs a SciPy with 32-bit BLAS integers, but {name} is {signature.decode()}")
    return int(get_pointer(capsule, signature))


def _thread_getter() -> int:
    """The function that tells the thread count if the BLAS is MKL, or OpenBLAS on pthreads, else 0."""
    library = ctypes.CDLL(cython_blas.__file__)
    for prefix in ("scipy_openblas", "openblas"):
        threading = getattr(library, f"{prefix}_get_parallel", None)
        if threading is not None and threading() == 1:
            return ctypes.cast(library[f"{prefix}_get_num_threads"], ctypes.c_void_p).value or 0
    return ctypes.cast(getattr(library, "MKL_Get_Max_Threads", 0), ctypes.c_void_p).value or 0


def bind() -> None:
    addresses = [_address(cython_blas, name) for name in _BLAS] + [_address(cython_lapack, name) for name in _LAPACK]
    _core.bind_blas(np.array([*addresses, _thread_getter()], dtype=np.int64))
