/* Lower bounds from the linear enclosures. The linear programme only suggests multipliers: the bound is that of their
 * combination of the enclosures, taken in interval arithmetic (Neumaier and Shcherbina 2004). */
#include <string.h>

#include "optimize/worker.h"

/* A sum of linear enclosures, with interval slopes. */
typedef struct { ival *slope, offset; } total;

static total start_total(int n, ival *room) { return (total){memset(room, 0, (size_t)n * sizeof *room), {0, 0}}; }

static void add_node(const opt_evaluator *e, total *sum, ival weight, int node)
{
    const double *slope = opt_slope(e, node);
    for (int i = 0; i < e->p->n; i++)
        if (slope[i] != 0) sum->slope[i] = iv_add(sum->slope[i], iv_scale(weight, slope[i]));
    sum->offset = iv_add(sum->offset, iv_mul(weight, e->offset[node]));
}

static double least_value(int n, total sum)
{
    double reach = 0;
    for (int i = 0; i < n; i++) reach += iv_mag(sum.slope[i]);
    return iv_is_empty(sum.offset) || !(reach < INFINITY) ? -INFINITY : sub_down(sum.offset.lo, reach);
}

/* The value nearest to zero that the linear enclosure of square k's operand allows at a point. */
static double nearest_residual(const opt_worker *w, int k, const double *at)
{
    int node = w->p->graph.nodes[w->p->term[k].node].a;
    const double *slope = opt_slope(&w->e, node);
    double moved = 0;
    for (int i = 0; i < w->p->n; i++) moved += slope[i] * at[i];
    return opt_clamp(0, w->e.offset[node].lo + moved, w->e.offset[node].hi + moved);
}

static double relaxed_squares(opt_worker *w, total others, const double *at)
{
    double value = 0;
    for (int i = 0; i < w->p->n; i++) value += others.slope[i].hi * at[i];
    for (int k = 0; k < w->p->squares; k++) {
        w->residual[k] = nearest_residual(w, k, at);
        value += w->p->term[k].weight.hi * w->residual[k] * w->residual[k];
    }
    return value;
}

/* One Gauss-Newton model of the relaxed sum of squares. A square whose residual can be zero only steadies the step. */
static void model_squares(opt_worker *w, total others, const double *at)
{
    const opt_problem *p = w->p;
    opt_quadratic *q = &w->qp;
    size_t n = (size_t)p->n;
    memset(q->matrix, 0, n * n * sizeof *q->matrix);
    for (size_t i = 0; i < n; i++)
        q->gradient[i] = others.slope[i].hi, q->lower[i] = -1 - at[i], q->upper[i] = 1 - at[i];
    for (int k = 0; k < p->squares && !opt_must_hurry(p->hurry); k++) {
        int node = p->graph.nodes[p->term[k].node].a;
        const double *slope = opt_slope(&w->e, node);
        double weight = 2 * p->term[k].weight.hi * (w->residual[k] == 0 ? 1e-3 : 1);
        for (size_t s = p->support.start[node]; s < p->support.start[node + 1]; s++) {
            size_t i = (size_t)p->support.item[s];
            q->gradient[i] += weight * w->residual[k] * slope[i];
            for (size_t j = 0; j < n; j++) q->matrix[i * n + j] += weight * slope[i] * slope[j];
        }
    }
    for (size_t i = 0; i < n; i++)
        q->matrix[i * n + i] += 1e-12 * q->matrix[i * n + i] + 1e-9 * fabs(q->gradient[i]) + 1e-200;
}

/* r^2 >= 2 s r - s^2 for any s. With s from the minimum of the relaxed sum of squares, the linear bound is that
 * minimum, which keeps the curvature across a narrow valley. */
