/* Local search: a damped Newton method within the bounds, on the augmented Lagrangian (Powell 1969; Hestenes 1969).
 * It only proposes points; certify.c decides. */
#include <string.h>

#include "optimize/worker.h"

double opt_evaluate(opt_worker *w, const double *x)
{
    memcpy(w->value, x, (size_t)w->p->n * sizeof *x);
    tape_values(&w->p->graph, w->value);
    return w->value[w->p->graph.output[0]];
}

void opt_into_domain(const opt_problem *p, double *x)
{
    for (int i = 0; i < p->n; i++)
        x[i] = opt_clamp(x[i], greater(p->lower[i].hi, -DBL_MAX), lesser(p->upper[i].lo, DBL_MAX));
}

static void differentiate_at(opt_worker *w, const double *x)
{
    for (int i = 0; i < w->p->n; i++) w->local.box[i] = iv_point(x[i]);
    opt_enclose(&w->e, w->local.box);
    opt_differentiate(&w->e);
}

int opt_point_jacobian(opt_worker *w, const double *x)
{
    size_t n = (size_t)w->p->n;
    int exists = 1;
    differentiate_at(w, x);
    for (int j = 1; j < w->p->outputs; j++) {
        opt_gradient(&w->e, j);
        for (size_t k = j * n; k < (j + 1) * n; k++) {
            int finite = opt_is_bounded(w->e.gradient[k]);
            w->local.jacobian[k] = finite ? iv_mid(w->e.gradient[k]) : 0;
            exists &= finite;
        }
    }
    return exists;
}

/* The multiplier that the penalty gives constraint j at the point last evaluated. */
static double updated_multiplier(const opt_worker *w, int j, double penalty)
{
    if (w->p->relation[j] == OPT_DEFINED) return 0;
    double y = w->local.multiplier[j] + penalty * w->local.scale[j] * w->value[w->p->graph.output[j]];
    return w->p->relation[j] == OPT_EQUAL || !(y < 0) ? y : 0;
}

static double merit(opt_worker *w, const double *x, double penalty)
{
    double value = opt_evaluate(w, x);
    for (int j = 1; j < w->p->outputs; j++) {
        double y = updated_multiplier(w, j, penalty), old = w->local.multiplier[j];
        value += (y - old) * (y + old) / (2 * penalty * w->local.scale[j]);
    }
    return value;
}

/* Fills the quadratic model at the point last evaluated, leaving the undamped diagonal in w->score. */
static int build_model(opt_worker *w, const double *x, double penalty)
{
    const opt_problem *p = w->p;
    opt_quadratic *q = &w->qp;
    size_t n = (size_t)p->n;
    double *weight = w->local.weight;
    weight[0] = 1;
    for (int j = 1; j < p->outputs; j++) weight[j] = updated_multiplier(w, j, penalty);
    differentiate_at(w, x);
    if (opt_lagrangian(&w->e, weight, w->local.image) == OPT_ROUGH || !opt_hessian(&w->e, NULL)) return 0;
    for (size_t k = 0; k < n * n; k++) q->matrix[k] = iv_mid(w->e.hessian[k]);
    for (int j = 1; j < p->outputs; j++) {
        if (weight[j] == 0 && p->relation[j] != OPT_EQUAL) continue;
        if (opt_must_hurry(p->hurry)) return 0;
        opt_gradient(&w->e, j);
        const ival *row = w->e.gradient + j * n;
        for (size_t r = 0; r < n; r++) {
            double factor = penalty * w->local.scale[j] * row[r].hi;
            for (size_t c = 0; c < n && factor != 0; c++) q->matrix[r * n + c] += factor * row[c].hi;
        }
    }
    for (size_t i = 0; i < n; i++) {
        q->gradient[i] = iv_mid(w->local.image[i]), w->score[i] = q->matrix[i * n + i];
        q->lower[i] = lesser(p->lower[i].hi - x[i], 0), q->upper[i] = greater(p->upper[i].lo - x[i], 0);
    }
    return 1;
}

/* Solves the model with the least damping that makes it convex. Returns the slope along the step. */
static double damped_step(opt_worker *w, double *damping)
{
    opt_quadratic *q = &w->qp;
    size_t n = (size_t)q->n;
    const double *unit = w->local.unit;
    double size = 1e-200;
    for (size_t i = 0; i < n; i++) size += (fabs(q->gradient[i]) + 1e-6 * fabs(w->score[i]) * unit[i]) * unit[i];
    for (int attempt = 0; attempt < 20 && !opt_must_hurry(q->hurry); attempt++) {
        for (size_t i = 0; i < n; i++)
            q->matrix[i * n + i] = w->score[i] + *damping * (size / (unit[i] * unit[i]) + 1e-3 * fabs(w->score[i]));
        if (opt_quadratic_solve(q)) {
            double slope = 0;
            for (size_t i = 0; i < n; i++) slope += q->gradient[i] * q->step[i];
            return slope;
        }
        *damping = greater(8 * *damping, 1e-3);
    }
    return NAN;
}

