"""diagnose: a model and a log with an alarm in, its possible causes out."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from imhse.errors import ImhseError, ModelError
from imhse.estimation._engine import Settings, as_model
from imhse.estimation._set_filter import SetFilter
from imhse.logs import Log, read_log
from imhse.model import Model
from imhse.studies.diagnosis._augment import Names
from imhse.studies.diagnosis._faults import list_faults
from imhse.studies.diagnosis._result import Diagnosis, Explanation, Rejection
from imhse.studies.diagnosis._search import sift
from imhse.studies.diagnosis._trial import Case, Evidence, Proven, Trials


def diagnose(
    model: Any,
    log: Any,
    *,
    suspects: Iterable[str] | str = (),
    sizes: Mapping[str, Any] | None = None,
    until: float | None = None,
    horizon: float | None = None,
    effort: float = 1.0,
    outliers: int = 0,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Diagnosis:
    """Find the single faults that can explain the first alarm of a log, and all the rows after it.

    A fault is rejected only by proof. If the plant keeps to the model and its bounds but for one of the faults tried,
    that fault is among the explanations, with its true size and onset within the bounds given.

    Args:
        model: a `Model`, or what `load_model` takes.
        log: whatever `read_log` takes.
        suspects: the names whose faults are tried; by default all.
        sizes: other ranges to search, by fault, such as {"D bias": (-0.5, 2)}.
        until: leave out the rows after this time, as when a fault ends or a second one begins.
        horizon, effort, outliers: as for `estimate`. More effort may rule out more faults.
        progress: called with the faults done and the faults in all.
        options: those of `read_log`.
    """
    model, settings, notes = as_model(model), Settings(horizon, effort, outliers), []
    if model.family:
        model = Model.from_dict({key: value for key, value in model.to_dict().items() if key != "family"})
        notes.append("The model's family is left out: the faults are those of its base model.")
    table = _up_to(read_log(log, model, **options), until)
    faults = list_faults(model, table, [suspects] if isinstance(suspects, str) else suspects, sizes or {})
    healthy, message = _follow_to_alarm(model, table, settings)
    if len(healthy) == len(table):
        return Diagnosis(model, table, None, notes=tuple(notes))

    evidence, names = Evidence(model, table, settings, healthy), Names.unused_in(model)
    explanations, rejected = [], []
    for done, fault in enumerate(faults, 1):
        trials = Trials(evidence, fault, names)
        try:
            case = sift(trials)
        except ModelError as error:  # with the fault written in, the model is over one of its limits
            notes.append(f"Warning: {fault.name} could not be tried, and so is not ruled out: {error}")
            case = trials.case(0, evidence.alarm)
        if case is None:
            rejected.append(Rejection(**vars(fault), time=float(table.time[trials.refuted_by])))
        else:
            explanations.append(_explanation(trials, case))
        if progress:
            progress(done, len(faults))
    alarm = float(table.time[evidence.alarm])
    return Diagnosis(model, table, alarm, message, tuple(explanations), tuple(rejected), tuple(notes))


def _up_to(log: Log, until: float | None) -> Log:
    if until is None:
        return log
    if isinstance(until, bool) or not isinstance(until, Real) or not float(until) >= log.time[0]:
        raise ImhseError(f"until is {until!r}, but must be a time from that of the first row, {log.time[0]:g}, on.")
    return log[: int(log.time.searchsorted(float(until), side="right"))]


def _follow_to_alarm(model: Model, log: Log, settings: Settings) -> tuple[list[Proven], str]:
    follower = SetFilter(model, settings.horizon, settings.effort, settings.outliers)
    healthy: list[Proven] = []
    for index in range(len(log)):
        found = follower.step(log.row(index))
        if found.status == "alarm":
            return healthy, found.message.partition(" Estimation restarts")[0]
        healthy.append(Proven(found.lower, found.upper, found.modes))
    return healthy, ""


def _explanation(trials: Trials, case: Case) -> Explanation:
    fault, model, log = trials.fault, trials.evidence.model, trials.evidence.log
    earliest, latest = case.onset
    if fault.kind == "freeze":  # a logger that repeats its last reading may have stopped any time before the next
        read = log.time_bounds[~np.isnan(log.outputs[:, list(model.outputs).index(fault.signal)]), 1]
        later = read[read > math.nextafter(latest, math.inf)]
        latest = max(latest, min(later.min(initial=math.inf), log.time_bounds[trials.evidence.alarm, 1]))
    earliest = max(earliest, float(log.time_bounds[0, 0]))
    return Explanation(**vars(fault), lo=case.size[0], hi=case.size[1], onset_lo=earliest, onset_hi=float(latest))