static total tangent_squares(opt_worker *w, ival *room, double *at)
{
    const opt_problem *p = w->p;
    total sum = start_total(p->n, room);
    for (int k = p->squares; k < p->terms; k++) add_node(&w->e, &sum, p->term[k].weight, p->term[k].node);
    double *trial = w->local.trial;
    memset(at, 0, (size_t)p->n * sizeof *at);
    double value = relaxed_squares(w, sum, at);
    for (int round = 0; round < 5 && value < INFINITY; round++) {
        model_squares(w, sum, at);
        if (!opt_quadratic_solve(&w->qp)) break;
        double next = INFINITY;
        for (double length = 1; length > 0.01 && !(next <= value); length *= 0.3) {
            for (int i = 0; i < p->n; i++) trial[i] = at[i] + length * w->qp.step[i];
            next = relaxed_squares(w, sum, trial);
        }
        memcpy(at, trial, (size_t)p->n * sizeof *at);
        int settled = !(next < value - 1e-3 * fabs(value));
        /* Stop too once the relaxation is seen to be far from discarding the box. */
        if (settled || (p->terms == p->squares && next < 0.25 * w->best.value)) break;
        value = next;
    }
    for (int k = 0; k < p->squares; k++) {
        ival s = iv_point(fabs(w->residual[k]) < 1e150 ? w->residual[k] : 0), weight = p->term[k].weight;
        add_node(&w->e, &sum, iv_mul(weight, iv_add(s, s)), p->graph.nodes[p->term[k].node].a);
        sum.offset = iv_sub(sum.offset, iv_mul(weight, iv_sqr(s)));
    }
    return sum;
}

/* Every candidate has sum <= limit. Each variable gets the room that the others, at their best, leave it. */
static int narrow_by(const opt_evaluator *e, total sum, double limit, ival *box)
{
    double room = sub_up(limit, least_value(e->p->n, sum));
    if (room < 0) return 0;
    for (int i = 0; i < e->p->n && room < INFINITY; i++) {
        ival slope = sum.slope[i];
        if (iv_mig(slope) * 2 <= room) continue;
        double allowed = sub_up(room, iv_mag(slope)); /* bounds slope * e[i] */
        double reach = div_up(allowed, allowed > 0 ? iv_mig(slope) : iv_mag(slope)) * e->radius[i];
        if (slope.lo > 0)
            box[i].hi = lesser(box[i].hi, add_up(e->centre[i], reach));
        else
            box[i].lo = greater(box[i].lo, sub_down(e->centre[i], reach));
        if (iv_is_empty(box[i])) return 0;
    }
    return 1;
}

/* Solves for the multipliers, by output, that bound a sum best. The objective, less the cut, is a constraint too if
 * `first` is 0. Returns 0 if they seem to prove the box infeasible. */
static int find_multipliers(opt_worker *w, total sum, int first, double *multiplier)
{
    const opt_problem *p = w->p;
    opt_program *lp = &w->lp;
    lp->rows = 0;
    for (int i = 0; i < p->n; i++) lp->cost[i] = sum.slope[i].hi;
    for (int j = first; j < p->outputs; j++) {
        int node = p->graph.output[j], equal = p->relation[j] == OPT_EQUAL;
        ival offset = w->e.offset[node];
        double most = j ? -offset.lo : opt_cut(w) - offset.lo;
        multiplier[j] = 0;
        if (p->relation[j] == OPT_DEFINED || w->e.norm[node] == 0 || !opt_is_on(w, OPT_FEASIBILITY)) continue;
        if (!equal && w->e.norm[node] <= most) continue;
        memcpy(lp->matrix + (size_t)lp->rows * p->n, opt_slope(&w->e, node), (size_t)p->n * sizeof *lp->matrix);
        lp->lower[lp->rows] = equal ? -offset.hi : -INFINITY, lp->upper[lp->rows] = most;
        w->index[lp->rows++] = j;
    }
    int feasible = opt_program_solve(lp);
    for (int r = 0; r < lp->rows; r++) {
        double y = lp->multiplier[r];
        /* y g <= 0 at feasible points needs y >= 0 unless g = 0. */
        if (fabs(y) < INFINITY && (y > 0 || p->relation[w->index[r]] == OPT_EQUAL)) multiplier[w->index[r]] = y;
    }
    return feasible;
}

