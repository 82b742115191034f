"""The Acquire tab: a plan, its costs, and its scan as it comes in."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLineEdit, QSplitter, QWidget

import csa_scope
from csa_scope.gui.acquire.advice_form import AdviceForm
from csa_scope.gui.acquire.plan_form import PlanForm
from csa_scope.gui.acquire.region_bar import RegionBar
from csa_scope.gui.backend.background import Questions
from csa_scope.gui.backend.job_queue import JobQueue
from csa_scope.gui.backend.rig_link import RigLink, Task
from csa_scope.gui.widgets import dialogs, words
from csa_scope.gui.widgets.fields import Note, Text, button, column, debounced, row, scrolling
from csa_scope.gui.widgets.image_pane import ImagePane
from csa_scope.gui.widgets.messages import Messages
from csa_scope.gui.widgets.scan_view import Rectangle, ScanView

if TYPE_CHECKING:
    from csa_scope.hardware.monitor import Picture
    from csa_scope.sequencer.preflight.estimate import Estimate


class AcquirePage(QSplitter):
    estimated = Signal(object, object)
    """The plan's `Rectangle` and its levels in mW, as far as they are known."""
    stack_saved = Signal(Path, Path, object)
    """The folders of the run and of its step, which may be the same, and the stack."""
    finished = Signal()
    ended = Signal(Path)
    """However the run ended."""

    def __init__(
        self, rig: RigLink, messages: Messages, questions: Questions, queue: JobQueue
    ) -> None:
        super().__init__()
        self._rig, self._messages, self._questions = rig, messages, questions
        self._recording: Path | None = None
        self._has_result, self._resumed = False, ""
        self._dose_before_mj = 0.0
        self.form, self.advice = PlanForm(), AdviceForm(rig, queue)
        self.form.addTab(scrolling(self.advice), "Advise")
        self.load = button("Load plan…", "Read a TOML plan, as scripts use.", self._ask_plan)
        self.save = button("Save plan…", "Write this plan as TOML, for scripts.", self._ask_name)
        self.resume = button("Resume…", "Go on with a run that ended early.", self._ask_run)
        self.folder, self.name = QLineEdit(), QLineEdit()
        self.folder.setObjectName("folder")
        self.folder.setToolTip("The folder that gets a new folder for each run.")
        self.name.setObjectName("name")
        self.name.setToolTip("Each run gets this name and the next free number.")
        self.name.setMaximumWidth(130)
        browse = button("Browse…", "Choose the folder.", self._ask_folder)
        self.cost, self.remarks = Note(lines=1), Note()
        self.view = ScanView("Scan (of a stack, the highest level)")
        self.csa = ImagePane("Live CSA")
        self.csa.hide()
        self.running_dose = Text()
        self.regions = RegionBar(rig, messages, queue, self.form, self.folder.text)
        self.regions.draw_on(self.view)
        self.view.use("add")
        self.csa.view.setXLink(self.view.view)
        self.csa.view.setYLink(self.view.view)
        left, right = QWidget(), QWidget()
        column(left, self.form, row(self.load, self.save, self.resume), grow=self.form)
        left.setMinimumWidth(52 * self.fontMetrics().averageCharWidth())
        saving = row("Save in", self.folder, browse, "as", self.name)
        images = row(self.regions.overview, self.view, self.csa)
        parts = (self.cost, self.remarks, saving, images, self.running_dose, self.regions)
        column(right, *parts, grow=images).setContentsMargins(6, 2, 0, 0)
        self.addWidget(left)
        self.addWidget(right)
        self.setStretchFactor(1, 1)
        self.setChildrenCollapsible(False)
        self.setSizes([420, 920])
        self.form.changed.connect(debounced(self, self._estimate, 150))
        self.advice.advised.connect(self._take_advice)
        rig.calibrations_changed.connect(self._estimate)
        rig.happened.connect(self._follow)
        rig.changed.connect(self._lock)

    def reset(self) -> None:
        """The first settings for a rig."""
        self.folder.setText(str(Path(platformdirs.user_documents_dir()) / "csa-scope"))
        self.name.setText("simulated" if self._rig.config.is_simulated else "run")
        self.form.put(csa_scope.load_plan("demo").replace(scan=csa_scope.Scan()), follow=True)
        self.view.forget("Press Grab to record this plan.\nIts scan appears here.")
        self.csa.hide()
        self.regions.overview.hide()
        self.running_dose.clear()

    def record(self) -> None:
        with self._messages.reporting():
            plan, out = self.form.plan(), self.next_path("")
            self._start(out, lambda scope: scope.acquire(plan, out, reconstruct=False))

    def resume_run(self, path: Path) -> None:
        with self._messages.reporting():
            if not self._rig.is_free:
                raise csa_scope.DeviceError("The rig is not free.")
            run = csa_scope.open_run(path.resolve())
            self._start(run.path, lambda scope: scope.resume(run, reconstruct=False))
            self._resumed = run.path.name
            self._estimate()

    def _start(self, out: Path, work: Callable[[csa_scope.Microscope], object]) -> None:
        def begin(scope: csa_scope.Microscope) -> None:
            self._recording, self._has_result = out, False  # an earlier run's events are through
            work(scope)

        def ended(error: BaseException | None) -> None:
            self._recording, self._resumed = None, ""
            self._estimate()
            self.ended.emit(out)
            if error is None:
                self._messages.note(f"Recorded {out}.")
                if self._has_result:
                    self.finished.emit()
            elif (out / "run.json").exists():
                self._messages.note(f"Its finished frames are in {out}. “Resume…” goes on with it.")

        self.csa.hide()
        self._begin()
        self._rig.start(Task("acquire", begin, ended, ended))

    def start_live_csa(self) -> None:
        def ended(_: None) -> None:
            self._messages.warn("Live CSA has stopped to spare the sample.")

        with self._messages.reporting():
            work = partial(csa_scope.Microscope.live_csa, plan=self.form.plan())
            self.csa.title.setText("Live CSA")
            self.csa.clear("The first result appears when the first stack is done.")
            self.csa.show()
            self._begin()
            self._rig.start(Task("live-csa", work, ended, lambda _: self._show_dose()))

    def show_picture(self, picture: "Picture") -> None:
        self.view.show_picture(picture, 0, None, True)

    def open_plan(self, path: Path) -> None:
        with self._messages.reporting():
            self.form.put(plan := csa_scope.load_plan(path), follow=False)
            self._messages.note(f"Loaded the plan {path}.")
            for warning in plan.warnings:
                self._messages.warn(warning)

    def _lock(self) -> None:
        """While a plan is scanned, the form goes on showing that plan."""
        for widget in (self.form, self.regions, self.load, self.resume):
            widget.setEnabled(self._rig.job not in ("acquire", "live-csa"))

    def _show_dose(self) -> None:
        if scope := self._rig.scope:
            dose = words.energy(scope.beam.dose_mj - self._dose_before_mj)
            self.running_dose.setText(f"Dose since the start: {dose}")

    def _begin(self) -> None:
        self._messages.dismiss()
        self._dose_before_mj = self._rig.scope.beam.dose_mj if self._rig.scope else 0.0
        self.running_dose.clear()

    def next_path(self, ending: str) -> Path:
        """The next free name in the folder for runs."""
        name, folder = self.name.text().strip(), self.folder.text().strip()
        if not folder or not name or set(name) & set('<>:"/\\|?*\0') or "\0" in folder:
            raise csa_scope.InputError(
                'A run needs a folder to be saved in, and a name without < > : " / \\ | ? *.'
            )
        paths = (Path(folder).expanduser() / f"{name}_{n:05}{ending}" for n in itertools.count(1))
        return next(path for path in paths if not path.exists()).resolve()

    def _follow(self, event: object) -> None:
        scope = self._rig.scope
        if isinstance(event, csa_scope.StackSaved) and self._recording:
            self._has_result = True
            self.stack_saved.emit(self._recording, event.run, event.index)
        elif isinstance(event, csa_scope.StepBegun):
            self._messages.note(f"Recording {event.name} as {event.path}.")
        elif isinstance(event, csa_scope.Preview) and event.kind == "csa":
            picture = scope.picture() if scope else None
            if picture:  # which may be thinned out, so its pixels are not the result's
                width_nm = picture.pixel_nm * picture.light.shape[-1]
                self.csa.show_image(event.image, width_nm / event.image.shape[-1])
            self.csa.title.setText(f"Live CSA, stack {event.number + 1} (not saved)")
        elif isinstance(event, csa_scope.Progress) and scope:
            if event.task == "Scanning":
                self._show_dose()
            elif event.task.startswith("Calibrating") and not self.running_dose.text():
                self._dose_before_mj = scope.beam.dose_mj  # the plan has not started yet

    def _estimate(self) -> None:
        rig = self._rig
        self.regions.outline()
        if self._resumed:
            self._questions.withdraw("estimate")
            self.cost.say(
                f"Resuming {self._resumed} with its own plan, not the one shown.", "title"
            )
            self.remarks.say("")
            return
        try:
            plan = self.form.plan()
        except csa_scope.InputError as error:
            self._questions.withdraw("estimate")
            self._refused(error)
            return
        work = partial(csa_scope.estimate, plan, rig.config, calibrations=rig.folder)
        self._questions.ask("estimate", work, partial(self._show_cost, plan), self._refused)

    def _show_cost(self, plan: csa_scope.Plan, cost: "Estimate") -> None:
        self.form.explain(self._rig.config, plan.p_sat_mw or self._rig.p_sat_mw, (plan, cost))
        dose = "unknown until P_sat is" if cost.dose_mj is None else words.energy(cost.dose_mj)
        self.cost.say(
            f"Duration {words.duration(cost.duration_s)}      Dose {dose}      "
            f"Data {words.size(cost.data_bytes)}"
            + f"      {cost.stacks:,} stacks"
            * (cost.stacks > 1),
            "title",
        )
        first = ", ".join(words.CALIBRATIONS[kind] for kind in cost.calibrations_needed)
        remarks = [f"These calibrations come first: {first}."] * bool(first) + [*cost.warnings]
        self.remarks.say(words.plain(" ".join(remarks)), "warn" if cost.warnings else "dim")
        region = Rectangle(plan.scan.offset_um, *cost.field_um, plan.scan.rotation_deg)
        self.estimated.emit(
            None if plan.regions or plan.centre_um else region, cost.powers_mw or ()
        )

    def _refused(self, error: BaseException) -> None:
        self.form.explain(self._rig.config, self._rig.p_sat_mw, error)
        self.cost.say("This plan cannot run.", "bad")
        self.remarks.say(words.explain(error), "bad")
        self.estimated.emit(None, ())

    def _take_advice(self, advised: csa_scope.Plan) -> None:
        form, scan = self.form, advised.scan
        form.mode.put("stack")
        form.level_unit.put("alphas")
        form.levels.put_all(advised.alphas or ())
        form.p_sat.put(advised.p_sat_mw)
        form.scale_unit.put("pixel_nm")
        fields = (form.height_px, form.width_px, form.scale, form.dwell)
        for field, value in zip(fields, (*scan.size_px, scan.pixel_nm, scan.dwell_us), strict=True):
            field.put(value)
        form.two_way.setChecked(scan.two_way)  # the budget was met with it
        form.setCurrentIndex(0)

    def _ask_run(self) -> None:
        dialogs.ask_folder(self, "Resume a run", self.folder.text(), self.resume_run)

    def _ask_folder(self) -> None:
        dialogs.ask_folder(
            self, "Save runs in", self.folder.text(), lambda path: self.folder.setText(str(path))
        )

    def _ask_plan(self) -> None:
        dialogs.ask_file(self, "Load a plan", dialogs.TOML, self.open_plan)

    def _ask_name(self) -> None:
        def save(path: Path) -> None:
            with self._messages.reporting():
                self.form.plan().save(path, overwrite=True)
                self._messages.note(f"Saved the plan as {path}.")

        suggestion = Path(self.folder.text()) / "plan.toml"
        dialogs.ask_new_file(self, "Save the plan", suggestion, ".toml", save)
