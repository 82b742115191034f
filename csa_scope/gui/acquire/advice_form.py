"""Asking `advise` for a plan."""

from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal

import csa_scope
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.job_queue import Job, JobQueue
from csa_scope.gui.backend.rig_link import RigLink
from csa_scope.gui.widgets import words
from csa_scope.gui.widgets.fields import Form, Note, NumberField, button, mark, marking

if TYPE_CHECKING:
    from csa_scope.sequencer.preflight.advice import Advice


class AdviceForm(Form):
    advised = Signal(object)

    def __init__(self, rig: RigLink, queue: JobQueue) -> None:
        super().__init__()
        self._rig, self._queue = rig, queue
        self.add_wide(Note("Proposes levels, size, pixel and dwell. Any field may stay empty."))
        self.fields: dict[str, NumberField] = {}
        for key, label, blank, unit, tip in (
            ("dose_mj", "Dose", "as the default plan", "mJ", "Light for one stack"),
            ("time_s", "Time", "no limit", "s", "Time for one stack"),
            ("field_um", "Field", "as the default plan", "µm", "Width of the field"),
            ("brightness_mhz", "Brightness", "50", "MHz", "Photons on the bright parts at α = 3"),
            ("max_alpha", "Highest level", "the rig's limit", "α", "The most the sample bears"),
            ("pixel_nm", "Pixel size", "to suit", "nm", "A fixed pixel size"),
            ("levels", "Levels", "4", "", "How many levels"),
            ("p_sat_mw", "P_sat", "as calibrated", "mW", "A known saturation power"),
        ):
            self.fields[key] = NumberField(
                f"advice_{key}", blank=blank, unit=unit if unit == "mW" else None
            )
            self.fields[key].setting = key
            self.add(label, f"{tip}, in {unit}." if unit else f"{tip}.", self.fields[key], unit)
        self.ask = button("Propose a plan", "Work out the best plan for this budget.", self._ask)
        self._plan: csa_scope.Plan | None = None
        tip = "Put its levels, size, pixel and dwell on the Stack tab."
        self.use = button("Use it", tip, lambda: self.advised.emit(self._plan))
        self.use.setEnabled(False)
        self.answer = Note(lines=6)
        self.add_wide(self.ask, self.use)
        self.add_wide(self.answer)

    def _ask(self) -> None:
        with marking(self):
            values = {key: field.optional() for key, field in self.fields.items() if field.text()}
            budget = csa_scope.Budget.parse(values, "The budget")
            self.ask.setEnabled(False)
            self.use.setEnabled(False)
            self.answer.say("Rehearsing plans…")
            work = partial(
                csa_scope.advise, self._rig.config, budget, calibrations=self._rig.folder
            )
            self._queue.add(Job("Advising", tasks.call, (work,), self._done, self._failed), True)

    def _done(self, advice: "Advice") -> None:
        self.ask.setEnabled(True)
        self.use.setEnabled(True)
        self._plan, scan = advice.plan, advice.plan.scan
        self.answer.say(
            f"α = {words.numbers(advice.plan.alphas or ())}, on {scan.size_px[1]} pixels a side of "
            f"{scan.pixel_nm:g} nm, for {scan.dwell_us:g} µs each. On thin fibres "
            f"it should resolve {advice.resolution_nm:.0f} nm, and the paper's ramp "
            f"{advice.ramp_resolution_nm:.0f} nm. {words.plain(' '.join(advice.warnings))}",
            "",
        )

    def _failed(self, error: BaseException) -> None:
        self.ask.setEnabled(True)
        mark(self, error)
        self.answer.say(words.explain(error), "bad")
