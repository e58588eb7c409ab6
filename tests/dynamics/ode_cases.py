"""What the tests of the integrator share: small models, and checks of a linear map against known trajectories."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from imhse.estimation._dynamics import compile_dynamics, copies_of_a_mode
from imhse.model import Model


class Plant:
    """A continuous model with its compiled dynamics. States are given as name=(range, rate)."""

    def __init__(self, states, **tables):
        self.model = Model.from_dict(
            {
                "time_unit": "h",
                "states": {name: {"range": list(bounds)} for name, (bounds, _) in states.items()},
                "rates": {name: rate for name, (_, rate) in states.items()},
                "outputs": {"reading": {"value": next(iter(states)), "error": 1}},
                **tables,
            }
        )
        self.dynamics = compile_dynamics(self.model)
        self.ranges = np.array(self.dynamics.laws.ranges, float)

    def advance(self, box, end, *, start=0.0, mode=None, end_mode=None, tolerance=1e-4, inputs=(), **options):
        """The map from a box, whose entries are numbers or pairs. `tolerance` is a share of each state's range."""
        box, target, copies = as_box(box), self.ranges, copies_of_a_mode(self.model)
        if self.model.modes:
            every = (0, len(self.model.modes) * copies - 1)
            box = as_box([*box, every if mode is None else mode * copies])
            target = as_box([*target, every if end_mode is None else end_mode * copies + np.array([0, copies - 1])])
        tolerance = tolerance * np.diff(self.ranges[: len(self.model.states)]).ravel()
        found = self.dynamics.advance(box, start, end, target, tolerance=tolerance, inputs=as_box(inputs), **options)
        if found is not None and copies > 1:  # back to the model's own modes
            found.range[-1] //= copies
            found.offset[-1] = found.range[-1].mean()
            found.noise[:, -1] = np.sign(found.noise[:, -1]) * widths(found)[-1] / 2
        return found


def as_box(entries):
    return np.array([np.broadcast_to(entry, 2) for entry in entries], float).reshape(-1, 2)


def widths(found):
    return found.range[:, 1] - found.range[:, 0]


def noise_radii(found):
    return np.abs(found.noise).sum(axis=0)


def assert_maps(found, start, end, slack=1e-9):
    """One choice of the noises takes `start` to `end`, to within the relative error of the reference."""
    assert found is not None
    start, end = np.asarray(start, float), np.asarray(end, float)
    margin = slack * (np.abs(end) + 1e-3)
    assert (found.range[:, 0] - margin <= end).all(), (found.range, end)
    assert (end <= found.range[:, 1] + margin).all(), (found.range, end)
    missing = end - found.offset - found.slope @ (start - found.origin)
    generators = np.vstack([found.noise, np.diag(margin)]) / (noise_radii(found) + margin)
    missing /= noise_radii(found) + margin
    kept = found.linear
    solved = linprog(np.zeros(len(generators)), A_eq=generators.T[kept], b_eq=missing[kept], bounds=(-1, 1))
    assert solved.success, (missing, start, end)


def simulate(rates, start, times, method="DOP853", rtol=1e-12):
    """The end of a trajectory whose `rates(t, x, k)` may change at each of `times`; k counts the spans."""
    state = np.array(start, float)
    for k in range(len(times) - 1):
        state = solve_ivp(rates, times[k : k + 2], state, method, args=(k,), rtol=rtol, atol=rtol / 100).y[:, -1]
    return state


class RandomAutomaton:
    """Three modes with resets and a disturbance, as a plant and as plain functions."""

    def __init__(self, rng):
        self.rng = rng
        terms = ["y", "sin(x)", "w", "w * y", "x * y / 9", "cos(2 * t)", "1", "abs(y)"][: rng.choice([2, 8])]
        laws = [
            [f"{drift} - {name} + {rng.uniform(-0.4, 0.4):.2f} * {rng.choice(terms)}" for name in "xy"]
            for drift in (4, -4, rng.integers(-4, 4))
        ]
        resets = ["y", "y / 2", "x + y / 3", "0", "y + sin(t)", "x * y"]
        # Each guard is false where the jumps into its mode land, so that jumps do not pile up.
        links = [
            (0, rng.choice([1, 2]), "x + y / 30 - 1 + x * x / 50"),
            (1, 0, "-1 - x"),
            (2, 1, "x - 1.5"),
            (2, 0, "-1.2 - x"),
        ]
        links = [(*link, rng.choice(resets)) for link in links]
        self.plant = Plant(
            {"x": ((-50, 50), "0"), "y": ((-50, 50), "0")},
            disturbances={"w": [-0.5, 0.5]},
            modes={f"m{k}": {"rates": dict(zip("xy", law, strict=True))} for k, law in enumerate(laws)},
            transitions=[
                {"from": f"m{a}", "to": f"m{b}", "when": f"{gap} >= 0", "reset": {"y": reset}}
                for a, b, gap, reset in links
            ],
        )
        self.rates = [eval(f"lambda t, x, y, w: [{', '.join(law)}]", vars(np).copy()) for law in laws]
        # A jump is (source, target, gap, reset), and fires at gap >= 0.
        self.jumps = [
            (a, b, eval(f"lambda t, x, y: {gap}"), eval(f"lambda t, x, y: [x, {reset}]", {"sin": np.sin}))
            for a, b, gap, reset in links
        ]

    def follow(self, state, mode, first, last):
        """The end of a trajectory whose disturbance switches at random, by locating events."""
        times, pushes = [first, *np.sort(self.rng.uniform(first, last, 2)), last], self.rng.choice([-0.5, 0.5], 3)
        for start, end, w in zip(times[:-1], times[1:], pushes, strict=True):
            while start < end:
                active = [jump for jump in self.jumps if jump[0] == mode]
                events = [lambda t, z, gap=jump[2]: gap(t, *z) for jump in active]
                for event in events:
                    event.terminal = True
                fired = next((k for k, event in enumerate(events) if event(start, state) >= 0), None)
                if fired is None:
                    law = self.rates[mode]
                    path = solve_ivp(
                        lambda t, z, law=law, w=w: law(t, *z, w), (start, end), state, "DOP853",
                        events=events, rtol=1e-10, atol=1e-12, max_step=0.05,
                    )  # fmt: skip
                    start, state = path.t[-1], path.y[:, -1]
                    fired = next((k for k, found in enumerate(path.t_events) if len(found)), None)
                if fired is not None:
                    mode, state = active[fired][1], active[fired][3](start, *state)
        return [*state, mode]
