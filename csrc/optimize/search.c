#include "optimize/search.h"

#include <stdlib.h>
#include <string.h>

#include "optimize/curves.h"

enum { MAX_TASKS = 128, MAX_BISECTIONS = 32, BOXES_BEFORE_CURVES = 400 };

struct opt_task {
    char *stack; /* boxes: those still to explore from the bottom, those to hand back from the top */
    int open, closed, bisections, explore;
    opt_incumbent best;
    opt_counts counts;
};

static inline opt_box *box_at(const opt_search *s, char *boxes, size_t k)
{
    return (opt_box *)(boxes + k * s->box_size);
}
static inline opt_box *box_of(const opt_search *s, size_t k) { return box_at(s, s->boxes, s->entry[k].slot); }

static inline double cut_of(const opt_search *s)
{
    return s->settings.tests >> OPT_MIDPOINT & 1 ? s->best.value : INFINITY;
}

opt_search *opt_search_new(opt_problem *p, unsigned tests, int threads)
{
    opt_search *s = calloc(1, sizeof *s);
    if (!s) {
        opt_problem_free(p);
        return NULL;
    }
    s->p = p, s->settings.tests = tests, s->floor = INFINITY;
    s->threads = threads < OPT_MAX_THREADS ? threads : OPT_MAX_THREADS;
    s->box_size = sizeof(opt_box) + (size_t)p->n * sizeof(ival);
    for (int step = 0; step < OPT_STEPS; step++) s->settings.period[step] = 1;
    opt_incumbent_init(&s->best, p, &s->arena);
    OPT_NEW(&s->arena, s->task, MAX_TASKS), OPT_NEW(&s->arena, s->last_fall, p->n);
    if (!s->arena.failed && (s->worker[0] = opt_worker_new(p))) return s;
    opt_search_free(s);
    return NULL;
}

void opt_search_free(opt_search *s)
{
    if (!s) return;
    for (int k = 0; k < OPT_MAX_THREADS; k++) opt_worker_free(s->worker[k]);
    opt_problem_free(s->p), opt_release(&s->arena);
    free(s->entry), free(s->boxes), free(s);
}

/* The variable that exceeds its precision by the largest factor, or -1. */
static int widest(const opt_search *s, const opt_box *box, double *excess)
{
    int best = -1;
    *excess = 1;
    for (int i = 0; i < s->p->n; i++) {
        double ratio = iv_width(box->x[i]) / s->precision[i];
        if (ratio > *excess && !isnan(opt_split_point(box->x[i]))) *excess = ratio, best = i;
    }
    return best;
}

static inline int precedes(opt_entry a, opt_entry b) { return a.key < b.key || (a.key == b.key && a.tie < b.tie); }

static inline void swap_entries(opt_search *s, size_t a, size_t b)
{
    opt_entry kept = s->entry[a];
    s->entry[a] = s->entry[b], s->entry[b] = kept;
}

/* Moves a box that is set aside into the heap, if there is anything left to do with it. */
static void enqueue(opt_search *s, size_t k)
{
    opt_box *box = box_of(s, k);
    opt_entry *entry = s->entry;
    /* Among boxes with no lower bound the deepest goes first, to learn soon whether there will ever be one. */
    entry[k].key = box->lower, entry[k].tie = (float)(box->lower > -INFINITY ? box->estimate : -box->depth);
    if (s->precision) {
        box->split = widest(s, box, &entry[k].key);
        entry[k].key = -entry[k].key;
    }
    if (box->split < 0) {
        s->floor = lesser(box->lower, s->floor);
        return;
    }
    swap_entries(s, k, s->waiting);
    for (k = s->waiting++; k && precedes(entry[k], entry[(k - 1) / 2]); k = (k - 1) / 2)
        swap_entries(s, k, (k - 1) / 2);
}

static int reserve(opt_search *s, size_t more)
{
    if (s->held + more <= s->slots) return 1;
    size_t slots = s->slots + s->slots / 8 + more + 16;
    opt_entry *entry = slots < UINT32_MAX ? realloc(s->entry, slots * sizeof *entry) : NULL;
    if (!entry) return 0;
    s->entry = entry;
    char *boxes = realloc(s->boxes, slots * s->box_size);
    if (!boxes) return 0;
    for (s->boxes = boxes; s->slots < slots; s->slots++) entry[s->slots].slot = (uint32_t)s->slots;
    return 1;
}

/* Whether the incumbent last fell within a few widths of this box, as it does towards a pole. */
static int fell_towards(const opt_search *s, const opt_box *box)
{
    for (int i = 0; i < s->p->n; i++) {
        ival x = box->x[i];
        double at = s->last_fall[i], distance = greater(x.lo - at, at - x.hi);
        if (opt_is_bounded(x) ? distance <= 1e3 * iv_width(x) + 1e-100 : fabs(at) > 1e100)
            if (iv_width(x) < iv_width(s->p->domain[i]) || !opt_is_bounded(x)) return 1;
    }
    return 0;
}

