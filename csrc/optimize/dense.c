#include "optimize/dense.h"

#include <string.h>

void opt_quadratic_init(opt_quadratic *q, const opt_problem *p, opt_arena *arena)
{
    int n = q->n = p->n;
    q->hurry = p->hurry;
    OPT_NEW(arena, q->matrix, (size_t)n * n), OPT_NEW(arena, q->factor, (size_t)n * n);
    OPT_NEW(arena, q->gradient, n), OPT_NEW(arena, q->lower, n), OPT_NEW(arena, q->upper, n);
    OPT_NEW(arena, q->step, n), OPT_NEW(arena, q->move, n), OPT_NEW(arena, q->free, n), OPT_NEW(arena, q->fixed, n);
}

static inline double dot(int n, const double *a, const double *b)
{
    double sum = 0;
    for (int k = 0; k < n; k++) sum += a[k] * b[k];
    return sum;
}

static double slope_at_step(const opt_quadratic *q, int i)
{
    return q->gradient[i] + dot(q->n, q->matrix + (size_t)i * q->n, q->step);
}

/* The Newton move in the free variables, by Cholesky's method. Zeros that begin a row cost nothing. */
static int newton_move(opt_quadratic *q, int count)
{
    double *move = q->move;
    for (int r = 0; r < count; r++) {
        double *row = q->factor + (size_t)r * count;
        const double *source = q->matrix + (size_t)q->free[r] * q->n;
        int first = 0;
        while (first < r && source[q->free[first]] == 0) row[first++] = 0;
        for (int c = first; c < r; c++) {
            const double *above = q->factor + (size_t)c * count;
            row[c] = (source[q->free[c]] - dot(c - first, row + first, above + first)) * above[c];
        }
        double pivot = source[q->free[r]] - dot(r - first, row + first, row + first);
        if (!(pivot > 0 && pivot < INFINITY) || opt_must_hurry(q->hurry)) return 0;
        row[r] = 1 / sqrt(pivot);
        move[r] = (-slope_at_step(q, q->free[r]) - dot(r, row, move)) * row[r];
    }
    for (int r = count - 1; r >= 0; r--) {
        const double *row = q->factor + (size_t)r * count;
        move[r] *= row[r];
        if (!(fabs(move[r]) < INFINITY)) return 0;
        for (int c = 0; c < r; c++) move[c] -= row[c] * move[r];
    }
    return 1;
}

/* Frees the variables that their slope pulls away from a bound, and counts them. */
static int release(opt_quadratic *q)
{
    int released = 0;
    for (int i = 0; i < q->n; i++) {
        if (!q->fixed[i]) continue;
        double slope = slope_at_step(q, i);
        if ((slope < 0 && q->step[i] < q->upper[i]) || (slope > 0 && q->step[i] > q->lower[i]))
            q->fixed[i] = 0, released++;
    }
    return released;
}

int opt_quadratic_solve(opt_quadratic *q)
{
    for (int i = 0; i < q->n; i++) {
        q->step[i] = opt_clamp(0, q->lower[i], q->upper[i]);
        q->fixed[i] = q->step[i] == q->lower[i] || q->step[i] == q->upper[i];
    }
    release(q);
    for (int left = q->n > 100 ? 4 : 2 * q->n + 4; left > 0; left--) {
        int count = 0, blocking = -1;
        for (int i = 0; i < q->n; i++)
            if (!q->fixed[i]) q->free[count++] = i;
        if (!newton_move(q, count)) return 0;
        double length = 1;
        for (int r = 0; r < count; r++) {
            int i = q->free[r];
            double room = (q->move[r] > 0 ? q->upper[i] : q->lower[i]) - q->step[i];
            if (fabs(room) < length * fabs(q->move[r])) length = fabs(room / q->move[r]), blocking = r;
        }
        for (int r = 0; r < count; r++) {
            int i = q->free[r];
            double bound = q->move[r] > 0 ? q->upper[i] : q->lower[i];
            q->step[i] = r == blocking ? bound : opt_clamp(q->step[i] + length * q->move[r], q->lower[i], q->upper[i]);
            q->fixed[i] = q->step[i] == bound;
        }
        if (blocking < 0 && !release(q)) break;
    }
    return 1;
}

static inline void swap(double *a, double *b)
{
    double kept = *a;
    *a = *b, *b = kept;
}

int opt_invert(int size, double *a, int *swapped, const opt_hurry *hurry)
{
    size_t n = (size_t)size;
    for (size_t k = 0; k < n; k++) {
        if (opt_must_hurry(hurry)) return 0;
        size_t best = k;
        for (size_t r = k + 1; r < n; r++)
            if (fabs(a[r * n + k]) > fabs(a[best * n + k])) best = r;
        swapped[k] = (int)best;
        for (size_t c = 0; c < n; c++) swap(&a[k * n + c], &a[best * n + c]);
        double inverse = 1 / a[k * n + k];
        a[k * n + k] = 1;
        for (size_t c = 0; c < n; c++) a[k * n + c] *= inverse;
        for (size_t r = 0; r < n; r++) {
            double factor = a[r * n + k];
            if (r == k || factor == 0) continue;
            a[r * n + k] = 0;
            for (size_t c = 0; c < n; c++) a[r * n + c] -= factor * a[k * n + c];
        }
    }
    for (size_t k = n; k-- > 0;)
        for (size_t r = 0; r < n; r++) swap(&a[r * n + k], &a[r * n + (size_t)swapped[k]]);
    for (size_t k = 0; k < n * n; k++)
        if (!(fabs(a[k]) < INFINITY)) return 0;
    return 1;
}

