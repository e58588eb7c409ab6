from imhse._core.kernel cimport simd_path, tape


cdef class Tape:
    cdef tape c
    cdef simd_path path
    cdef readonly object nodes, constants, outputs
    cdef object _bounds, _nearest  # own the memory that c points into
