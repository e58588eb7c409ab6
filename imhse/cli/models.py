"""imhse models"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from imhse._files import atomic_write
from imhse.cli._options import say
from imhse.errors import ImhseError


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in or plug-in name, or a file to check.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model to a new file.")
    ] = None,
) -> None:
    """List the built-in and plug-in models, or show MODEL as a model file, to start your own from."""
    from imhse.model import load_model, model_file
    from imhse.model._file import decode

    if name is None:
        if output is not None:
            raise ImhseError(f"Name the model to write, as in: imhse models batch --output {output}")
        return _list_models()
    model, path = load_model(name), model_file(name)
    # A file is shown with its comments. A pipe cannot be read twice.
    text = decode(path.read_bytes()) if path and path.is_file() else model.to_toml()
    if output is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the terminal
        sys.stdout.flush()
        if Path(name).is_file():
            unknowns = ", ".join([*model.states, *model.unknown_parameters]) or "nothing"
            say(f"{name} is a valid model. It estimates {unknowns} from {', '.join([*model.inputs, *model.outputs])}.")
        return None
    if output.is_file() and output.read_bytes() not in (b"", text.encode()):
        raise ImhseError(f"{output} already exists, and may hold your changes. Choose another name, or remove it.")
    with atomic_write(output) as file:
        file.write(text)
    return say(f"Wrote {output}. Edit it, then try: imhse simulate {output}")


def _list_models() -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from imhse.model._catalogue import available_models

    models, problems = available_models()
    table = Table("name", "kind", "states", "description", box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for name, (model, package) in models.items():
        kind = "static" if not model.states else "discrete" if model.step else "ODE"
        description = model.description + (f" (plug-in from {package})" if package else "")
        table.add_row(Text(name), "hybrid" if model.modes else kind, str(len(model.states)), Text(description))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    say(*(f"Warning: {problem}" for problem in problems))
    say("Show one with: imhse models NAME")
