/* Set inversion (Jaulin and Walter 1993): sorts boxes by whether the constraints hold on them. */
#ifndef IMHSE_OPTIMIZE_PAVING_H
#define IMHSE_OPTIMIZE_PAVING_H

#include "optimize/problem.h"

enum { OPT_OUTSIDE = -3, OPT_INSIDE = -2, OPT_BOUNDARY = -1 };

/* Narrows each box in place. Its verdict is one of the above, or else the variable to bisect, at cut[k]. A boundary box
 * is undecided and within the precision. Returns 0 when out of memory. */
int opt_classify(const opt_problem *p, const double *precision, int count, ival *boxes, int *verdict, double *cut,
                 int threads);

#endif
