/* Proves that a feasible point exists next to an approximate one, and bounds the objective there. */
#include <string.h>

#include "optimize/worker.h"

/* A point on a bound stands for the exact bound, which may lie between two doubles. */
static void enclose_point(const opt_problem *p, const double *x, ival *box)
{
    for (int i = 0; i < p->n; i++) {
        int inside = x[i] >= p->lower[i].hi && x[i] <= p->upper[i].lo;
        box[i] = inside ? iv_point(x[i]) : x[i] < p->lower[i].hi ? p->lower[i] : p->upper[i];
    }
}

/* Picks independent equalities, and a variable off its bounds for each, by elimination with full pivoting. */
static int choose_unknowns(opt_worker *w, const double *x, int *rows, int *columns)
{
    const opt_problem *p = w->p;
    size_t n = (size_t)p->n;
    double *jacobian = w->local.jacobian;
    int count = 0, chosen = 0;
    for (int j = 1; j < p->outputs; j++) {
        if (p->relation[j] != OPT_EQUAL) continue;
        double *row = jacobian + j * n, largest = 1e-300;
        for (size_t i = 0; i < n; i++) {
            double clearance = lesser(lesser(x[i] - p->lower[i].hi, p->upper[i].lo - x[i]), 1 + fabs(x[i]));
            row[i] *= clearance > 0 ? sqrt(clearance) : 0, largest = greater(fabs(row[i]), largest);
        }
        for (size_t i = 0; i < n; i++) row[i] /= largest;
        rows[count++] = j;
    }
    for (; chosen < count && !opt_must_hurry(p->hurry); chosen++) {
        int best = -1;
        double largest = 1e-11;
        for (int r = chosen; r < count; r++)
            for (size_t i = 0; i < n; i++)
                if (fabs(jacobian[rows[r] * n + i]) > largest)
                    largest = fabs(jacobian[rows[r] * n + i]), best = r, columns[chosen] = (int)i;
        if (best < 0) break;
        int row = rows[best];
        rows[best] = rows[chosen], rows[chosen] = row;
        for (int r = chosen + 1; r < count; r++) {
            double *other = jacobian + rows[r] * n,
                   factor = other[columns[chosen]] / jacobian[row * n + columns[chosen]];
            for (size_t i = 0; i < n; i++) other[i] -= factor * jacobian[row * n + i];
            other[columns[chosen]] = 0;
        }
    }
    return chosen;
}

/* Widens the box to one that holds an exact solution of the equalities that it marks in `solved`: if the Krawczyk
 * (1969) operator maps a box into its interior, the box holds a zero. */
static int enclose_solution(opt_worker *w, const double *x, ival *box, double *solved)
{
    const opt_problem *p = w->p;
    opt_evaluator *e = &w->e;
    size_t n = (size_t)p->n;
    int *rows = w->index, *columns = w->pivot;
    opt_point_jacobian(w, x);
    size_t count = (size_t)choose_unknowns(w, x, rows, columns);
    double *inverse = w->square;
    for (size_t r = 0; r < count; r++)
        for (size_t c = 0; c < count; c++) inverse[r * count + c] = iv_mid(e->gradient[rows[r] * n + columns[c]]);
    if (!count || !opt_invert((int)count, inverse, w->qp.free, p->hurry)) return 0;
    enclose_point(p, x, box);
    opt_enclose(e, box);
    ival *newton = w->row, *move = w->point, *image = w->local.image;
    for (size_t r = 0; r < count; r++) {
        newton[r] = iv_point(0);
        for (size_t k = 0; k < count; k++)
            newton[r] = iv_sub(newton[r], iv_scale(opt_output(e, rows[k]), inverse[r * count + k]));
        image[r] = newton[r];
    }
    for (int attempt = 0; attempt < 4; attempt++) {
        for (size_t r = 0; r < count; r++) {
            int i = columns[r];
            double reach = 2 * iv_mag(image[r]) + 0x1p-52 * fabs(x[i]) + 1e-150;
            box[i] = iv_add(iv_point(x[i]), iv_make(-reach, reach)), move[r] = iv_sub(box[i], iv_point(x[i]));
            if (!opt_is_bounded(box[i]) || box[i].lo < p->lower[i].hi || box[i].hi > p->upper[i].lo) return 0;
        }
        opt_enclose(e, box);
        opt_differentiate(e);
        for (size_t k = 0; k < count; k++) {
            opt_gradient(e, rows[k]);
            for (size_t c = 0; c < count; c++)
                if (e->rough[rows[k] * n + columns[c]]) return 0;
        }
        int inside = 1;
        for (size_t r = 0; r < count; r++) {
            if (opt_must_hurry(p->hurry)) return 0;
            image[r] = newton[r];
            for (size_t c = 0; c < count; c++) {
                ival entry = iv_point(r == c);
                for (size_t k = 0; k < count; k++)
                    entry = iv_sub(entry, iv_scale(e->gradient[rows[k] * n + columns[c]], inverse[r * count + k]));
                image[r] = iv_add(image[r], iv_mul(entry, move[c]));
            }
            ival reached = iv_add(iv_point(x[columns[r]]), image[r]);
            inside &= !iv_is_empty(reached) && reached.lo > box[columns[r]].lo && reached.hi < box[columns[r]].hi;
        }
        if (!inside) continue;
        for (size_t k = 0; k < count; k++) solved[rows[k]] = 1;
        return 1;
    }
    return 0;
}

