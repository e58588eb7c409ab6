/* What one thread needs to examine a box, and the steps it takes. */
#ifndef IMHSE_OPTIMIZE_WORKER_H
#define IMHSE_OPTIMIZE_WORKER_H

#include "optimize/dense.h"
#include "optimize/evaluator.h"

/* The ways in which a box is discarded. */
typedef enum {
    OPT_FEASIBILITY, OPT_MIDPOINT, OPT_MONOTONICITY, OPT_CONVEXITY, OPT_NEWTON, OPT_RELAXATION,
    OPT_TESTS,
    OPT_KEPT = OPT_TESTS
} opt_test;

/* The steps that are costly enough to be skipped while they achieve little. */
typedef enum { OPT_LINEAR_STEP, OPT_SQUARES_STEP, OPT_HULL_STEP, OPT_CURVATURE_STEP, OPT_STEPS } opt_step;

typedef struct {
    int64_t boxes, removed[OPT_TESTS], local_searches, tried[OPT_STEPS], paid[OPT_STEPS];
} opt_counts;

typedef struct {
    unsigned tests;                /* a bit for each test that is on */
    double absolute, relative;     /* the gap is closed at max(absolute, relative * |upper bound|) */
    int period[OPT_STEPS];         /* the step runs on one box in so many */
} opt_settings;

/* The best point so far. */
typedef struct {
    double value;    /* proven: some feasible point is no worse. Infinite while there is none. */
    double unproven; /* the least value at points that look feasible but could not be proven so */
    double *x, *multiplier; /* multiplier: by output, and 1 for the objective */
} opt_incumbent;

/* A box that has been examined. */
typedef struct {
    double lower;    /* no candidate in it is better */
    double estimate; /* the objective somewhere in it: breaks ties */
    int32_t depth, split; /* split: the variable to bisect, or -1 if that can no longer help */
    ival x[];
} opt_box;

typedef struct {
    opt_arena arena;
    const opt_problem *p;
    opt_evaluator e;
    opt_quadratic qp;
    opt_program lp;
    opt_settings settings;
    opt_incumbent best;
    opt_counts counts;
    uint64_t random;
    double *value;                /* by node, at a point */
    double *probe, *weight;       /* the relaxation's minimiser, and its multipliers by output */
    double *share;                /* by variable: how much its bisection should help, on the box `scored` */
    ival *scored, *before, *entering; /* the box at other moments: before a pass, and before a step */
    double *score, *square;       /* scratch: by variable, and n x n */
    ival *row, *point, *table;    /* scratch: by variable twice, and n x n */
    double *residual;             /* by square */
    int *index, *pivot;           /* by variable or by output, whichever are more */
    char *unhindered, *active;    /* by variable: no constraint binds it; by output: it may be active */
    struct { double *x, *trial, *multiplier, *scale, *weight, *jacobian, *unit; ival *box, *image; } local;
} opt_worker;

opt_worker *opt_worker_new(const opt_problem *p); /* NULL when out of memory */
void opt_worker_free(opt_worker *w);
void opt_incumbent_init(opt_incumbent *best, const opt_problem *p, opt_arena *arena);
void opt_incumbent_copy(opt_incumbent *to, const opt_incumbent *from, const opt_problem *p);

static inline int opt_is_on(const opt_worker *w, opt_test test) { return w->settings.tests >> test & 1; }

/* No minimiser is worse than this. */
static inline double opt_cut(const opt_worker *w) { return opt_is_on(w, OPT_MIDPOINT) ? w->best.value : INFINITY; }

static inline double opt_tolerance(const opt_settings *s, double value)
{
    return fabs(value) < INFINITY ? greater(mul_down(s->relative, fabs(value)), s->absolute) : 0;
}

/* A box whose lower bound reaches this needs no more work. */
static inline double opt_goal(const opt_settings *s, double value) { return sub_up(value, opt_tolerance(s, value)); }

/* examine.c: narrows and bounds a box, and says what discarded it. With `explore` it starts a local search there. */
opt_test opt_examine(opt_worker *w, opt_box *box, int explore);
/* Where to bisect an interval; NaN if it holds no double strictly inside. */
double opt_split_point(ival x);

/* relaxation.c: after opt_linearise, raises the lower bound and narrows the box by a linear programme. */
opt_test opt_relax(opt_worker *w, opt_box *box, int with_squares);
/* Narrows the box to the hull of the relaxation's feasible set, with a linear programme for each bound. */
opt_test opt_narrow_to_hull(opt_worker *w, opt_box *box);
/* After opt_linearise: narrows with no objective, by each constraint and then by all together. Returns 0 when no point
 * is left. */
int opt_narrow_by_constraints(opt_worker *w, opt_box *box);
/* curvature.c: the convexity test, the Newton test and a quadratic lower bound. */
opt_test opt_use_curvature(opt_worker *w, opt_box *box);

/* local.c: the objective at a point, or NaN. Leaves every node's value in w->value. */
double opt_evaluate(opt_worker *w, const double *x);
/* Moves a point to the nearest one that is clear of the bounds. */
void opt_into_domain(const opt_problem *p, double *x);
/* Fills the rows of w->local.jacobian for the constraints, at a point. Returns 0 where there are no derivatives. */
int opt_point_jacobian(opt_worker *w, const double *x);
void opt_local_search(opt_worker *w, const double *start);

/* certify.c: makes a point the incumbent if it is better and can be proven feasible, moving it a little if need be.
 * Returns whether it did. */
int opt_offer(opt_worker *w, const double *x, const double *multiplier);

#endif
