"""imhse estimate with --follow or --checkpoint."""

import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from imhse.cli._options import progress_bar, say
from imhse.cli._summary import say_notes
from imhse.errors import CheckpointError
from imhse.estimation import Estimator, Result
from imhse.estimation._printing import write_columns
from imhse.estimation._wording import event_lines
from imhse.logs._follow import Follower

if TYPE_CHECKING:
    from imhse.model import Model

POLL_SECONDS = 0.2


def open_estimator(model: "Model", checkpoint: Path | None, options: dict[str, Any], quiet: bool) -> Estimator:
    """A new estimator, or the one in the checkpoint if that exists and was made with the same options."""
    fresh = Estimator(model, **options)
    if checkpoint is None or not checkpoint.exists():
        return fresh
    with progress_bar("Resuming", quiet) as progress:
        resumed = Estimator.load(checkpoint, model, progress)
    saved, wanted = resumed._options(), fresh._options()
    for name in ("horizon", "effort", "outliers", "off_grid", "timezone"):
        if saved[name] != wanted[name]:
            option = "--" + name.replace("_", "-")
            before = f"without {option}" if saved[name] is None else f"with {option} {saved[name]}"
            raise CheckpointError(f"The checkpoint {checkpoint} was made {before}. Do the same, or start a new one.")
    resumed.lookback, resumed._reading = fresh.lookback, fresh._reading
    say_notes([f"Resumed from {checkpoint}."], quiet)
    return resumed


def follow(
    estimator: Estimator,
    logs: Sequence[str],
    output: Path | None,
    checkpoint: Path | None,
    idle: float | None,
    stop_on_alarm: bool,
    quiet: bool,
) -> Result:
    """Estimate rows as they are written, until Ctrl-C, the end of standard input, or `idle` seconds without one.

    A file of results is replaced after each change. On standard output, rows that a late result changes come again.
    """
    said: set[str] = set()
    published = False
    grown = time.monotonic()
    with closing(Follower(logs, estimator.model, estimator._reading)) as follower, suppress(KeyboardInterrupt):
        while True:
            notes: list[str] = []
            last = follower.ended or (idle is not None and time.monotonic() - grown > idle)
            changed = estimator._take(follower.poll(notes, last), notes)
            say_notes([note for note in notes if note not in said], quiet)
            said.update(notes)
            if changed is not None or (len(estimator._record) and not published):
                if checkpoint:
                    estimator._save_finished(checkpoint)
                result = estimator.result()
                start = int(result.time.searchsorted(changed)) if published and changed is not None else 0
                _publish(result, output, start, published)
                fresh = [line for line in event_lines(result, start, most=len(result)) if line not in said]
                say(*fresh)
                said.update(fresh)
                published, grown = True, time.monotonic()
                last = last or (stop_on_alarm and len(result.alarms) > 0)
            if last:
                break
            time.sleep(POLL_SECONDS)
    result = estimator.result()
    return replace(result, log=replace(result.log, files=tuple(follower.files)))


def _publish(result: Result, output: Path | None, start: int, again: bool) -> None:
    if output:
        result.to_csv(output)
    else:
        write_columns(sys.stdout, result._columns(printed=True), start, header=not again)
        sys.stdout.flush()