static int is_feasible(opt_worker *w, const ival *box, const double *solved)
{
    opt_enclose(&w->e, box);
    for (int j = 1; j < w->p->outputs; j++)
        if (!solved[j] && !opt_holds(w->p->relation[j], opt_output(&w->e, j))) return 0;
    return opt_is_defined(&w->e);
}

/* An upper bound on the objective at a feasible point next to x, or NaN. */
static double proven_value(opt_worker *w, const double *x)
{
    double *solved = memset(w->local.weight, 0, (size_t)w->p->outputs * sizeof *solved);
    ival *box = w->table;
    enclose_point(w->p, x, box);
    int proven = is_feasible(w, box, solved) ||
                 (w->p->equalities && enclose_solution(w, x, box, solved) && is_feasible(w, box, solved));
    return proven ? opt_output(&w->e, 0).hi : NAN;
}

/* Gauss-Newton steps to the nearest point that satisfies the equalities, and the inequalities with a relative margin
 * to spare. With `inward` it keeps that margin from the bounds too. Returns whether it seems to have arrived. */
static int restore(opt_worker *w, double *x, double margin, int inward)
{
    const opt_problem *p = w->p;
    opt_quadratic *q = &w->qp;
    size_t n = (size_t)p->n;
    double *unit = w->local.unit, *held = memset(w->local.weight, 0, (size_t)p->outputs * sizeof *held);
    double previous = INFINITY;
    for (size_t i = 0; i < n; i++) unit[i] = fabs(x[i]) + 1e-3 * lesser(iv_width(p->domain[i]), 1e3) + 1e-100;
    for (int round = 0; round < 10; round++) {
        opt_point_jacobian(w, x);
        memset(q->matrix, 0, n * n * sizeof *q->matrix), memset(q->gradient, 0, n * sizeof *q->gradient);
        double worst = 0;
        for (int j = 1; j < p->outputs; j++) {
            double *row = w->local.jacobian + j * n, size = 1e-150;
            ival g = opt_output(&w->e, j);
            if (!opt_is_bounded(g) || opt_must_hurry(p->hurry)) return 0;
            for (size_t i = 0; i < n; i++) size += fabs(row[i] *= unit[i]);
            int equal = p->relation[j] == OPT_EQUAL;
            double spare = equal ? 0 : margin + iv_width(g) / size, miss = iv_mid(g) / size + spare;
            if (p->relation[j] == OPT_DEFINED || !(equal || held[j] || miss > 0)) continue;
            held[j] = 1;
            worst = greater(equal ? iv_mig(g) / size - 1e-15 : miss - 0.5 * spare, worst);
            for (size_t r = 0; r < n; r++) {
                q->gradient[r] += row[r] / size * miss;
                for (size_t c = 0; c < n && row[r] != 0; c++) q->matrix[r * n + c] += row[r] / size * (row[c] / size);
            }
        }
        if (worst <= 0 && (round || !inward)) return 1;
        if (round > 2 && worst > 0.5 * previous) return worst < 1e-9;
        previous = worst;
        for (size_t i = 0; i < n; i++) {
            double gap = inward ? lesser(margin, 0.25 * iv_width(p->domain[i]) / unit[i]) : 0;
            q->lower[i] = (p->lower[i].hi - x[i]) / unit[i] + gap;
            q->upper[i] = greater((p->upper[i].lo - x[i]) / unit[i] - gap, q->lower[i]);
            if (!inward && (q->lower[i] == 0 || q->upper[i] == 0) && worst < 1e-6) q->lower[i] = q->upper[i] = 0;
            q->matrix[i * n + i] += 1e-11;
        }
        if (!opt_quadratic_solve(q)) return 0;
        for (size_t i = 0; i < n; i++) x[i] += q->step[i] * unit[i];
        opt_into_domain(p, x);
    }
    return previous < 1e-9;
}

static int accept(opt_worker *w, const double *x, const double *multiplier, double value)
{
    if (!(value < w->best.value)) return 0;
    w->best.value = value;
    memcpy(w->best.x, x, (size_t)w->p->n * sizeof *x);
    memcpy(w->best.multiplier, multiplier, (size_t)w->p->outputs * sizeof *x);
    return 1;
}

/* Degenerate constraints, which no Newton method can prove, often hold exactly at a point with few binary digits. */
static void snap(const opt_problem *p, double *x)
{
    for (int i = 0; i < p->n; i++) {
        double rounded = floor(x[i] * 0x1p10 + 0.5) * 0x1p-10;
        if (fabs(rounded - x[i]) < 1e-4) x[i] = rounded;
    }
    opt_into_domain(p, x);
}

int opt_offer(opt_worker *w, const double *start, const double *multiplier)
{
    const opt_problem *p = w->p;
    double *x = memcpy(w->local.trial, start, (size_t)p->n * sizeof *x);
    opt_into_domain(p, x);
    double value = p->equalities ? NAN : proven_value(w, x);
    if (p->outputs == 1 || !isnan(value)) return accept(w, x, multiplier, value);
    static const double margins[] = {1e-15, 1e-13, 1e-11, 1e-9};
    int near_feasible = 0;
    for (int attempt = 0; attempt < 4 && isnan(value); attempt++) {
        if (!restore(w, x, margins[attempt], attempt > 0)) break;
        near_feasible = 1;
        if (opt_evaluate(w, x) >= w->best.value) return 0;
        value = proven_value(w, x);
    }
    if (isnan(value)) {
        if (near_feasible) w->best.unproven = lesser(opt_evaluate(w, x), w->best.unproven);
        snap(p, x);
        value = proven_value(w, x);
    }
    return accept(w, x, multiplier, value);
}