/* Minimises the merit function from x, until a step promises less than `accuracy` plus rounding. */
static void descend(opt_worker *w, double *x, double penalty, double accuracy, int *steps_left)
{
    const opt_problem *p = w->p;
    double *trial = w->local.trial, damping = 1e-6, value = merit(w, x, penalty);
    for (int cramped = 0; cramped < 4 && (*steps_left)-- > 0;) {
        if (!(fabs(value) < INFINITY) || !build_model(w, x, penalty)) return;
        double slope = damped_step(w, &damping), length = 1, next = NAN;
        if (!(slope < 0)) return;
        int last = -slope < accuracy + 1e-14 * fabs(value), halvings = 0;
        for (; halvings < 24; halvings++) {
            for (int i = 0; i < p->n; i++) {
                double step = length * w->qp.step[i]; /* a step to a bound lands on it exactly */
                int to_lower = step < 0 && step == w->qp.lower[i], to_upper = step > 0 && step == w->qp.upper[i];
                trial[i] = to_lower ? -INFINITY : to_upper ? INFINITY : x[i] + step;
            }
            opt_into_domain(p, trial);
            next = merit(w, trial, penalty);
            if (next <= value + (last ? 1e-14 * fabs(value) : 1e-4 * length * slope)) break;
            if (last) return;
            length *= opt_clamp(-slope * length / (2 * (next - value - slope * length)), 0.1, 0.5);
        }
        if (halvings == 24) return;
        memcpy(x, trial, (size_t)p->n * sizeof *x);
        if (last) return;
        value = next;
        cramped = length < 1e-3 && p->outputs == 1 ? cramped + 1 : 0; /* as at a kink */
        damping = halvings ? greater(damping * 4, 1e-4) : greater(damping * 0.1, 1e-10);
    }
}

static double reach(const opt_worker *w, const ival *gradient)
{
    double sum = 0;
    for (int i = 0; i < w->p->n; i++)
        if (opt_is_bounded(gradient[i])) sum += iv_mag(gradient[i]) * w->local.unit[i];
    return sum;
}

/* Scales each penalty so that crossing the domain costs about as much as the objective gains. Returns that gain. */
static double choose_scales(opt_worker *w, const double *x)
{
    const opt_problem *p = w->p;
    opt_point_jacobian(w, x);
    opt_gradient(&w->e, 0);
    double gain = reach(w, w->e.gradient);
    if (!(gain > 0)) gain = 1;
    for (int j = 1; j < p->outputs; j++) {
        double size = reach(w, w->e.gradient + (size_t)j * p->n) + lesser(iv_mag(opt_output(&w->e, j)), 1e100);
        w->local.scale[j] = gain / (size > 0 ? size * size : 1), w->local.multiplier[j] = 0;
    }
    return gain;
}

void opt_local_search(opt_worker *w, const double *start)
{
    const opt_problem *p = w->p;
    double *x = w->local.x, *multiplier = w->local.multiplier;
    memmove(x, start, (size_t)p->n * sizeof *x);
    opt_into_domain(p, x);
    for (int i = 0; i < p->n; i++)
        w->local.unit[i] = greater(lesser(iv_width(p->domain[i]), 10 * (1 + fabs(x[i]))), 1e-100);
    w->counts.local_searches++;
    int steps_left = (int)opt_clamp(2e6 / p->cost, 20, 100) * (p->outputs > 1 ? 2 : 1);
    double tolerance = lesser(opt_tolerance(&w->settings, w->best.value < INFINITY ? w->best.value : 0), 1e-6);
    if (p->outputs == 1) {
        descend(w, x, 1, 1e-6 * tolerance, &steps_left);
    } else {
        double gain = choose_scales(w, x), penalty = 300, previous = INFINITY;
        for (int round = 0; round < 20 && steps_left > 0 && penalty < 1e13; round++) {
            descend(w, x, penalty, greater(1e-3 * lesser(previous, 1e-3 * gain), 1e-7 * tolerance), &steps_left);
            double value = opt_evaluate(w, x), error = 0; /* what the multipliers' change is worth */
            if (!(fabs(value) < INFINITY)) return;
            for (int j = 1; j < p->outputs; j++) {
                double y = updated_multiplier(w, j, penalty), change = y - multiplier[j];
                error += change * change / (penalty * w->local.scale[j]), multiplier[j] = y;
            }
            if (!(error > 1e-7 * tolerance + 1e-16 * fabs(value))) break;
            if (error > 1e-3 * previous) penalty *= 10;
            previous = error;
        }
    }
    multiplier[0] = 1;
    opt_offer(w, x, multiplier);
}
