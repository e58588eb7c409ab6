"""imhse.minimize beside MAiNGO, SCIP and SciPy's differential evolution; what each test saves; and limits.

usage: python benchmarks/optimizer.py [peers | tests | threads | limits] [--problems FILE.json] [--limit SECONDS]

A problem file is a list of {"name", "variables", "minimize", "constraints", "minimum"}. Without one, the problems
below are used. Times are CPU seconds on one thread, and include reading the problem's text. None of the peers is
rigorous, and differential evolution gives no lower bound at all: it counts as solved when it comes within 1e-4.
"""

import argparse
import ast
import json
import math
import operator
import os
import resource
import signal
import statistics
import threading
import time
from pathlib import Path

import numpy as np

import imhse
import imhse.optimize

TOL = 1e-6
OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
CLASSICAL = ("midpoint", "monotonicity", "convexity", "newton")


def problem(name, text, bounds, minimum, constraints=()):
    variables = {f"x{i}": pair for i, pair in enumerate(bounds)}
    return {"name": name, "variables": variables, "minimize": text, "constraints": constraints, "minimum": minimum}


def chain(term, count):
    return " + ".join(term.format(x=f"x{i}", y=f"x{i + 1}") for i in range(count))


def eggholder(n, minimum):
    term = "-({y} + 47)*sin(sqrt(abs({y} + 47 + {x}/2))) - {x}*sin(sqrt(abs({x} - {y} - 47)))"
    return problem(f"eggholder_{n}", chain(term, n - 1), [(-512, 512)] * n, minimum)


GOLDSTEIN_PRICE = (
    "(1 + (x0 + x1 + 1)**2*(19 - 14*x0 + 3*x0**2 - 14*x1 + 6*x0*x1 + 3*x1**2))"
    "*(30 + (2*x0 - 3*x1)**2*(18 - 32*x0 + 12*x0**2 + 48*x1 - 36*x0*x1 + 27*x1**2))"
)
COLVILLE = (
    "100*(x0**2 - x1)**2 + (x0 - 1)**2 + (x2 - 1)**2 + 90*(x2**2 - x3)**2"
    " + 10.1*((x1 - 1)**2 + (x3 - 1)**2) + 19.8*(x1 - 1)*(x3 - 1)"
)
CAMEL = "4*x0**2 - 2.1*x0**4 + x0**6/3 + x0*x1 - 4*x1**2 + 4*x1**4"
HS071 = ["25 - x0*x1*x2*x3 <= 0", "x0**2 + x1**2 + x2**2 + x3**2 - 40 == 0"]
RANA = (
    "{x}*cos(sqrt(abs({y} + {x} + 1)))*sin(sqrt(abs({y} - {x} + 1)))"
    " + (1 + {y})*sin(sqrt(abs({y} + {x} + 1)))*cos(sqrt(abs({y} - {x} + 1)))"
)
SHUBERT = "*".join("(" + " + ".join(f"{k}*cos({k + 1}*x{i} + {k})" for k in range(1, 6)) + ")" for i in (0, 1))
BRANIN = "(x1 - 5.1*x0**2/(4*pi**2) + 5*x0/pi - 6)**2 + 10*(1 - 1/(8*pi))*cos(x0) + 10"
BEALE = "(1.5 - x0 + x0*x1)**2 + (2.25 - x0 + x0*x1**2)**2 + (2.625 - x0 + x0*x1**3)**2"
JENNRICH = " + ".join(f"({2 + 2 * k} - exp({k}*x0) - exp({k}*x1))**2" for k in range(1, 11))
PROBLEMS = [
    problem("six_hump_camel", CAMEL, [(-3, 3), (-2, 2)], -1.0316284535),
    problem("goldstein_price", GOLDSTEIN_PRICE, [(-2, 2)] * 2, 3),
    problem("colville", COLVILLE, [(-10, 10)] * 4, 0),
    problem("rosenbrock_10", chain("100*({y} - {x}**2)**2 + ({x} - 1)**2", 9), [(-5, 10)] * 10, 0),
    problem("hs071", "x0*x3*(x0 + x1 + x2) + x2", [(1, 5)] * 4, 17.0140172892, HS071),
    problem("shubert", SHUBERT, [(-10, 10)] * 2, -186.7309088),
    problem("branin", BRANIN, [(-5, 10), (0, 15)], 0.3978873577),
    problem("beale", BEALE, [(-4.5, 4.5)] * 2, 0),
    problem("jennrich_sampson", JENNRICH, [(-1, 1)] * 2, 124.362182),
    problem("rana_2", chain(RANA, 1), [(-512, 512)] * 2, -511.7328819),
    eggholder(3, -1888.3213909),
]


