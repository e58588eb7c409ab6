/* Everything that is done to one box. */
#include <stdlib.h>
#include <string.h>

#include "optimize/worker.h"

void opt_incumbent_init(opt_incumbent *best, const opt_problem *p, opt_arena *arena)
{
    best->value = best->unproven = INFINITY;
    OPT_NEW(arena, best->x, p->n), OPT_NEW(arena, best->multiplier, p->outputs);
}

void opt_incumbent_copy(opt_incumbent *to, const opt_incumbent *from, const opt_problem *p)
{
    to->value = from->value, to->unproven = from->unproven;
    memcpy(to->x, from->x, (size_t)p->n * sizeof *to->x);
    memcpy(to->multiplier, from->multiplier, (size_t)p->outputs * sizeof *to->multiplier);
}

opt_worker *opt_worker_new(const opt_problem *p)
{
    opt_worker *w = calloc(1, sizeof *w);
    if (!w) return NULL;
    opt_arena *arena = &w->arena;
    size_t n = (size_t)p->n, rows = (size_t)p->outputs;
    w->p = p;
    opt_evaluator_init(&w->e, p, arena), opt_incumbent_init(&w->best, p, arena);
    opt_quadratic_init(&w->qp, p, arena), opt_program_init(&w->lp, p, arena);
    OPT_NEW(arena, w->value, p->size), OPT_NEW(arena, w->probe, n), OPT_NEW(arena, w->weight, rows);
    OPT_NEW(arena, w->score, n), OPT_NEW(arena, w->square, n * n), OPT_NEW(arena, w->table, n * n);
    OPT_NEW(arena, w->scored, n), OPT_NEW(arena, w->entering, n);
    OPT_NEW(arena, w->before, n), OPT_NEW(arena, w->row, n), OPT_NEW(arena, w->point, n);
    OPT_NEW(arena, w->residual, p->squares), OPT_NEW(arena, w->index, n + rows), OPT_NEW(arena, w->pivot, n + rows);
    OPT_NEW(arena, w->unhindered, n), OPT_NEW(arena, w->active, rows), OPT_NEW(arena, w->share, n);
    OPT_NEW(arena, w->local.x, n), OPT_NEW(arena, w->local.trial, n), OPT_NEW(arena, w->local.unit, n);
    OPT_NEW(arena, w->local.multiplier, rows), OPT_NEW(arena, w->local.scale, rows),
        OPT_NEW(arena, w->local.weight, rows);
    OPT_NEW(arena, w->local.jacobian, rows * n), OPT_NEW(arena, w->local.box, n), OPT_NEW(arena, w->local.image, n);
    if (!arena->failed) return w;
    opt_worker_free(w);
    return NULL;
}

void opt_worker_free(opt_worker *w)
{
    if (w) opt_release(&w->arena);
    free(w);
}

double opt_split_point(ival x)
{
    /* A little off the middle, where minimisers often are: one on a face would have to be found in both halves. */
    double at = 0.53125 * x.lo + 0.46875 * x.hi;
    if (x.lo == -INFINITY && x.hi == INFINITY) return -0.0625;
    if (x.hi == INFINITY) at = x.lo < 1 ? 1.25 : lesser(x.lo * (3 + x.lo / 16), DBL_MAX);
    if (x.lo == -INFINITY) at = x.hi > -1 ? -1.25 : greater(x.hi * (3 - x.hi / 16), -DBL_MAX);
    if (!(x.lo < at && at < x.hi)) at = nextafter(x.lo, INFINITY);
    return at < x.hi ? at : NAN;
}

/* Applies the cut and the constraints to the outputs' ranges. */
static opt_test check_outputs(opt_worker *w, opt_box *box)
{
    ival *objective = &w->e.range[w->p->graph.output[0]];
    if (iv_is_empty(*objective)) return OPT_FEASIBILITY;
    if (opt_is_on(w, OPT_FEASIBILITY) && !opt_impose(&w->e)) return OPT_FEASIBILITY;
    box->lower = greater(objective->lo, box->lower);
    if (box->lower > opt_cut(w)) return OPT_MIDPOINT;
    objective->hi = lesser(objective->hi, opt_cut(w));
    return OPT_KEPT;
}

