/* What the set filter asks of a model: linear enclosures of its step and of its outputs over a region.
 *
 * The variables z are the states, then the unknown parameters, then, in an automaton, the index of the mode.
 * Every call needs upward rounding, allocates nothing, and depends on its arguments alone. */
#ifndef IMHSE_DYNAMICS_H
#define IMHSE_DYNAMICS_H

#include <stdint.h>

#include "interval.h"

/* The points of a finite box that also lie in the zonotope centre + sum of generator[j] * [-1, 1]. */
typedef struct {
    const ival *box;
    const double *centre;
    const double *generator; /* generators x variables, row-major */
    int generators;          /* at most REGION_GENERATORS(variables); negative: the box alone */
} region;
#define REGION_GENERATORS(variables) (4 * (variables) + 8)

/* For each admissible z of the region, and each admissible input and disturbance, some e in [-1, 1]^noises gives
 *     value[i] = offset[i] + sum_k slope[i][k] (z[k] - origin[k]) + sum_j noise[j][i] e[j]   and   value[i] in range[i]
 * in exact arithmetic, for all i at once. Every number but those of `range` is finite. A value with no finite linear
 * enclosure has linear[i] = 0 and only its range. The arrays belong to the dynamics, until its next call. */
typedef struct {
    int values;      /* those asked for, then the side conditions */
    int conditions;  /* how many of the values are side conditions: worth keeping as constraints value in range */
    int noises;      /* at most max_noises */
    double *origin;  /* variables */
    double *offset;  /* values */
    double *slope;   /* values x variables */
    double *noise;   /* noises x stride */
    int stride;
    double *excess;  /* noises: the share, 0 to 1, made by the method rather than by disturbances and input errors */
    ival *range;     /* values */
    uint8_t *linear; /* values */
    ival *narrowed;  /* variables: the region's box less points proven inadmissible */
    int straddled;   /* the open switch that costs the most width, or -1 */
    int degraded;    /* an integration step could not be validated, and a wider bound stands in */
} linear_map;

/* A switch is a comparison, min, max or abs in the laws, guards or outputs of a discrete model, or in the outputs of a
 * continuous one. The caller keeps one byte for each switch at each moment: the sides that it still follows. Calls read
 * the bytes and cover only those sides; a side that the caller closed comes back as a side condition. The two sides
 * together cover every point. dynamics_observe at a moment and dynamics_advance from it share the same bytes. */
enum { SWITCH_TRUE = 1, SWITCH_FALSE = 2, SWITCH_OPEN = 3 };

typedef struct {
    ival time;
    const ival *inputs; /* in force from this moment to the next */
} moment;

typedef struct {
    int states, variables, inputs;
    int outputs, reports; /* observed values: the outputs, then the reported names */
    int modes;            /* 0 without an automaton */
    int continuous;
    int switches;
    int max_conditions, max_noises;
} dynamics_shape;

typedef struct dynamics dynamics;

const dynamics_shape *dynamics_shape_of(const dynamics *d);
/* The work done so far by all calls, in units of roughly one nanosecond. It is counted, never timed. */
uint64_t dynamics_work(const dynamics *d);

/* Each call returns NULL when it proves that no point of the region is admissible. */

/* The variables at `to`, once its guards have fired, on trajectories that end inside `target` (finite, one interval a
 * variable). A discrete model makes exactly one step. tolerance[i] is the excess width in state i that the caller
 * does not mind; it steers the size of integration steps and has no bearing on soundness. */
const linear_map *dynamics_advance(dynamics *d, const region *from_set, const moment *from, const moment *to,
                                   const ival *target, const uint8_t *switches, const double *tolerance);
/* The variables once the guards of a first row have fired. It has switch bytes of its own. */
const linear_map *dynamics_begin(dynamics *d, const region *set, const moment *at, const ival *target,
                                 const uint8_t *switches);
/* The observed values with wanted[i] set, at points where each of those lies in target[i] (which may be unbounded).
 * The others come back with linear[i] = 0 and an unbounded range. */
const linear_map *dynamics_observe(dynamics *d, const region *set, const moment *at, const uint8_t *wanted,
                                   const ival *target, const uint8_t *switches);
/* After a NULL: whether points were lost because a law is undefined on them. */
int dynamics_met_undefined(const dynamics *d);

#endif