def build(node, names):
    """A syntax tree as an expression of a peer, whose variables and functions are in `names`."""
    match node:
        case str():
            return build(ast.parse(node, mode="eval").body, names)
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return math.pi if name == "pi" else names[name]
        case ast.UnaryOp(ast.USub(), operand):
            return -build(operand, names)
        case ast.BinOp(left, ast.Pow(), right):
            base = build(left, names)
            return (pow if isinstance(base, int | float) else names["pow"])(base, build(right, names))
        case ast.BinOp(left, op, right):
            return OPERATORS[type(op)](build(left, names), build(right, names))
        case ast.Call(ast.Name(name), [argument]):
            value = build(argument, names)
            return getattr(np, name)(value).item() if isinstance(value, int | float) else names[name](value)
        case ast.Compare(left, [op], [right]):  # g and whether g == 0 is meant, or g <= 0
            difference = build(left, names) - build(right, names)
            return -difference if isinstance(op, ast.GtE) else difference, isinstance(op, ast.Eq)
    raise ValueError(f"the peers are not given {ast.unparse(node)}")


def functions(module, **special):
    return {name: getattr(module, name) for name in ("sqrt", "exp", "log", "sin", "cos")} | special


def run_imhse(case, limit, **options):
    return imhse.minimize(case["minimize"], case["variables"], case["constraints"], time_limit=limit, **options)


def solve_imhse(case, limit):
    found = run_imhse(case, limit, tol=TOL)
    return found.fun.hi if found.success else None


def solve_maingo(case, limit):
    import maingopy

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self):
            return [
                maingopy.OptimizationVariable(maingopy.Bounds(*pair), maingopy.VT_CONTINUOUS, name)
                for name, pair in case["variables"].items()
            ]

        def evaluate(self, variables):
            names = functions(maingopy, abs=maingopy.fabs, pow=maingopy.pow)
            names |= dict(zip(case["variables"], variables, strict=True))
            result = maingopy.EvaluationContainer()
            result.objective = build(case["minimize"], names)
            constraints = [build(text, names) for text in case["constraints"]]
            result.eq = [g for g, equal in constraints if equal]
            result.ineq = [g for g, equal in constraints if not equal]
            return result

    model = Model()
    solver = maingopy.MAiNGO(model)
    quiet = ("loggingDestination", "writeResultFile", "writeCsv", "writeJson", "confirmTermination")
    for name, value in (dict.fromkeys(quiet, 0) | {"epsilonA": TOL, "epsilonR": TOL, "maxTime": limit}).items():
        solver.set_option(name, value)
    try:
        return solver.get_objective_value() if solver.solve() == maingopy.GLOBALLY_OPTIMAL else None
    except maingopy.MAiNGOException:  # it refuses, for one, a division by an interval that holds zero
        return None


def solve_scip(case, limit):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": TOL, "limits/absgap": TOL, "limits/time": limit})
    names = functions(pyscipopt, abs=abs, pow=pow)
    names |= {name: model.addVar(name, lb=lo, ub=hi) for name, (lo, hi) in case["variables"].items()}
    level = model.addVar("objective", lb=None)
    model.addCons(build(case["minimize"], names) - level <= 0)
    for g, equal in (build(text, names) for text in case["constraints"]):
        model.addCons(g == 0 if equal else g <= 0)
    model.setObjective(level)
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


def solve_evolution(case, limit):
    from scipy.optimize import NonlinearConstraint, differential_evolution

    def function(text):
        tree = ast.parse(text, mode="eval").body
        return lambda x: build(tree, functions(np, abs=abs, pow=pow) | dict(zip(case["variables"], x, strict=True)))

    def constraint(text):
        g = function(text)
        return NonlinearConstraint(lambda x: g(x)[0][None], -TOL if "==" in text else -np.inf, TOL)

    deadline = time.process_time() + limit
    found = differential_evolution(
        function(case["minimize"]),
        list(case["variables"].values()),
        constraints=[constraint(text) for text in case["constraints"]],
        tol=TOL,
        atol=TOL,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        callback=lambda *_, **__: time.process_time() > deadline,
    )
    return found.fun


