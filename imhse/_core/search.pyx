# cython: boundscheck=False, wraparound=False
"""The loop of the branch and bound, and the sorting of boxes for set inversion. The work is in csrc/optimize/."""

from time import monotonic

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from imhse._core.kernel cimport ival, rounding_enter, rounding_leave, rounding_state, tape
from imhse._core.tape cimport Tape


cdef extern from "optimize/search.h" nogil:
    enum:
        OPT_AT_MOST, OPT_BELOW, OPT_EQUAL, OPT_DEFINED, OPT_TESTS

    ctypedef struct opt_problem:
        int n
        double cost
        ival *domain

    ctypedef struct opt_settings:
        double absolute, relative

    ctypedef struct opt_incumbent:
        double value, unproven
        double *x

    ctypedef struct opt_counts:
        int64_t boxes, local_searches
        int64_t removed[1]

    ctypedef struct opt_search:
        opt_problem *p
        opt_settings settings
        opt_incumbent best
        opt_counts counts
        double floor
        bint falling
        size_t slots, box_size

    int opt_find_parts(const tape *source, int *part)
    opt_problem *opt_problem_new(const tape *t, const int *relation, const ival *bounds, const int *part, int which)
    void opt_problem_free(opt_problem *p)
    void opt_make_hurry(opt_problem *p)
    double opt_goal(const opt_settings *s, double value)
    double opt_tolerance(const opt_settings *s, double value)
    opt_search *opt_search_new(opt_problem *p, unsigned tests, int threads)
    void opt_search_free(opt_search *s)
    void opt_search_suggest(opt_search *s, const double *x)
    bint opt_search_has_work(const opt_search *s)
    bint opt_search_round(opt_search *s, int64_t limit)
    void opt_search_refine(opt_search *s, const double *precision)
    double opt_search_lower(const opt_search *s)
    size_t opt_search_boxes(const opt_search *s, ival *out)

cdef extern from "optimize/paving.h" nogil:
    enum:
        OPT_OUTSIDE, OPT_INSIDE, OPT_BOUNDARY

    bint opt_classify(
        const opt_problem *p, const double *precision, int count, ival *boxes, int *verdict, double *cut, int threads
    )

AT_MOST, BELOW, EQUAL, DEFINED = OPT_AT_MOST, OPT_BELOW, OPT_EQUAL, OPT_DEFINED
OUTSIDE, INSIDE, BOUNDARY = OPT_OUTSIDE, OPT_INSIDE, OPT_BOUNDARY
TESTS = ("feasibility", "midpoint", "monotonicity", "convexity", "newton", "relaxation")


cdef class Problem:
    """A tape whose output 0 is the objective, the relation of each other output to zero, and the variables' bounds.

    bounds[i] holds enclosures of the lower and of the upper bound. `part[i]` numbers the groups of variables that can
    be solved apart, and is -1 for a variable that its bounds fix. Without `split` all variables form one part.
    """

    cdef Tape source
    cdef int[::1] _relations, _part
    cdef const double[:, :, ::1] _bounds
    cdef readonly object bounds, part
    cdef readonly int parts

    def __cinit__(self, Tape source not None, relations, bounds, bint split=True):
        cdef int i, n = source.c.variables, loose = 0
        self.source = source
        self._relations = np.array([*relations, 0], np.intc)
        self._bounds = self.bounds = np.array(bounds, np.float64, order="C").reshape(n, 2, 2)
        self._part = self.part = np.zeros(n, np.intc)
        if n == 0 or self._relations.shape[0] != source.c.outputs:
            raise ValueError("a problem needs a variable, an objective, and a relation for each constraint")
        if not split:
            self.parts = 1
            return
        for i in range(n):
            if self._bounds[i, 0, 0] == self._bounds[i, 1, 0] and self._bounds[i, 0, 1] == self._bounds[i, 1, 1]:
                self._part[i] = -1
            else:
                loose += 1
        if not loose:
            self._part[0] = 0
        cdef rounding_state saved = rounding_enter()
        self.parts = opt_find_parts(&source.c, &self._part[0])
        rounding_leave(saved)
        if self.parts < 0:
            raise MemoryError

    cdef opt_problem *extract(self, int which) except NULL:
        if not 0 <= which < self.parts:
            raise IndexError(which)
        cdef rounding_state saved = rounding_enter()
        cdef opt_problem *p = opt_problem_new(
            &self.source.c, &self._relations[0], <const ival *> &self._bounds[0, 0, 0], &self._part[0], which
        )
        rounding_leave(saved)
        if p == NULL:
            raise MemoryError
        return p


