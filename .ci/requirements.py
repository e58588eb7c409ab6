"""Prints the requirements of an extra, so that pip can install them without compiling imhse again."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

EXTRAS = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]


def requirements(extra: str) -> Iterator[str]:
    for requirement in EXTRAS[extra]:
        if requirement.startswith("imhse["):
            for included in requirement.removeprefix("imhse[").removesuffix("]").split(","):
                yield from requirements(included.strip())
        else:
            yield requirement


print(*requirements(sys.argv[1]), sep="\n")
