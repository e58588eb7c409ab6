"""imhse demo: the main job on a bundled, simulated run."""

from pathlib import Path
from typing import Annotated

import typer

from imhse._files import atomic_write
from imhse.cli import _options as shared
from imhse.errors import ImhseError

MODEL = "batch"
LOG = "simulated-batch.csv"


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the log, the table and the report.")
    ] = Path("imhse-demo"),
) -> None:
    """Estimate the biomass and substrate of a simulated batch culture from one noisy off-gas sensor.

    Writes the log, the table of guaranteed boxes and an HTML report.
    """
    import shlex
    from importlib.resources import files

    from imhse.cli._summary import say_result
    from imhse.estimation import estimate

    log, table, report = output / LOG, output / "result.csv", output / "report.html"
    content = files("imhse.cli").joinpath(LOG).read_bytes()
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ImhseError(f"Cannot make the folder {output}: {error.strerror}. Choose another with --output.") from None
    if log.exists() and log.read_bytes() != content:
        raise ImhseError(f"{log} has been edited and would be overwritten. Choose another folder with --output.")
    with atomic_write(log, binary=True) as file:
        file.write(content)

    again = shlex.join(["imhse", "estimate", MODEL, str(log), "--output", str(table), "--report", str(report)])
    shared.say(
        "A simulated batch culture: biomass X and substrate S from one off-gas sensor with 3% error.", f"$ {again}"
    )
    with shared.progress_bar("Estimating") as progress:
        result = estimate(MODEL, log, progress=progress)
    result.to_csv(table)
    say_result(result)
    result.report(report)
    print(f"Table:  {table.resolve()}\nReport: {report.resolve()}")
    shared.say(f"To start a model of your own from this one, see `imhse models {MODEL}`.")
