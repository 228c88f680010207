"""Where SciPy's BLAS routines lie in memory, so that both tiers of a kernel call the same code."""

import ctypes

ROUTINES = ("dgemm", "dgemv", "dsymm", "dsyrk", "dtrsm", "dtrsv")

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)


def address(routine: str) -> int:
    """Return the address of a routine, from the table that Cython modules export."""
    from scipy.linalg import cython_blas

    capsule = cython_blas.__pyx_capi__[routine]
    name = _name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return _pointer_in(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name)
