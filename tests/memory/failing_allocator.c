/* Preloaded, this refuses one allocation of the watched code at a time: the first from a place not yet refused.
 * A place is a return address and a depth of stack, which tells apart most callers of a shared helper. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>
#include <stdint.h>

#define MOST 4096
static struct { uintptr_t start, end; } watched[MOST];
static struct { uintptr_t caller, depth; } place[MOST];
static int watched_count, armed;
int refusals;

void watch(uintptr_t start, uintptr_t end) { watched[watched_count].start = start, watched[watched_count++].end = end; }
void arm(int on) { armed = on; }

static int refuses(uintptr_t caller, uintptr_t depth)
{
    if (!armed || refusals == MOST) return 0;
    int is_watched = 0;
    for (int i = 0; i < watched_count; i++) is_watched |= watched[i].start <= caller && caller < watched[i].end;
    if (!is_watched) return 0;
    for (int i = 0; i < refusals; i++)
        if (place[i].caller == caller && place[i].depth == depth) return 0;
    place[refusals].caller = caller, place[refusals++].depth = depth;
    armed = 0;
    return 1;
}

/* Older versions of dlsym allocate, and accept a refusal. */
static _Thread_local int looking_up __attribute__((tls_model("initial-exec")));

#define REPLACE(name, parameters, arguments) \
    void *name parameters \
    { \
        static void *(*real) parameters; \
        if (!real && !looking_up) looking_up = 1, real = dlsym(RTLD_NEXT, #name), looking_up = 0; \
        if (!real || refuses((uintptr_t)__builtin_return_address(0), (uintptr_t)__builtin_frame_address(0))) \
            return NULL; \
        return real arguments; \
    }

REPLACE(malloc, (size_t size), (size))
REPLACE(calloc, (size_t count, size_t size), (count, size))
REPLACE(realloc, (void *old, size_t size), (old, size))
REPLACE(aligned_alloc, (size_t alignment, size_t size), (alignment, size))
