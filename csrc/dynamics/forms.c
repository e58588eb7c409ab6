#include "dynamics/forms.h"

#include <string.h>

static inline pair pair_abs(pair x) { return (pair){fabs(x[0]), fabs(x[1])}; }

int forms_load_region(affine *f, const region *set)
{
    int n = f->variables, count = set->generators;
    f->spoke_length = count < 0 || count > REGION_GENERATORS(n) ? -1 : (count + 1) & ~1;
    for (int k = 0; k < n; k++) {
        ival range = set->box[k];
        if (f->spoke_length >= 0) {
            double *spoke = f->spokes + k * f->spoke_length, extent = 0;
            for (int j = 0; j < count; j++) extent += fabs(spoke[j] = set->generator[j * n + k]);
            if (count & 1) spoke[count] = 0;
            f->reach[k] = extent;
            range.lo = greater(sub_down(set->centre[k], extent), range.lo);
            range.hi = lesser(add_up(set->centre[k], extent), range.hi);
        }
        if (k == f->integer) range = iv_make(ceil(range.lo), floor(range.hi));
        if (iv_is_empty(range)) return 0;
        f->range[k] = range;
    }
    f->work += (uint64_t)(n * (f->spoke_length + 5));
    return 1;
}

void forms_start_round(affine *f)
{
    memcpy(f->flags, f->first_flags, (size_t)f->graph.size);
    f->pool_top = f->pool;
    f->symbols = f->evaluated = f->needs_contraction = 0;
    for (int k = 0; k < f->variables; k++) {
        double origin = f->map.origin[k] = iv_mid(f->range[k]);
        f->radius[k] = iv_rad(f->range[k]);
        if (f->spoke_length >= 0) f->shift[k] = f->query->set->centre[k] - origin;
        double mass = fabs(origin) + greater(f->radius[k], LEAST_RADIUS);
        f->forms[k].centre = origin;
        f->forms[k].mass = mass <= MASS_LIMIT ? mass : INFINITY;
    }
}

form form_of_range(affine *f, ival range, double scale)
{
    if (!(range.lo <= range.hi && iv_mag(range) <= 0.25 * MASS_LIMIT)) return (form){.mass = INFINITY};
    double middle = iv_mid(range), radius = iv_rad(range);
    if (radius <= NEGLIGIBLE * greater(scale, fabs(middle)))
        return (form){.centre = middle, .error = radius, .mass = fabs(middle) + radius};
    return form_combine(f, 0, NULL, NULL, range, 1);
}

/* Whether the zonotope can tell more about a form than the box, which lies within its hull. */
static inline int is_oblique(const affine *f, uint64_t support) { return f->spoke_length >= 0 && (support & (support - 1)); }

/* Writes sum_k weight[k] spoke[k], and returns where the zonotope's centre falls, with the rounding of both as its width.
 * Each is a sum of n products, so it errs by less than (n + 4) 2^-52 times the sum of their sizes. */
static inline ival project(affine *f, const double *weight, double *projection)
{
    int length = f->spoke_length, used = 0;
    double centre = 0, size = 0;
    for (int k = 0; k < f->variables; k++) {
        double w = weight[k];
        if (w == 0) continue;
        centre += w * f->shift[k];
        size += fabs(w) * (fabs(f->shift[k]) + f->reach[k]);
        const double *spoke = f->spokes + k * length;
        if (used++)
            for (int j = 0; j < length; j += 2) *(pair *)(projection + j) += w * *(const pair *)(spoke + j);
        else
            for (int j = 0; j < length; j += 2) *(pair *)(projection + j) = w * *(const pair *)(spoke + j);
    }
    if (!used) memset(projection, 0, (size_t)length * sizeof *projection);
    f->work += (uint64_t)(used * (4 + length / 2));
    double rounding = size * ((f->variables + 4) * 0x1p-52) + UNDERFLOW;
    return iv_make(sub_down(centre, rounding), add_up(centre, rounding));
}

ival form_bound(affine *f, const form *x)
{
    if (!is_linear(x)) return iv_entire();
    pair on_box = {0, 0}, on_symbols = {x->error, 0};
    int k = 0;
    for (; k < f->first_symbol && k < x->length; k += 2)
        on_box += pair_abs(*(const pair *)(x->weight + k)) * *(const pair *)(f->radius + k);
    for (; k < x->length; k += 2) on_symbols += pair_abs(*(const pair *)(x->weight + k));
    double above = on_box[0] + on_box[1], below = above, noise = on_symbols[0] + on_symbols[1];
    if (is_oblique(f, x->support)) {
        ival centre = project(f, x->weight, f->projection);
        pair extent = {0, 0};
        for (int j = 0; j < f->spoke_length; j += 2) extent += pair_abs(*(const pair *)(f->projection + j));
        /* An overflow gives infinity or NaN, and leaves the box's bound. */
        above = lesser(centre.hi + extent[0] + extent[1], above);
        below = lesser(-centre.lo + extent[0] + extent[1], below);
    }
    f->work += (uint64_t)(10 + x->length / 2);
    return iv_make(sub_down(x->centre, below + noise), add_up(x->centre, above + noise));
}

/* With u, v = p (x - x0) +- q (y - y0) the product is (u^2 - v^2) / (4 p q). When x and y move together v stays small,
 * and the product keeps to one side of zero, which halves the error. */
ival form_cross_term(affine *f, const form *x, double x0, double x_radius, const form *y, double y0, double y_radius)
{
    double plain = x_radius * y_radius;
    int related = f->spoke_length >= 0 ? x->support && y->support : (x->support & y->support) != 0;
    if (!related || !(plain > NEGLIGIBLE * x->mass * y->mass)) return iv_make(-plain, plain);

    double p = 1 / x_radius, q = 1 / y_radius, *top = f->pool_top, size[2];
    ival x_part = iv_scale(iv_point(x0), -p);
    for (int i = 0; i < 2; i++) {
        double factor[2] = {p, i ? -q : q};
        ival rest = iv_sub(x_part, iv_scale(iv_point(y0), factor[1]));
        form sum = form_combine(f, 2, factor, (const form *[]){x, y}, rest, 0);
        size[i] = iv_mag(form_bound(f, &sum));
        f->pool_top = top;
    }
    /* p and q are rounded up, so 1 / (p q) <= plain. */
    return iv_make(-(lesser(0.25 * size[1] * size[1], 1) * plain), lesser(0.25 * size[0] * size[0], 1) * plain);
}