static opt_test propagate(opt_worker *w, opt_box *box)
{
    opt_test test = check_outputs(w, box);
    if (test != OPT_KEPT) return test;
    if (opt_project(&w->e)) {
        memcpy(box->x, w->e.range, (size_t)w->p->n * sizeof *box->x);
        return OPT_KEPT;
    }
    int constrained = w->p->outputs > 1 && opt_is_on(w, OPT_FEASIBILITY);
    return constrained || opt_cut(w) == INFINITY ? OPT_FEASIBILITY : OPT_MIDPOINT;
}

/* If the objective falls along a variable, and that move keeps every constraint satisfied, a minimiser can only be on
 * the bound that stops the move. This is the monotonicity test, and a case of the Fritz John conditions. */
static opt_test monotonicity_test(opt_worker *w, opt_box *box)
{
    const opt_problem *p = w->p;
    opt_evaluator *e = &w->e;
    size_t n = (size_t)p->n;
    opt_differentiate(e);
    for (int j = 0; j < p->outputs; j++) {
        ival g = opt_output(e, j);
        w->active[j] = !j || p->relation[j] == OPT_EQUAL || !(g.hi < 0);
        opt_gradient(e, j);
    }
    for (size_t i = 0; i < n; i++) {
        int down = e->gradient[i].lo > 0, up = e->gradient[i].hi < 0, unhindered = !e->rough[i];
        for (int j = 1; j < p->outputs; j++) {
            ival slope = e->gradient[j * n + i];
            if (!e->rough[j * n + i] && (!w->active[j] || !opt_depends(p, j, (int)i))) continue;
            int equal = p->relation[j] == OPT_EQUAL;
            unhindered = 0, down &= !equal && slope.lo > 0, up &= !equal && slope.hi < 0;
        }
        w->unhindered[i] = (char)unhindered;
        ival *x = &box->x[i];
        /* Towards an infinite bound the objective falls for ever, and the box must stay to show it. */
        if (!opt_is_on(w, OPT_MONOTONICITY) || !(down ? x->lo > -INFINITY : up && x->hi < INFINITY)) continue;
        *x = iv_meet(*x, down ? p->lower[i] : p->upper[i]);
        if (iv_is_empty(*x)) return OPT_MONOTONICITY;
    }
    return OPT_KEPT;
}

static double relative_width(const opt_problem *p, const ival *x, int i)
{
    double whole = opt_is_bounded(p->domain[i]) ? iv_width(p->domain[i]) : 1 + iv_mig(x[i]);
    return whole > 0 ? lesser(iv_width(x[i]) / whole, 4) : 0;
}

/* How much of output j's change over the box comes from each variable and is not linear. Returns the sum, and in
 * `whole` the same with the linear part. Where the derivatives are unbounded it goes by the widths, and both are
 * infinite. */
static double smear_of(opt_worker *w, int j, const ival *x, double *smear, double *whole)
{
    const opt_problem *p = w->p;
    const ival *gradient = w->e.gradient + (size_t)j * p->n;
    int relaxed = opt_is_on(w, OPT_RELAXATION);
    double sum = 0, shares = 0;
    *whole = 0;
    for (int i = 0; i < p->n; i++) {
        double width = iv_width(x[i]), spread = iv_width(gradient[i]), size = iv_mag(gradient[i]);
        double linear = !relaxed ? 1 : spread > 1e-12 * size ? 0.05 : 1e-9;
        smear[i] = 0;
        if (size == 0 || width == 0) continue;
        smear[i] = (spread + linear * size) * width;
        sum += (spread + (relaxed ? 1e-9 : 1) * size) * width, *whole += (spread + size) * width;
    }
    for (int i = 0; i < p->n; i++) {
        if (!(*whole < 1e300) && smear[i] > 0) smear[i] = relative_width(p, x, i) * (smear[i] < 1e290 ? 0.25 : 1);
        shares += smear[i];
    }
    for (int i = 0; i < p->n && shares > 0; i++) smear[i] /= shares;
    return *whole < 1e300 ? sum : (*whole = INFINITY);
}

/* A smear rule (Kearfott and Novoa 1990) on the spread of the derivatives, since the relaxation handles their mean.
 * An output counts by what its spread costs the lower bound, and by how far from linear it is. */