cdef const double[::1] _vector(values, int length):
    return np.array(values, np.float64).reshape(length)


cdef class Search:
    """The branch and bound on one part of a problem. It can be stopped and resumed without changing its course."""

    cdef opt_search *s
    cdef const double[::1] precision
    cdef int64_t last_chance
    cdef bint refining
    cdef double last_gap
    cdef int64_t gap_since

    def __cinit__(self, Problem problem not None, int part, unsigned tests, int threads):
        self.s = opt_search_new(problem.extract(part), tests, threads)
        if self.s == NULL:
            raise MemoryError

    def __dealloc__(self):
        opt_search_free(self.s)

    def set_tolerance(self, double absolute, double relative):
        self.s.settings.absolute, self.s.settings.relative = absolute, relative

    def suggest(self, point):
        """Runs a local search from a point."""
        cdef const double[::1] x = _vector(point, self.s.p.n)
        cdef rounding_state saved
        with nogil:
            saved = rounding_enter()
            opt_search_suggest(self.s, &x[0])
            rounding_leave(saved)

    def hurry(self):
        """Cuts short what another thread is running, and all later work. The bounds and the boxes still hold."""
        opt_make_hurry(self.s.p)

    def refine(self, precision):
        """From now on the work is to make every box as narrow as this."""
        self.precision, self.refining, self.last_chance = _vector(precision, self.s.p.n), True, 0
        cdef rounding_state saved = rounding_enter()
        opt_search_refine(self.s, &self.precision[0])
        rounding_leave(saved)

    def natural_precision(self, int count):
        """Widths that tell minimisers apart in the first `count` variables: a share of the bounds or, if that is
        less, of the hull of the boxes, but no finer than five digits."""
        cdef const double[:, :, ::1] boxes = self.boxes()
        cdef double lo, hi, whole, digits
        cdef Py_ssize_t i, k
        widths = [INFINITY] * self.s.p.n
        for i in range(count):
            lo, hi, whole = INFINITY, -INFINITY, self.s.p.domain[i].hi - self.s.p.domain[i].lo
            for k in range(boxes.shape[0]):
                lo, hi = min(lo, boxes[k, i, 0]), max(hi, boxes[k, i, 1])
            digits = 1e-5 * max(abs(lo), abs(hi), min(whole, 1))
            widths[i] = min(1e-3 * whole, max(0.25 * (hi - lo), digits)) + 1e-300
        return widths

    cdef bint is_stuck(self) noexcept nogil:
        """Whether the gap seems unable to close: a box that cannot be split holds the lower bound down, that bound has
        met a point that looks feasible and cannot be proven so, or a gap that is nearly closed has long stood still."""
        cdef const opt_settings *settings = &self.s.settings
        cdef double goal = opt_goal(settings, self.s.best.value), unproven = self.s.best.unproven
        if self.refining:
            return False
        if self.s.floor < goal:
            return True
        cdef double lower = opt_search_lower(self.s), gap = self.s.best.value - lower
        if unproven < goal and abs(lower - unproven) <= opt_tolerance(settings, unproven):
            return True
        if gap != self.last_gap:
            self.last_gap, self.gap_since = gap, self.s.counts.boxes
        return gap < 10 * opt_tolerance(settings, goal) and self.s.counts.boxes > 4 * self.gap_since + 100_000

    cdef bint has_work(self) noexcept nogil:
        if not self.is_stuck():
            self.last_chance = 0
        elif not self.last_chance:
            self.last_chance = 2 * self.s.counts.boxes + 2000
        elif self.s.counts.boxes > self.last_chance:
            return False
        return opt_search_has_work(self.s) and not self.s.falling and self.s.best.value > -1e300

    def advance(self, int64_t pause, int64_t limit, double memory, double deadline):
        """Runs whole rounds until `pause` boxes are examined in all, the monotonic clock reaches the deadline, or the
        boxes fill `memory` bytes. The last round is cut to end at about `limit` boxes. Returns whether work is left."""
        cdef rounding_state saved
        cdef bint busy, allocated = True, may_run = True
        while True:
            with nogil:
                saved = rounding_enter()
                busy = self.has_work()
                if busy and may_run:
                    allocated = opt_search_round(self.s, limit - self.s.counts.boxes)
                rounding_leave(saved)
            if not allocated:
                raise MemoryError
            if not (busy and may_run):
                return busy
            PyErr_CheckSignals()
            may_run = self.s.counts.boxes < min(pause, limit) and self.memory < memory and monotonic() < deadline

    @property
    def lower(self):
        return opt_search_lower(self.s)

    @property
    def upper(self):
        return self.s.best.value

    @property
    def point(self):
        """The best point, or None."""
        return [self.s.best.x[i] for i in range(self.s.p.n)] if self.s.best.value < INFINITY else None

    @property
    def unbounded(self):
        return self.s.falling or self.s.best.value <= -1e300

    @property
    def unproven(self):
        """Whether a point better than the best one looks feasible but could not be proven so."""
        return self.s.best.unproven < self.s.best.value

    @property
    def examined(self):
        return self.s.counts.boxes

    @property
    def removed(self):
        return [self.s.counts.removed[test] for test in range(OPT_TESTS)]

    @property
    def cost(self):
        """A measure of the work of one box."""
        return self.s.p.cost

    @property
    def memory(self):
        return self.s.slots * (self.s.box_size + 16)

    def boxes(self):
        """The boxes that may hold a minimiser."""
        result = np.empty((opt_search_boxes(self.s, NULL), self.s.p.n, 2))
        cdef double[:, :, ::1] view = result
        if view.shape[0]:
            opt_search_boxes(self.s, <ival *> &view[0, 0, 0])
        return result


