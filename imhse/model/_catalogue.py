"""Finds a model: in a file, among the built-in ones, or in a plug-in."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from imhse.errors import ModelError
from imhse.model._file import read_model
from imhse.model._model import Model
from imhse.model._values import shown, suggestion

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

PLUGIN_GROUP = "imhse.models"


def load_model(source: "str | os.PathLike[str] | Model") -> Model:
    """The model in a TOML file, or else the built-in or plug-in model of that name. A Model is returned as it is."""
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike):
        hint = " For a dict, use imhse.Model.from_dict." if isinstance(source, Mapping) else ""
        raise ModelError(f"A model is a file, a built-in name or an imhse.Model, not {shown(source)}.{hint}")
    name = os.fspath(source)
    if path := model_file(name):
        return read_model(path)
    if name in (offered := plugins()):
        return load_plugin(offered[name])
    if os.path.isdir(name):
        raise ModelError(f"{name}: this is a folder. Name the model's .toml file.")
    folder = Path(name).parent
    nearby = sorted(str(file) for file in folder.glob("*.toml")) if os.path.isdir(folder) else []
    hint = suggestion(name, [*builtin_files(), *offered, *nearby])
    raise ModelError(f"{name}: no such model file or built-in model. {hint}")


def model_file(name: str) -> Path | None:
    """The file that a name stands for: the user's own comes before a built-in one."""
    path = os.path.expanduser(name)
    return Path(path) if os.path.exists(path) and not os.path.isdir(path) else builtin_files().get(name)


def available_models() -> tuple[dict[str, tuple[Model, str]], list[str]]:
    """Each named model with the package that offers it ("" if built in), and why any plug-in is left out."""
    models = {name: (read_model(path), "") for name, path in builtin_files().items()}
    problems = []
    for entry in _entry_points():
        if entry.name in models:
            owner = f"the package {models[entry.name][1]}" if models[entry.name][1] else "a built-in model"
            problems.append(f"The plug-in model {entry.name!r} of {_package(entry)} is hidden: {owner} has that name.")
            continue
        try:
            models[entry.name] = load_plugin(entry), _package(entry)
        except ModelError as error:
            problems.append(str(error))
    return models, problems


def builtin_files() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in Path(__file__).with_name("builtin").glob("*.toml")))


def plugins() -> dict[str, "EntryPoint"]:
    """What installed packages offer, by name; the first of a name wins. None is imported until it is asked for."""
    return {entry.name: entry for entry in reversed(_entry_points())}


def _entry_points() -> list["EntryPoint"]:
    from importlib.metadata import distributions

    found: dict[tuple[str, str], EntryPoint] = {}
    for package in distributions():
        try:
            offered = package.entry_points.select(group=PLUGIN_GROUP)
        except (TypeError, ValueError, OSError):  # one package's damaged metadata must not hide the others
            continue
        for entry in offered:
            found.setdefault((entry.name, _package(entry)), entry)
    return [found[key] for key in sorted(found)]


def _package(entry: "EntryPoint") -> str:
    return str(entry.dist.name) if entry.dist else entry.value


def load_plugin(entry: "EntryPoint") -> Model:
    """An entry point names a Model, the path of a model file, or a function that returns either."""
    try:
        offered = entry.load()
        offered = offered() if callable(offered) else offered
        if isinstance(offered, str | os.PathLike):
            return read_model(Path(offered))
        if not isinstance(offered, Model):
            raise TypeError(f"it gives {shown(offered)}, which is neither an imhse.Model nor the path of a model file")
    except (Exception, SystemExit) as error:  # another package's code may fail in any way
        raise ModelError(
            f"The plug-in model {entry.name!r} ({entry.value}) is broken: {type(error).__name__}: {error}\n"
            f"Update or uninstall the package {_package(entry)}."
        ) from error
    return offered