static void share_blame(opt_worker *w, const ival *x)
{
    const opt_problem *p = w->p;
    double *smear = w->score, *priced = w->local.trial, price = 0, unpriced = 0;
    for (int i = 0; i < p->n; i++) w->share[i] = priced[i] = 0;
    for (int j = 0; j < p->outputs; j++) {
        if (!w->active[j]) continue;
        double whole, spread = smear_of(w, j, x, smear, &whole);
        if (!(spread > 0)) continue;
        double vote = spread < INFINITY ? spread / whole : 1, cost = fabs(w->weight[j]) * lesser(spread, 1e200);
        price += cost, unpriced += vote;
        for (int i = 0; i < p->n; i++) w->share[i] += vote * smear[i], priced[i] += cost * smear[i];
    }
    for (int i = 0; i < p->n && unpriced > 0; i++)
        w->share[i] = 0.5 * w->share[i] / unpriced + (price > 0 && price < INFINITY ? priced[i] / price : 0);
}

static int choose_split(const opt_worker *w, const ival *x, const ival *scored)
{
    int best = -1;
    double most = 0;
    for (int i = 0; i < w->p->n; i++) {
        double kept = iv_width(x[i]) / iv_width(scored[i]), score = w->share[i] * (kept < 1 ? kept : 1);
        score *= relative_width(w->p, x, i); /* or a variable of small effect could be starved */
        if (score > most && !isnan(opt_split_point(x[i]))) most = score, best = i;
    }
    return best;
}

/* The least fraction that is left of a variable's width. */
static double shrinkage(int n, const ival *x, const ival *before)
{
    double least = 1;
    for (int i = 0; i < n; i++)
        if (iv_width(before[i]) > 1e-12 * iv_mig(before[i]))
            least = lesser(iv_width(x[i]) / iv_width(before[i]), least);
    return least;
}

static uint32_t next_random(opt_worker *w)
{
    w->random = w->random * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(w->random >> 33);
}

static int is_due(opt_worker *w, opt_step step) { return next_random(w) % (uint32_t)w->settings.period[step] == 0; }

static int holds_incumbent(const opt_worker *w, const ival *x)
{
    for (int i = 0; i < w->p->n; i++)
        if (!iv_contains(x[i], w->best.x[i])) return 0;
    return w->best.value < INFINITY;
}

static int is_settled(const opt_worker *w, const opt_box *box)
{
    return w->best.value < INFINITY && box->lower >= opt_goal(&w->settings, w->best.value);
}

/* Tries the probe as an incumbent. */
static void try_probe(opt_worker *w, opt_box *box, int explore)
{
    const opt_problem *p = w->p;
    for (int i = 0; i < p->n; i++) {
        double at = opt_is_bounded(box->x[i]) ? w->probe[i] : opt_split_point(box->x[i]);
        w->probe[i] = opt_clamp(at, box->x[i].lo, box->x[i].hi);
    }
    opt_into_domain(p, w->probe);
    double value = opt_evaluate(w, w->probe), goal = opt_goal(&w->settings, w->best.value);
    if (isnan(value)) { /* the relaxation's minimiser may be on the rim of a domain */
        for (int i = 0; i < p->n; i++) w->probe[i] = iv_mid(box->x[i]);
        value = opt_evaluate(w, w->probe);
    }
    box->estimate = isnan(value) ? INFINITY : value;
    int feasible = 1;
    for (int j = 1; j < p->outputs; j++) feasible &= opt_holds(p->relation[j], iv_point(w->value[p->graph.output[j]]));
    int promising = feasible ? value < w->best.value : !(value >= goal) && (explore || next_random(w) % 16 == 0);
    int leapt = promising && opt_offer(w, w->probe, w->weight) && w->best.value < goal;
    if (leapt || explore) opt_local_search(w, leapt ? w->best.x : w->probe);
}

