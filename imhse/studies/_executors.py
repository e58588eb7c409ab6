"""Where independent tasks run: in this process, in local processes, on a Dask cluster, or on any executor."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from imhse.errors import ImhseError
from imhse.estimation._estimate import core_count

CONNECT_SECONDS = 10


class InProcess(Executor):
    """Runs each task as it is submitted."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future


def _start_worker() -> None:
    """Make a worker end at once on Ctrl-C, and when its parent is killed."""
    import multiprocessing

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local_processes(jobs: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    # Forking is quick and needs no `if __name__ == "__main__"` in the caller, but is safe only without threads.
    method = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context(method), initializer=_start_worker)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ImhseError("A scheduler needs Dask. Install it with: pip install 'imhse[dask]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ImhseError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check that `dask scheduler` runs there, "
            "or leave the address out to use this machine's cores."
        ) from None
    with client:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet; waiting for one.", file=sys.stderr)
        yield client.get_executor(pure=False)


@contextmanager
def open_executor(
    jobs: int | None = None, scheduler: str | None = None, executor: Any = None, tasks: int | None = None
) -> Iterator[Executor]:
    """Yield a `concurrent.futures.Executor` for at most one of three choices.

    `jobs` local processes (by default one for each core, and no more than `tasks`; 1 is this process); the Dask
    `scheduler` at an address; or the caller's own `executor` or Dask client, which is left open.
    """
    if sum(choice is not None for choice in (jobs, scheduler, executor)) > 1:
        raise ImhseError("Choose one place to run: jobs (--jobs), a scheduler (--scheduler) or an executor.")
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise ImhseError(f"The number of jobs is {jobs!r}, but must be a whole number from 1 up.")
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise ImhseError(f"An executor needs a method submit, as in concurrent.futures; {executor!r} has none.")
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    elif scheduler is not None:
        with _dask(scheduler) as cluster:
            yield cluster
    elif (workers := min(jobs or core_count(), sys.maxsize if tasks is None else tasks)) <= 1:
        yield InProcess()
    else:
        with local_processes(workers) as pool:
            yield pool