static void push(opt_search *s, const opt_box *box)
{
    if (box->lower > cut_of(s)) {
        s->counts.removed[OPT_MIDPOINT]++;
        return;
    }
    if (box->lower == -INFINITY && box->split < 0 && s->best.value < INFINITY) s->falling |= fell_towards(s, box);
    memcpy(box_of(s, s->held), box, s->box_size);
    enqueue(s, s->held++);
}

/* The box stays readable until the next push. */
static const opt_box *pop(opt_search *s)
{
    swap_entries(s, 0, --s->waiting);
    for (size_t k = 0, child; (child = 2 * k + 1) < s->waiting; k = child) {
        if (child + 1 < s->waiting && precedes(s->entry[child + 1], s->entry[child])) child++;
        if (!precedes(s->entry[child], s->entry[k])) break;
        swap_entries(s, k, child);
    }
    swap_entries(s, s->waiting, --s->held);
    return box_of(s, s->held);
}

/* Frees the boxes that the incumbent rules out, and orders the others afresh. */
static void sweep(opt_search *s)
{
    s->waiting = 0, s->floor = INFINITY;
    for (size_t k = 0; k < s->held;) {
        if (box_of(s, k)->lower > cut_of(s))
            swap_entries(s, k, --s->held), s->counts.removed[OPT_MIDPOINT]++;
        else
            enqueue(s, k++);
    }
}

void opt_search_refine(opt_search *s, const double *precision)
{
    s->precision = precision;
    sweep(s);
}

static int needs_bisection(const opt_search *s, const opt_box *box, double incumbent)
{
    return box->split >= 0 && (s->precision || incumbent == INFINITY || box->lower < opt_goal(&s->settings, incumbent));
}

int opt_search_has_work(const opt_search *s)
{
    return !s->started || (s->waiting && needs_bisection(s, box_of(s, 0), s->best.value));
}

static opt_worker *prepare(opt_search *s, int thread, int number)
{
    opt_worker *w = s->worker[thread];
    w->settings = s->settings, w->counts = (opt_counts){0};
    w->random = ((uint64_t)s->counts.boxes * MAX_TASKS + (uint64_t)number) * 0x9e3779b97f4a7c15u;
    opt_incumbent_copy(&w->best, &s->best, s->p);
    return w;
}

static void run_task(void *context, int thread, int number)
{
    opt_search *s = context;
    opt_task task = s->task[number]; /* a copy, so that threads do not write to one cache line */
    opt_worker *w = prepare(s, thread, number);
    if (!s->started && opt_examine(w, box_at(s, task.stack, 0), 1) != OPT_KEPT) task.open = 0;
    while (task.open && task.bisections && !opt_must_hurry(s->p->hurry)) {
        opt_box *first = box_at(s, task.stack, (size_t)--task.open),
                *second = box_at(s, task.stack, (size_t)task.open + 1);
        double excess;
        if (s->precision) first->split = widest(s, first, &excess);
        if (!needs_bisection(s, first, w->best.value) || first->lower > opt_cut(w)) {
            memcpy(box_at(s, task.stack, (size_t)(MAX_BISECTIONS + 2 - task.closed++)), first, s->box_size);
            continue;
        }
        int i = first->split;
        first->depth++, task.bisections--;
        memcpy(second, first, s->box_size);
        first->x[i].hi = second->x[i].lo = opt_split_point(first->x[i]);
        int64_t searches = w->counts.local_searches;
        int keep_first = opt_examine(w, first, task.explore && s->counts.local_searches % 2) == OPT_KEPT;
        int keep_second = opt_examine(w, second, task.explore && searches == w->counts.local_searches) == OPT_KEPT;
        task.explore = 0, task.open += keep_first + keep_second;
        if (keep_second && !keep_first) memcpy(first, second, s->box_size);
        if (keep_first && keep_second && first->lower < second->lower) { /* the better one goes on top */
            opt_box *spare = box_at(s, task.stack, MAX_BISECTIONS + 3);
            memcpy(spare, first, s->box_size), memcpy(first, second, s->box_size), memcpy(second, spare, s->box_size);
        }
    }
    opt_incumbent_copy(&task.best, &w->best, s->p);
    task.counts = w->counts;
    s->task[number] = task;
}

static void adopt(opt_search *s, const opt_incumbent *found)
{
    double unproven = lesser(found->unproven, s->best.unproven);
    if (found->value < opt_goal(&s->settings, s->best.value))
        memcpy(s->last_fall, found->x, (size_t)s->p->n * sizeof *found->x);
    if (found->value < s->best.value) opt_incumbent_copy(&s->best, found, s->p);
    s->best.unproven = unproven;
}

void opt_search_suggest(opt_search *s, const double *x)
{
    opt_worker *w = prepare(s, 0, 0);
    opt_local_search(w, x);
    adopt(s, &w->best);
}

