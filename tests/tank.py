"""A tank whose exact solution is known, for the tests of the interfaces: x(k+1) = x(k) + dt * (u - 1)."""

from random import Random

TOML = """
step = 0.5
[states]
x = { range = [0, 100], initial = [10, 20], unit = "L" }
[parameters]
drain = 1
[inputs]
u = { error = 0.125 }
[next]
x = "x + dt * (u - drain)"
[outputs]
y = { value = "x", error = 1 }
lab = { value = "x", error = 0.125 }
"""


def model(continuous=False):
    import tomllib

    from imhse import Model

    text = TOML.replace("step = 0.5", "").replace("[next]", "[rates]").replace("x + dt * (u - drain)", "u - drain")
    return Model.from_dict(tomllib.loads(text if continuous else TOML))


def run(rows=20, seed=0):
    """The true levels, and rows of (time, u, y, lab)."""
    random, level, levels, table = Random(seed), 15.0, [], []
    for row in range(rows):
        feed = random.choice([0.5, 1.0, 1.5])
        lab = round(level + random.uniform(-0.1, 0.1), 3) if row % 5 == 2 else None
        table.append((row / 2, feed, round(level + random.uniform(-0.9, 0.9), 3), lab))
        levels.append(level)
        level += (feed - 1) / 2
    return levels, table


def columns(table):
    return dict(zip(("time", "u", "y", "lab"), map(list, zip(*table, strict=True)), strict=True))


def text(table, header=True):
    lines = [",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in table]
    return "time,u,y,lab\n" * header + "".join(lines)