/* Adds terms that are never positive at a candidate. */
static void add_constraints(opt_worker *w, total *sum, int first, const double *multiplier)
{
    for (int j = first; j < w->p->outputs; j++) {
        if (multiplier[j] == 0) continue;
        add_node(&w->e, sum, iv_point(multiplier[j]), w->p->graph.output[j]);
        if (j == 0) sum->offset = iv_sub(sum->offset, iv_scale(iv_point(opt_cut(w)), multiplier[0]));
    }
}

opt_test opt_narrow_to_hull(opt_worker *w, opt_box *box)
{
    const opt_problem *p = w->p;
    double *multiplier = w->local.weight;
    int *reached = memset(w->pivot, 0, (size_t)p->n * sizeof *reached); /* a bit for each bound known to be feasible */
    for (int k = 0; k < 2 * p->n && !opt_must_hurry(p->hurry); k++) {
        int i = k / 2, side = k % 2;
        if (reached[i] >> side & 1 || !p->curved[i] || w->e.radius[i] == 0) continue;
        total sum = start_total(p->n, w->row);
        sum.slope[i] = iv_point(side ? -1 : 1);
        int feasible = find_multipliers(w, sum, 0, multiplier);
        sum.slope[i] = iv_point(0);
        add_constraints(w, &sum, 0, multiplier);
        if (!narrow_by(&w->e, sum, 0, box->x)) return OPT_RELAXATION;
        if (!feasible) break;
        for (int other = i; other < p->n; other++)
            reached[other] |= (w->lp.x[other] < -0.9) | (w->lp.x[other] > 0.9) << 1;
    }
    return OPT_KEPT;
}

int opt_narrow_by_constraints(opt_worker *w, opt_box *box)
{
    const opt_problem *p = w->p;
    for (int j = 1; j < p->outputs; j++) {
        int sides = p->relation[j] == OPT_EQUAL ? 2 : p->relation[j] != OPT_DEFINED;
        for (int side = 0; side < sides; side++) {
            total one = start_total(p->n, w->row);
            add_node(&w->e, &one, iv_point(side ? -1 : 1), p->graph.output[j]);
            if (!narrow_by(&w->e, one, 0, box->x)) return 0;
        }
    }
    total sum = start_total(p->n, w->row);
    if (p->outputs < 3 || find_multipliers(w, sum, 1, w->weight)) return 1;
    add_constraints(w, &sum, 1, w->weight);
    return narrow_by(&w->e, sum, 0, box->x);
}

opt_test opt_relax(opt_worker *w, opt_box *box, int with_squares)
{
    const opt_problem *p = w->p;
    const opt_evaluator *e = &w->e;
    total sum = start_total(p->n, w->row);
    add_node(e, &sum, iv_point(1), p->graph.output[0]);
    if (with_squares) {
        total tangent = tangent_squares(w, w->point, w->score);
        if (least_value(p->n, tangent) > least_value(p->n, sum)) sum = tangent;
        for (int i = 0; i < p->n; i++) w->probe[i] = e->centre[i] + e->radius[i] * w->score[i];
    }
    if (p->outputs > 1) {
        int feasible = find_multipliers(w, sum, 1, w->weight);
        if (!feasible) sum = start_total(p->n, w->row);
        add_constraints(w, &sum, 1, w->weight);
        if (!feasible) {
            memset(w->weight + 1, 0, (size_t)(p->outputs - 1) * sizeof *w->weight);
            return narrow_by(e, sum, 0, box->x) ? OPT_KEPT : OPT_RELAXATION;
        }
        for (int i = 0; i < p->n; i++) w->probe[i] = e->centre[i] + e->radius[i] * w->lp.x[i];
    }
    box->lower = greater(least_value(p->n, sum), box->lower);
    return narrow_by(e, sum, opt_cut(w), box->x) ? OPT_KEPT : OPT_RELAXATION;
}