/* A step runs on every box while it pays often enough for its cost, and is otherwise only sampled. */
static void merge_counts(opt_search *s, const opt_counts *more)
{
    const double worthwhile[OPT_STEPS] = {0.08, 0.05, 0.3, 0.25};
    s->counts.boxes += more->boxes, s->counts.local_searches += more->local_searches;
    for (int test = 0; test < OPT_TESTS; test++) s->counts.removed[test] += more->removed[test];
    for (int step = 0; step < OPT_STEPS; step++) {
        s->tried[step] += (double)more->tried[step], s->paid[step] += (double)more->paid[step];
        if (s->tried[step] > 64 + (double)s->counts.boxes / 64) s->tried[step] /= 2, s->paid[step] /= 2;
        double rate = (s->paid[step] + 1) / (s->tried[step] + 1);
        s->settings.period[step] = rate >= worthwhile[step] ? 1 : rate >= worthwhile[step] / 2 ? 4 : 16;
    }
    if (s->p->outputs > 1) s->settings.period[OPT_LINEAR_STEP] = 1; /* it also finds the multipliers */
}

static opt_task *open_task(opt_search *s, int number)
{
    opt_task *task = &s->task[number];
    if (!task->stack) {
        opt_incumbent_init(&task->best, s->p, &s->arena);
        task->stack = opt_allocate(&s->arena, MAX_BISECTIONS + 4, s->box_size);
    }
    task->open = 1, task->closed = task->bisections = task->explore = 0;
    return s->arena.failed ? NULL : task;
}

/* Hands out the best boxes. Rounds grow with the search, so that small ones stay strictly best-first. */
static int deal(opt_search *s, int64_t limit)
{
    double done = (double)s->counts.boxes;
    double longest = greater(1e5 / s->p->cost, lesser(2e6 / s->p->cost, 8)); /* in bisections */
    double size = greater(lesser(lesser(done / 32, longest), (double)limit / 2), 1);
    int bisections = (int)opt_clamp(size / (s->precision ? MAX_TASKS : 48), 1, MAX_BISECTIONS), tasks = 0;
    double searches = s->precision ? 0 : sqrt(done) / (s->p->outputs > 1 ? 4 : 2) - (double)s->counts.local_searches;
    while (tasks < MAX_TASKS && (tasks + 1) * bisections <= size && opt_search_has_work(s)) {
        opt_task *task = open_task(s, tasks);
        if (!task) return -1;
        memcpy(task->stack, pop(s), s->box_size);
        task->bisections = bisections, task->explore = tasks++ < searches;
    }
    return tasks;
}

int opt_search_round(opt_search *s, int64_t limit)
{
    if (!reserve(s, s->counts.boxes < 256 ? 64 : (size_t)MAX_TASKS * (MAX_BISECTIONS + 1))) return 0;
    if (!s->tabulated && s->counts.boxes >= BOXES_BEFORE_CURVES) { /* they cost about as much as those boxes did */
        if (!opt_tabulate_curves(s->p, &s->worker[0]->e)) return 0;
        s->tabulated = 1;
    }
    int tasks = s->started ? deal(s, limit) : open_task(s, 0) ? 1 : -1;
    if (tasks < 0) return 0;
    if (!s->started) {
        opt_box *root = box_at(s, s->task[0].stack, 0);
        root->lower = -INFINITY, root->depth = 0;
        memcpy(root->x, s->p->domain, (size_t)s->p->n * sizeof *root->x);
    }
    /* Starting a thread only pays for a round of some length. */
    int wanted = tasks * s->task[0].bisections * s->p->cost > 4e3 ? s->threads : 1, threads = 1;
    while (threads < wanted && (s->worker[threads] || (s->worker[threads] = opt_worker_new(s->p)))) threads++;
    opt_parallel(threads, tasks, run_task, s);
    s->started = 1;
    double before = s->best.value;
    for (int k = 0; k < tasks; k++) adopt(s, &s->task[k].best), merge_counts(s, &s->task[k].counts);
    for (int k = 0; k < tasks; k++) {
        opt_task *task = &s->task[k];
        for (int b = 0; b < task->open; b++) push(s, box_at(s, task->stack, (size_t)b));
        for (int b = 0; b < task->closed; b++) push(s, box_at(s, task->stack, (size_t)(MAX_BISECTIONS + 2 - b)));
    }
    if (s->best.value < opt_goal(&s->settings, before) && s->held < 64 * (size_t)tasks * MAX_BISECTIONS) sweep(s);
    return 1;
}

double opt_search_lower(const opt_search *s)
{
    if (!s->started) return -INFINITY;
    double lower = lesser(s->floor, s->best.value);
    size_t scanned = s->precision ? s->waiting : s->waiting > 0; /* else the heap is ordered by lower bound */
    for (size_t k = 0; k < scanned; k++) lower = lesser(box_of(s, k)->lower, lower);
    return lower;
}

size_t opt_search_boxes(const opt_search *s, ival *out)
{
    size_t count = 0, n = (size_t)s->p->n;
    if (!s->started && out) memcpy(out, s->p->domain, n * sizeof *out);
    for (size_t k = 0; k < s->held; k++) {
        if (box_of(s, k)->lower > cut_of(s)) continue;
        if (out) memcpy(out + count * n, box_of(s, k)->x, n * sizeof *out);
        count++;
    }
    return s->started ? count : 1;
}
