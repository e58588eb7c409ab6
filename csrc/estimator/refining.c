/* Branch and bound on the faces of the reported box: work goes to the piece that pushes one out furthest in vain. */
#include "population.h"
#include "splitting.h"

/* The looseness of a face that is accepted, as a share of the width. It grows with the number of pieces, as each costs time. */
#define TOLERANCE 0.008
#define PIECES_THAT_DOUBLE_TOLERANCE 24.0
/* A piece inside the hull counts too, a little: its errors become permanent when its window slides. */
#define INNER_WEIGHT_DISTURBED 0.3
#define INNER_WEIGHT 0.05

typedef struct { int index, face; double urgency; } choice;

static double face_of(const piece *p, int face) { return face % 2 == LOWER ? -p->bounds[face / 2].lo : p->bounds[face / 2].hi; }

static choice loosest_piece(workspace *w, const population *all, int may_split)
{
    const int faces = 2 * w->values;
    const size_t used = w->scratch_used;
    double *outer = borrow(w, faces), *inner = borrow(w, faces), *weight = borrow(w, w->values);
    for (int face = 0; face < faces; face++) outer[face] = inner[face] = -INFINITY;
    for (int k = 0; k < all->count; k++)
        for (int face = 0; face < faces; face++) {
            const double reach = face_of(all->item[k], face);
            outer[face] = greater(reach, outer[face]);
            inner[face] = greater(reach - excess_total(all->item[k]->gap[face]), inner[face]);
        }
    for (int i = 0; i < w->values; i++) {
        const ival hull = iv_make(-outer[2 * i], outer[2 * i + 1]);
        const double noise = i < w->n ? 100 * resolution(w, i, hull) : 1e-8 * iv_mag(hull) + 1e-200;
        weight[i] = i == w->mode || !(iv_width(hull) < INFINITY) || iv_is_empty(hull) ? 0 : 1 / (iv_width(hull) + noise);
    }
    const double inner_weight = w->disturbed ? INNER_WEIGHT_DISTURBED : INNER_WEIGHT;
    choice best = {-1, 0, 0};
    for (int k = 0; k < all->count; k++) {
        const piece *p = all->item[k];
        if (p->settled_until > p->last) continue;
        if (may_split && w->mode >= 0 && iv_width(p->bounds[w->mode]) > 0.5) best = (choice){k, 2 * w->mode, INFINITY};
        for (int face = 0; face < faces; face++) {
            const double urgency = weight[face / 2] * greater(face_of(p, face) - inner[face], inner_weight * excess_total(p->gap[face]));
            if (urgency > best.urgency) best = (choice){k, face, urgency};
        }
    }
    w->work += (uint64_t)(all->count * faces * 8);
    w->scratch_used = used;
    return best;
}

/* Whether the set has shrunk enough within its first parallelotope for a new linearisation to pay without a split. */
static int has_shrunk(const piece *p, const ival *remaining)
{
    double volume = 1;
    for (int j = 0; j < p->relaxation.start.columns; j++) volume *= 0.5 * iv_width(remaining[j]);
    return volume < 0.55;
}

static void split(workspace *w, population *all, int index, cut c)
{
    piece *halves[2] = {population_take(all, index), NULL};
    halves[LOWER]->replay_failed = 0;
    halves[UPPER] = piece_copy(w, halves[LOWER]);
    for (int side = LOWER; side <= UPPER; side++) {
        if (keep_side(w, halves[side], c, side) && piece_bound(w, halves[side])) population_add(w, all, halves[side]);
        else piece_free(w, halves[side]);
    }
}

static void improve(workspace *w, population *all, choice chosen, int may_split, ival *remaining)
{
    piece *p = all->item[chosen.index];
    const excess blame = p->gap[chosen.face];
    const long length = p->last - p->first;
    int possible = remaining_coordinates(w, p, remaining);
    if (possible && (p->replay_failed || chosen.urgency == INFINITY || !has_shrunk(p, remaining))) {
        const cut c = may_split ? choose_cut(w, p, remaining, blame) : (cut){CUT_NONE, 0, 0, 0};
        if (c.kind != CUT_NONE) {
            split(w, all, chosen.index, c);
            return;
        }
        p->settled_until = p->last + 1 + length / 8;
        p->replay_failed = 0;
        if (p->last - p->replayed <= length / 3) return;
    }
    if (possible && piece_refit(w, p) && piece_replay(w, p) && piece_bound(w, p))
        p->replay_failed = !(excess_total(p->gap[chosen.face]) < 0.75 * excess_total(blame));
    else
        piece_free(w, population_take(all, chosen.index));
}

int refine(workspace *w, population *all, uint64_t deadline, int max_pieces)
{
    ival *remaining = borrow_intervals(w, w->n);
    int crowded = 0;
    while (all->count && work_done(w) < deadline) {
        const int may_split = all->count < max_pieces;
        const choice chosen = loosest_piece(w, all, may_split);
        const double tolerance = TOLERANCE / sqrt(w->effort) * (1 + all->count / (PIECES_THAT_DOUBLE_TOLERANCE * w->effort));
        if (chosen.urgency <= tolerance) break;
        crowded |= !may_split;
        improve(w, all, chosen, may_split, remaining);
    }
    w->scratch_used -= 2 * (size_t)w->n;
    return crowded;
}