cdef class Classifier:
    """Sorts boxes by whether a problem's constraints hold on them."""

    cdef opt_problem *p
    cdef const double[::1] precision
    cdef int threads

    def __cinit__(self, Problem problem not None, precision, int threads):
        self.p = problem.extract(0)
        self.precision, self.threads = _vector(precision, self.p.n), threads

    def __dealloc__(self):
        opt_problem_free(self.p)

    @property
    def cost(self):
        return self.p.cost

    def classify(self, double[:, :, ::1] boxes not None):
        """Narrows the boxes in place. For each: OUTSIDE, INSIDE, BOUNDARY or the variable to bisect, and where."""
        if boxes.shape[0] == 0 or boxes.shape[1] != self.p.n or boxes.shape[2] != 2:
            raise ValueError(f"boxes must have the shape (m, {self.p.n}, 2), with m > 0")
        verdicts, cuts = np.empty(boxes.shape[0], np.intc), np.empty(boxes.shape[0])
        cdef int[::1] verdict = verdicts
        cdef double[::1] cut = cuts
        cdef ival *first = <ival *> &boxes[0, 0, 0]
        cdef bint allocated
        with nogil:
            allocated = opt_classify(self.p, &self.precision[0], len(cut), first, &verdict[0], &cut[0], self.threads)
        if not allocated:
            raise MemoryError
        return verdicts, cuts
