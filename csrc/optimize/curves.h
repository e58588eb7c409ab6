/* Tables of the parts of a graph that are functions of one node, and use it several times, such as
 * u^4 - 3 u^2 + u with u = x + y. Bisecting u alone gives their range, where bisecting the box would have to follow a
 * whole surface on which u is constant. */
#ifndef IMHSE_OPTIMIZE_CURVES_H
#define IMHSE_OPTIMIZE_CURVES_H

#include "optimize/evaluator.h"

/* Fills p->curve, using the evaluator as scratch. Returns 0 when out of memory. */
int opt_tabulate_curves(opt_problem *p, opt_evaluator *e);
/* Encloses a curve's values over an interval of its input. */
ival opt_curve_range(const opt_curve *curve, ival input);
/* Encloses the part of an interval of its input where a curve is defined and within `value`. */
ival opt_curve_preimage(const opt_curve *curve, ival input, ival value);

#endif
