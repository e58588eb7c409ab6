/* Lets discrete models link while there is no integrator. Continuous ones cannot be built. */
#include <stddef.h>

#include "dynamics/system.h"

__attribute__((weak)) ode *ode_new(dynamics *d) { return (void)d, NULL; }
__attribute__((weak)) void ode_free(ode *integrator) { (void)integrator; }
__attribute__((weak)) const linear_map *ode_advance(dynamics *d, const region *from_set, const moment *from,
                                                    const moment *to, const ival *target, const double *tolerance)
{
    return (void)d, (void)from_set, (void)from, (void)to, (void)target, (void)tolerance, NULL;
}
