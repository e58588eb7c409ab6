from imhse._core.kernel cimport tape


cdef class Tape:
    cdef tape c
    cdef readonly object nodes, constants, outputs
    cdef object _bounds, _nearest  # own the memory that c points into