def timed(solve, case, limit):
    """The CPU time, and whether the minimum was found."""
    began = time.process_time()
    value = solve(case, limit)
    seconds = time.process_time() - began
    return seconds, value is not None and abs(value - case["minimum"]) <= 1e-4 * max(1, abs(case["minimum"]))


def compare_peers(cases, limit):
    solvers = {"imhse": solve_imhse, "MAiNGO": solve_maingo, "SCIP": solve_scip, "evolution": solve_evolution}
    for name, solve in list(solvers.items()):
        try:
            solve(PROBLEMS[0], limit)  # keeps imports out of the timings
        except ImportError as error:
            print(f"{name} is left out: {error}")
            del solvers[name]
    print(f"{'seconds (! unsolved)':26}" + "".join(f"{name:>11} " for name in solvers))
    rows = []
    for case in cases:
        rows.append({name: timed(solve, case, limit) for name, solve in solvers.items()})
        cells = (f"{seconds:11.4f}{' ' if solved else '!'}" for seconds, solved in rows[-1].values())
        print(f"{case['name']:26}" + "".join(cells), flush=True)
    for name in solvers:
        ratios = [row[name][0] / row["imhse"][0] for row in rows if row[name][1]]
        speed = f"; {statistics.geometric_mean(ratios):.1f} times imhse's time on those" if ratios else ""
        print(f"{name}: {len(ratios)} of {len(rows)} solved" + speed * (name != "imhse"))


def compare_tests(cases, limit):
    """Boxes examined with each test alone, and with it taken away. These counts are the same anywhere."""
    most = 50_000

    def cell(on):
        off = set(imhse.optimize.TESTS) - {"feasibility", *on}
        results = [run_imhse(case, None, disable=off, max_boxes=most) for case in cases]
        boxes = statistics.geometric_mean(found.examined for found in results)
        return f"{boxes:,.0f} ({sum(found.success for found in results)})"

    print(f"geometric mean of the boxes examined, up to {most:,}, and how many of {len(cases)} problems are solved")
    print(f"{'test':14}{'alone':>22}{'the four without it':>22}{'all without it':>22}")
    for test in ("none", *CLASSICAL):
        others = set(CLASSICAL) - {test}
        print(f"{test:14}" + "".join(f"{cell(on):>22}" for on in ([test], others, {*others, "relaxation"})), flush=True)


def compare_threads(cases, limit):
    """Wall-clock time, so the machine must be otherwise idle."""
    for case in (eggholder(8, None), problem("rana_4", chain(RANA, 3), [(-512, 512)] * 4, None)):
        one, two = (
            min((run_imhse(case, None, threads=threads, max_boxes=200_000) for _ in range(2)), key=lambda r: r.seconds)
            for threads in (1, 2)
        )
        same = one.fun.lo == two.fun.lo and np.array_equal(one.boxes, two.boxes)
        print(
            f"{case['name']:18}{one.examined:9,} boxes  one thread {one.seconds:.2f} s  two {two.seconds:.2f} s  "
            f"{one.seconds / two.seconds:.2f} times  {'the same result' if same else 'DIFFERENT RESULTS'}"
        )


def check_limits(cases, limit):
    """The peak memory so far, and the wall-clock time that Ctrl-C takes."""

    def peak():
        return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"

    solved = sum(run_imhse(case, limit).success for case in cases)
    print(f"{solved} of {len(cases)} solved: {peak()} at the peak")
    found = run_imhse(eggholder(30, None), None)
    print(f"eggholder_30 until the {found.status}, {len(found.boxes):,} boxes, {len(found.regions)} regions: {peak()}")
    del found
    for n in (10, 100, 1000):
        threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        due = time.monotonic() + 1.5
        try:
            run_imhse(eggholder(n, None), None)
        except KeyboardInterrupt:
            print(f"Ctrl-C on eggholder_{n}: {time.monotonic() - due:.3f} s")


PARTS = {"limits": check_limits, "threads": compare_threads, "tests": compare_tests, "peers": compare_peers}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=PARTS)
    parser.add_argument("--problems", type=Path)
    parser.add_argument("--limit", type=float, default=10, help="seconds for each solver on each problem")
    arguments = parser.parse_args()
    chosen = json.loads(arguments.problems.read_text()) if arguments.problems else PROBLEMS
    for part in [arguments.part] if arguments.part else PARTS:
        PARTS[part](chosen, arguments.limit)
