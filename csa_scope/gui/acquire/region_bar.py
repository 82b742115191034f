"""Drawing a plan's regions on the scan or on a stitched overview, and outlining them there."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

import csa_scope
from csa_scope.arrays import Array
from csa_scope.gui.acquire.plan_form import PlanForm
from csa_scope.gui.backend import tasks
from csa_scope.gui.backend.job_queue import Job, JobQueue
from csa_scope.gui.backend.rig_link import RigLink
from csa_scope.gui.widgets import dialogs
from csa_scope.gui.widgets.fields import Note, button, column, row
from csa_scope.gui.widgets.messages import Messages
from csa_scope.gui.widgets.scan_view import Rectangle, ScanView


class RegionBar(QWidget):
    """The buttons and the table of regions. Its `overview` goes beside the scan."""

    def __init__(
        self,
        rig: RigLink,
        messages: Messages,
        queue: JobQueue,
        form: PlanForm,
        folder: Callable[[], str],
    ) -> None:
        super().__init__()
        self._rig, self._messages, self._queue, self._form = rig, messages, queue, form
        self._views: list[ScanView] = []
        self._folder = folder
        self.overview, table = ScanView("Overview"), form.regions
        self.overview.hide()
        self.overview.use("add")
        self.draw_on(self.overview)
        tip = "Show a stitched run beside the scan, to draw regions on. Press again to close it."
        self.open = button("Overview…", tip, self._toggle_overview)
        tip = "Remove the chosen regions, or else the last."
        self.remove = button("Remove", tip, table.remove_chosen)
        self.clear = button("Remove all", "Grab then records one field.", partial(table.put, ()))
        hint = Note("Drag on an image to add a region. Grab records each in turn.", 1)
        column(self, buttons := row(hint, self.open, self.remove, self.clear), table)
        buttons.setStretch(0, 1)
        table.changed.connect(self._enable)
        self._enable()

    def draw_on(self, view: ScanView) -> None:
        """Take the regions that are drawn on this view, and outline them all there."""
        self._views.append(view)
        view.region_added.connect(self._add)

    def outline(self) -> None:
        with suppress(csa_scope.InputError):  # which the estimate shows
            fields = self._form.fields_on_sample(self._rig.config)
            for view in self._views:
                view.show_regions(fields)

    def _add(self, drawn: Rectangle) -> None:
        if self.isEnabled():
            self._form.regions.add(drawn, self._form.pixel_nm(self._rig.config))
        else:
            self._messages.warn("The plan cannot change while it is scanned.")

    def _enable(self) -> None:
        table = self._form.regions
        table.setVisible(table.rowCount() > 0)
        for each in (self.remove, self.clear):
            each.setEnabled(table.rowCount() > 0)

    def _toggle_overview(self) -> None:
        if self.overview.isHidden():
            dialogs.ask_folder(self, "Open a stitched run", self._folder(), self._read_overview)
        self.overview.hide()

    def _read_overview(self, path: Path) -> None:
        def show(found: tuple[Array, csa_scope.FieldOfView]) -> None:
            self.overview.title.setText(f"Overview: {path.name}")
            self.overview.show()
            self.overview.show_image(found[0], found[1].pixel_nm)
            self.overview.locate(found[1])

        work = partial(csa_scope.read_overview, path)
        self._queue.add(Job("Reading", tasks.call, (work,), show, self._messages.fail), True)
