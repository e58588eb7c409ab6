"""Builds and tests in a throwaway copy of the checkout, with no outside data."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


@contextmanager
def scratch_copy() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns(".git", ".venv*", "build", "*.so", "*.egg-info", "__pycache__")
        yield shutil.copytree(CHECKOUT, Path(folder, "imhse"), ignore=ignored)


def build(copy: Path, **environment: str) -> None:
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=copy, env=os.environ | environment, check=True)


def run_tests(copy: Path, arguments: list[str], launcher: tuple[str, ...] = (), **environment: str) -> int:
    """pytest's exit status."""
    command = [*launcher, sys.executable, "-m", "pytest", "-q", *arguments]
    return subprocess.run(command, cwd=copy, env=os.environ | environment | {"PYTHONPATH": str(copy)}).returncode
