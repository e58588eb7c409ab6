/* Small dense problems in floating point. Their answers are only hints: nothing is discarded on their word.
 * Each gives up when made to hurry. */
#ifndef IMHSE_OPTIMIZE_DENSE_H
#define IMHSE_OPTIMIZE_DENSE_H

#include "optimize/problem.h"

/* Minimise gradient . step + step' matrix step / 2 with the step between lower and upper. */
typedef struct {
    int n;
    double *matrix, *gradient, *lower, *upper, *step;
    double *factor, *move;
    int *free;
    char *fixed;
    const opt_hurry *hurry;
} opt_quadratic;

void opt_quadratic_init(opt_quadratic *q, const opt_problem *p, opt_arena *arena);
/* Starts from the step nearest to zero. Returns 0 if the matrix is found not to be positive definite. */
int opt_quadratic_solve(opt_quadratic *q);
/* Inverts an n x n matrix in place, with room for n indices. Returns 0 if it is singular. */
int opt_invert(int n, double *matrix, int *scratch, const opt_hurry *hurry);

/* Minimise cost . x over [-1, 1]^n with lower <= matrix x <= upper, for `rows` rows. */
typedef struct {
    int n, rows;
    double *cost, *matrix, *lower, *upper; /* cost and matrix are overwritten */
    double *x, *multiplier;                /* a multiplier is positive at an upper bound, negative at a lower */
    double *scale, *at;
    int *basic, *nonbasic;
    const opt_hurry *hurry;
} opt_program;

void opt_program_init(opt_program *lp, const opt_problem *p, opt_arena *arena);
/* Returns 0 if the rows seem contradictory: the multipliers then combine them into the contradiction. */
int opt_program_solve(opt_program *lp);

static inline double opt_clamp(double x, double lower, double upper) { return lesser(greater(x, lower), upper); }

#endif
