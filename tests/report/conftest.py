import matplotlib
import pytest

import imhse

matplotlib.use("Agg")

MARKUP = """</style><b onclick="x()">$a_b$ & 発酵</b>"""


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def markup():
    return MARKUP


@pytest.fixture(scope="session")
def tank():
    """A tank, with markup wherever a model takes free text."""
    return imhse.Model(
        description=f"Tank {MARKUP}",
        time_unit="min",
        step=1,
        states={"x": {"range": [0, 50], "unit": "<i>$m$", "description": MARKUP}},
        parameters={"k": [0.8, 0.95]},
        inputs={"u": {"unit": "L/min"}},
        next={"x": "k * x + u"},
        outputs={"y": {"value": "x", "error": 0.1, "unit": "m", "column": "<script>"}},
    )


@pytest.fixture(scope="session")
def tank_log(tank, tmp_path_factory):
    """Simulated, with the level halved at 20 min."""
    run = imhse.simulate(tank, duration=30, initial={"x": 20}, inputs={"u": 1}, upsets="x scale 0.5 at 20")
    path = tmp_path_factory.mktemp("logs") / "<img src=x>.csv"
    rows = zip(*(run.log[name] for name in ("time", "u", "y")), strict=True)
    path.write_text("time,u,<script>\n" + "".join(f"{time},{u},{y}\n" for time, u, y in rows))
    return path


@pytest.fixture(scope="session")
def tank_result(tank, tank_log):
    return imhse.estimate(tank, tank_log)