static opt_test narrow_linearly(opt_worker *w, opt_box *box)
{
    const opt_problem *p = w->p;
    opt_linearise(&w->e);
    if (check_outputs(w, box) != OPT_KEPT) return OPT_RELAXATION;
    int with_squares = p->squares > 1 && is_due(w, OPT_SQUARES_STEP);
    opt_test test = opt_relax(w, box, with_squares);
    w->counts.tried[OPT_SQUARES_STEP] += with_squares;
    w->counts.paid[OPT_SQUARES_STEP] += with_squares && (test != OPT_KEPT || is_settled(w, box));
    return test;
}

/* Runs a costly step, and records whether it paid. */
static opt_test run_step(opt_worker *w, opt_box *box, opt_step step, opt_test (*run)(opt_worker *, opt_box *))
{
    int was_settled = is_settled(w, box);
    memcpy(w->entering, box->x, (size_t)w->p->n * sizeof *box->x);
    opt_test test = run(w, box);
    w->counts.tried[step]++;
    w->counts.paid[step] +=
        test != OPT_KEPT || is_settled(w, box) > was_settled || shrinkage(w->p->n, box->x, w->entering) < 0.5;
    return test;
}

static opt_test narrow_once(opt_worker *w, opt_box *box, int pass, int explore)
{
    const opt_problem *p = w->p;
    opt_enclose(&w->e, box->x);
    double spread = iv_width(opt_output(&w->e, 0));
    opt_test test = propagate(w, box);
    if (test != OPT_KEPT) return test;
    w->weight[0] = 1;
    for (int j = 1; j < p->outputs; j++) w->weight[j] = 0;
    for (int i = 0; i < p->n; i++) w->probe[i] = iv_mid(box->x[i]);
    if (opt_is_on(w, OPT_RELAXATION) && is_due(w, OPT_LINEAR_STEP))
        if ((test = run_step(w, box, OPT_LINEAR_STEP, narrow_linearly)) != OPT_KEPT) return test;
    if (p->outputs > 1 && opt_is_on(w, OPT_RELAXATION) && opt_is_on(w, OPT_FEASIBILITY) && !is_settled(w, box) &&
        is_due(w, OPT_HULL_STEP) && (test = run_step(w, box, OPT_HULL_STEP, opt_narrow_to_hull)) != OPT_KEPT)
        return test;
    if ((test = monotonicity_test(w, box)) != OPT_KEPT) return test;
    share_blame(w, w->e.range);
    memcpy(w->scored, w->e.range, (size_t)p->n * sizeof *w->scored);
    /* Without the feasibility test, nothing more can be learnt from a box on which the objective is flat. */
    if (!opt_is_on(w, OPT_FEASIBILITY) && p->outputs > 1 && spread < opt_tolerance(&w->settings, box->lower))
        memset(w->share, 0, (size_t)p->n * sizeof *w->share);
    if (pass == 0 || (pass == 2 && !is_settled(w, box))) try_probe(w, box, explore && !pass);
    if (box->lower > opt_cut(w)) return OPT_MIDPOINT;
    int second_order = opt_is_on(w, OPT_CONVEXITY) || opt_is_on(w, OPT_NEWTON) || opt_is_on(w, OPT_RELAXATION);
    if (second_order && p->n <= 400 && (holds_incumbent(w, box->x) || is_due(w, OPT_CURVATURE_STEP)))
        return run_step(w, box, OPT_CURVATURE_STEP, opt_use_curvature);
    return OPT_KEPT;
}

opt_test opt_examine(opt_worker *w, opt_box *box, int explore)
{
    int n = w->p->n;
    w->counts.boxes++;
    for (int pass = 0; pass < 8; pass++) {
        double incumbent = w->best.value;
        memcpy(w->before, box->x, (size_t)n * sizeof *box->x);
        opt_test test = narrow_once(w, box, pass, explore);
        if (test != OPT_KEPT) {
            w->counts.removed[test]++;
            return test;
        }
        if (opt_must_hurry(w->p->hurry)) break;
        if (shrinkage(n, box->x, w->before) > 0.5 && !(w->best.value < opt_goal(&w->settings, incumbent))) break;
    }
    box->split = choose_split(w, box->x, w->scored);
    if (box->split < 0 && !is_settled(w, box)) { /* it will not be looked at again */
        for (int i = 0; i < n; i++) w->probe[i] = iv_mid(box->x[i]);
        opt_offer(w, w->probe, w->weight);
    }
    return OPT_KEPT;
}
