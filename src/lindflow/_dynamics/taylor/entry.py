"""The choice between steps and leaps."""

from lindflow._dynamics.taylor.course import SHARE, Course, Steps
from lindflow._dynamics.taylor.form import Form
from lindflow._dynamics.taylor.leaps import Leaps
from lindflow._dynamics.taylor.record import Record
from lindflow._dynamics.taylor.schedule import ADVICE
from lindflow._equation.estimates import PATIENCE_SECONDS, Declined
from lindflow._equation.start import Start
from lindflow._errors import AccuracyError
from lindflow._limits import fits_in_memory, require_memory, require_time
from lindflow._model.drives import Drive
from lindflow._model.network import Network
from lindflow._summary import counted
from lindflow._types import Array

_BRIEF_SECONDS = 0.02


def recorded(
    network: Network, drive: Drive, start: Start, times: Array, method: str, rtol: float, keep: bool
) -> Record:
    form, job = Form(network, drive.matrices, start), f"The evolution of {counted(network.size, 'site')}"
    course = Course(form, drive, float(times[-1]), rtol, SHARE / 2 * rtol * (1e-3 if form.growth else 1))
    options: list[tuple[float, float, Form, Leaps | None]] = []
    if method != "doubling":
        options.append((course.seconds, course.memory, form, None))
    if method == "doubling" or (method == "auto" and not drive.matrices and course.seconds > _BRIEF_SECONDS):
        whole = form if form.has_matrix else Form(network, (), start, with_matrix=True)
        leaps = Leaps(whole, times, rtol)
        options.append((*leaps.cost(), whole, leaps))
    options.sort(key=lambda option: (not fits_in_memory(option[1]), option[0]))
    require_memory(options[0][1], job, "Use fewer sites.")
    require_time(options[0][0], job, ADVICE)
    failures: list[str] = []
    for seconds, memory, own, way in options:
        if not failures or (seconds < PATIENCE_SECONDS and fits_in_memory(memory)):
            try:
                return Record(own, way or Steps(course), drive, own.start(), times, rtol, keep)
            except Declined as reason:
                failures.append(f"{(way or Steps).method!r}: {reason}")
    raise AccuracyError(f"{job} cannot meet rtol = {rtol:g} ({'; '.join(failures)}). Raise rtol, or shorten the time.")