void opt_program_init(opt_program *lp, const opt_problem *p, opt_arena *arena)
{
    int n = lp->n = p->n, rows = p->outputs;
    lp->hurry = p->hurry;
    OPT_NEW(arena, lp->cost, n), OPT_NEW(arena, lp->x, n), OPT_NEW(arena, lp->at, n), OPT_NEW(arena, lp->nonbasic, n);
    OPT_NEW(arena, lp->matrix, (size_t)rows * n), OPT_NEW(arena, lp->lower, rows), OPT_NEW(arena, lp->upper, rows);
    OPT_NEW(arena, lp->multiplier, rows), OPT_NEW(arena, lp->scale, rows), OPT_NEW(arena, lp->basic, rows);
}

/* The dual simplex method on a tableau that gives the basic unknowns from the others. Unknown k < n is x[k], and
 * unknown n + r is the value of row r, scaled to unit length. */
static inline double least_of(const opt_program *lp, int k)
{
    return k < lp->n ? -1 : lp->lower[k - lp->n] * lp->scale[k - lp->n];
}
static inline double most_of(const opt_program *lp, int k)
{
    return k < lp->n ? 1 : lp->upper[k - lp->n] * lp->scale[k - lp->n];
}

static void exchange(opt_program *lp, int leaving, int entering)
{
    int n = lp->n;
    double *pivot = lp->matrix + (size_t)leaving * n, inverse = 1 / pivot[entering];
    pivot[entering] = -1;
    for (int c = 0; c < n; c++) pivot[c] *= -inverse;
    for (int r = 0; r <= lp->rows; r++) {
        double *row = r < lp->rows ? lp->matrix + (size_t)r * n : lp->cost, factor = row[entering];
        if (r == leaving || factor == 0) continue;
        row[entering] = 0;
        for (int c = 0; c < n; c++) row[c] += factor * pivot[c];
    }
    int unknown = lp->basic[leaving];
    lp->basic[leaving] = lp->nonbasic[entering], lp->nonbasic[entering] = unknown;
}

/* The column that can move a row in the given direction at the least cost, or -1. */
static int cheapest_column(const opt_program *lp, const double *row, double direction)
{
    int best = -1;
    double least = INFINITY;
    for (int c = 0; c < lp->n; c++) {
        double rate = direction * row[c];
        int k = lp->nonbasic[c];
        if (fabs(rate) < 1e-10 || lp->at[c] == (rate > 0 ? most_of(lp, k) : least_of(lp, k))) continue;
        double ratio = (fabs(lp->cost[c]) + 1e-14) / fabs(rate);
        if (ratio < least) least = ratio, best = c;
    }
    return best;
}

static double normalise(int n, double *row)
{
    double length = 0;
    for (int c = 0; c < n; c++) length += fabs(row[c]);
    double scale = length > 1e-290 ? 1 / length : 1;
    for (int c = 0; c < n; c++) row[c] *= scale;
    return scale;
}

int opt_program_solve(opt_program *lp)
{
    int n = lp->n, feasible = 1;
    double cost_scale = normalise(n, lp->cost);
    const double *prices = lp->cost;
    for (int c = 0; c < n; c++) lp->nonbasic[c] = c, lp->at[c] = lp->cost[c] > 0 ? -1 : 1;
    for (int r = 0; r < lp->rows; r++) lp->basic[r] = n + r, lp->scale[r] = normalise(n, lp->matrix + (size_t)r * n);
    memset(lp->multiplier, 0, (size_t)lp->rows * sizeof *lp->multiplier);
    for (int left = 4 * (n + lp->rows) + 10; left > 0 && !opt_must_hurry(lp->hurry); left--) {
        int leaving = -1;
        double worst = 1e-11, direction = 0;
        for (int r = 0; r < lp->rows; r++) {
            double value = dot(n, lp->matrix + (size_t)r * n, lp->at);
            double below = least_of(lp, lp->basic[r]) - value, above = value - most_of(lp, lp->basic[r]);
            if (greater(below, above) > worst)
                worst = greater(below, above), leaving = r, direction = below > above ? 1 : -1;
        }
        if (leaving < 0) break;
        int unknown = lp->basic[leaving], entering = cheapest_column(lp, lp->matrix + (size_t)leaving * n, direction);
        if (entering < 0) {
            prices = lp->matrix + (size_t)leaving * n, cost_scale = -direction, feasible = 0;
            if (unknown >= n) lp->multiplier[unknown - n] = -direction * lp->scale[unknown - n];
            break;
        }
        exchange(lp, leaving, entering);
        lp->at[entering] = direction > 0 ? least_of(lp, unknown) : most_of(lp, unknown);
    }
    for (int c = 0; c < n; c++) {
        int k = lp->nonbasic[c];
        if (k < n)
            lp->x[k] = lp->at[c];
        else
            lp->multiplier[k - n] = -prices[c] * lp->scale[k - n] / cost_scale;
    }
    for (int r = 0; r < lp->rows; r++)
        if (lp->basic[r] < n) lp->x[lp->basic[r]] = opt_clamp(dot(n, lp->matrix + (size_t)r * n, lp->at), -1, 1);
    return feasible;
}
