"""The window: it lays out the parts, and connects them."""

import gc
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pyqtgraph.util.garbage_collector import GarbageCollector
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QKeyEvent, QMouseEvent
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QMainWindow,
    QSizePolicy,
    QSplitter,
    QStackedWidget,
    QTabBar,
    QWidget,
)

import csa_scope
from csa_scope.gui.acquire.page import AcquirePage
from csa_scope.gui.backend.background import Questions
from csa_scope.gui.backend.job_queue import JobQueue
from csa_scope.gui.backend.rig_link import RigLink
from csa_scope.gui.beam_bar import BeamBar
from csa_scope.gui.calibrate.page import CalibratePage
from csa_scope.gui.guide import next_step
from csa_scope.gui.live.page import LivePage
from csa_scope.gui.memory import Memory
from csa_scope.gui.menus import Command, Menus
from csa_scope.gui.new_rig import NewRigDialog
from csa_scope.gui.progress_bar import TaskProgress
from csa_scope.gui.results.page import ResultsPage
from csa_scope.gui.widgets import dialogs, theme
from csa_scope.gui.widgets.fields import Text, button, column, keeping_room, row
from csa_scope.gui.widgets.messages import Messages
from csa_scope.gui.widgets.scan_view import Rectangle

if TYPE_CHECKING:
    from csa_scope.hardware.rig_file import RigConfig

_PRESSES = (QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick)


class Window(QMainWindow):
    def __init__(self, rig: "str | Path | RigConfig", calibrations: Path | None = None) -> None:
        super().__init__()
        self._source, config = rig, csa_scope.load_rig(rig)
        self.closing_error: BaseException | None = None
        self._closed = self._insists = self._has_looked = False
        self._shown: tuple[object, int, int] = (None, -1, 0)
        """The microscope, the tab and the serial of the picture on show."""
        self.messages, self._questions = Messages(), Questions(self)
        self.rig = RigLink(self, config, calibrations, self.messages, self._questions)
        self.queue = JobQueue(self, self.messages)
        self.live = LivePage(self.rig, self.messages, lambda end: self.acquire.next_path(end))
        self.calibrate = CalibratePage(self.rig, self.messages)
        self.acquire = AcquirePage(self.rig, self.messages, self._questions, self.queue)
        self.results = ResultsPage(self.queue, self.messages, self.acquire.folder.text)
        pages = {
            "Live": self.live,
            "Calibrate": self.calibrate,
            "Acquire": self.acquire,
            "Results": self.results,
        }
        self._memory = Memory(self, pages)
        # A plot item that is collected on the scan's thread can crash the program with the beam on.
        self._collector = GarbageCollector(0.25)
        self._lay_out(pages)
        self._add_menus()
        self._connect()
        self._memory.recall_layout()
        self._open(config)

    def _lay_out(self, pages: dict[str, QSplitter]) -> None:
        self.beam, self.progress, self.badge = BeamBar(self.rig), TaskProgress(self.rig), Text()
        tip = "Scan continuously at low power, to find the sample. Nothing is saved."
        self.focus = button("Focus", tip, self._toggle_focus, "main")
        tip = "Scan one image with the live settings, and save it beside the runs."
        self.snap = button("Snap", tip, self._snap, "main")
        tip = "Record the plan on the Acquire tab, and reconstruct it."
        self.grab_run = button("Grab", tip, self._grab, "main")
        tip = "Scan the plan's stack again and again, and show each result. Nothing is saved."
        self.live_csa = button("Live CSA", tip, self._toggle_live_csa, "main")
        for toggle in (self.focus, self.live_csa):
            toggle.setCheckable(True)
        self._lighting = (self.focus, self.snap, self.grab_run, self.live_csa)
        for lighting in self._lighting:  # no stray space bar lights it
            lighting.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        tip = "Read the rig file again, and open its devices anew."
        self.reconnect = button("Connect", tip, lambda: self.open_rig_file(self._source))
        self.tabs, self._pages, self.guide = QTabBar(), QStackedWidget(), Text(tone="guide")
        self.tabs.setDrawBase(False)
        self.tabs.setUsesScrollButtons(False)
        for number, (name, page) in enumerate(pages.items(), start=1):
            self.tabs.addTab(f"{number}  {name}")
            self._pages.addWidget(page)
        self.guide.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.guide.setIndent(16)
        keeping_room(self.reconnect)
        top = row(self.beam, self.reconnect, *self._lighting, None, self.badge)
        self.menus, news = Menus(), QWidget()
        column(news, self.guide, self.messages)
        news.setFixedHeight(self.messages.sizeHint().height())  # so that a message moves nothing
        steps = row(self.menus, self.tabs, news)
        steps.setStretch(2, 1)
        self.setCentralWidget(centre := QWidget())
        layout = column(centre, top, steps, self._pages, grow=self._pages)
        layout.setContentsMargins(8, 4, 8, 0)
        self.log = QDockWidget("Log")
        self.log.setObjectName("log")
        self.log.setWidget(self.messages.log)
        self.log.setTitleBarWidget(QWidget())
        self.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, self.log)
        self.resizeDocks([self.log], [44], Qt.Orientation.Vertical)
        self.statusBar().addPermanentWidget(self.progress, 1)
        self.statusBar().setSizeGripEnabled(False)
        self.setAcceptDrops(True)
        room = self.screen().availableSize()
        self.resize(min(room.width(), 1600), min(room.height() - 32, 900))

    def _add_menus(self) -> None:
        live, stage = self.live, self.live.stage.buttons
        file: dict[str, Command] = {
            "&New rig file…": self._new_rig,
            "Open &rig file…": partial(
                dialogs.ask_file, self, "Open a rig file", dialogs.TOML, self.open_rig_file
            ),
            "Re&connect the rig": self.reconnect,
            "Open r&un…\tCtrl+O": self.results.open_run,
            "Open &images…\tCtrl+I": self.results.open_images,
            "&Quit\tCtrl+Q": self.close,
        }
        scan: dict[str, Command] = {
            "&Focus\tCtrl+F": self.focus,
            "&Snap\tCtrl+S": self.snap,
            "&Grab\tCtrl+G": self.grab_run,
            "&Live CSA\tCtrl+L": self.live_csa,
            "&Autofocus\tCtrl+T": live.stage.autofocus,
            "Al&ign…": live.align,
            "More power\tCtrl+Up": partial(live.controls.power_by, 1.1),
            "Less power\tCtrl+Down": partial(live.controls.power_by, 1 / 1.1),
            "Zoom in\tCtrl+=": live.controls.zoom_in,
            "Zoom out\tCtrl+-": live.controls.zoom_out,
        }
        for axis, (name, *keys) in enumerate(
            (("X", "Left", "Right"), ("Y", "Up", "Down"), ("Focus", "PgDown", "PgUp"))
        ):
            scan[f"{name} −\tAlt+{keys[0]}"] = stage[axis, -1]
            scan[f"{name} +\tAlt+{keys[1]}"] = stage[axis, 1]
        view: dict[str, Command] = {
            f"{self.tabs.tabText(n).split()[1]}\tCtrl+{n + 1}": partial(
                self.tabs.setCurrentIndex, n
            )
            for n in range(self.tabs.count())
        }
        view["Log"] = self.log.toggleViewAction().trigger
        for title, commands in (("&File", file), ("&Scan", scan), ("&View", view)):
            self.menus.add(title, commands)

    def _connect(self) -> None:
        self.tabs.currentChanged.connect(self._pages.setCurrentIndex)
        for signal in (
            self.rig.changed,
            self.rig.calibrations_changed,
            self.queue.changed,
            self.tabs.currentChanged,
        ):
            signal.connect(self._refresh)
        self.rig.connected.connect(self._trust_again)
        self.live.aimed.connect(self.acquire.form.aim)
        self.live.region_wanted.connect(self._plan_region)
        self.acquire.regions.draw_on(self.live.view)
        self.live.devices.listed.connect(self.acquire.form.offer_devices)
        self.messages.measure.clicked.connect(self._measure_power)
        self.live.stage.end_set.connect(self.acquire.form.series.set_end)
        self.live.stage.located.connect(self.acquire.form.series.map.show_stage)
        self.acquire.form.series.map.chosen.connect(self.live.stage.go_to)
        self.acquire.ended.connect(self.results.entries.ended)
        self.messages.shown.connect(self.guide.setHidden)
        self.acquire.estimated.connect(self._show_plan)
        self.acquire.stack_saved.connect(self.results.recorded)
        self.acquire.form.series.add_here.clicked.connect(self.live.stage.add_here.click)
        self.live.stage.position_added.connect(self.acquire.form.series.add_position)
        self.acquire.finished.connect(lambda: self.show_page(self.results))
        self.results.opened.connect(lambda: self.show_page(self.results))
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._show_picture)
        self._timer.start(15)
        if app := QApplication.instance():  # so that Esc also works in dialogs, menus and lists
            app.installEventFilter(self)

    def show_page(self, page: QWidget) -> None:
        self.tabs.setCurrentIndex(self._pages.indexOf(page))

    def open_rig_file(self, path: "str | Path | RigConfig") -> None:
        """Read a rig file and open its rig. The same file again keeps the window's settings."""
        with self.messages.reporting():
            if self.rig.job in ("acquire", "calibrate"):
                raise csa_scope.DeviceError("The rig is busy. Press STOP first, or let it finish.")
            config = csa_scope.load_rig(path)
            if is_other := path != self._source:
                self._remember()
                self.rig.folder = None  # a folder that was given holds the other rig's calibrations
            elif self.rig.config.tuned_from_nm and not config.laser:  # it is still tuned so
                config = config.with_wavelength(self.rig.config.optics.wavelength_nm)
            self._source = path
            self._open(config, is_other)

    def _open(self, config: "RigConfig", afresh: bool = True) -> None:
        self.messages.dismiss()
        self.rig.open(config)
        self.live.follow_rig()
        self.acquire.form.channels.offer(config)
        if afresh:
            self.live.reset()
            self.acquire.reset()
            self._memory.recall(config.name)
            self._has_looked = False
        kind = "SIMULATED RIG, no laser" if config.is_simulated else config.name
        self.setWindowTitle(f"{config.name} – csa-scope")
        self.badge.say(kind[:32], "lamp-warn" if config.is_simulated else "title")
        self.badge.setToolTip("File, Open rig file… opens another rig.")

    def _toggle_focus(self) -> None:
        if self.rig.job == "live":
            self.rig.stop()
        else:
            self.messages.dismiss()
            self.show_page(self.live)
            self.live.focus()
        self._refresh()

    def _toggle_live_csa(self) -> None:
        if self.rig.job == "live-csa":
            self.rig.stop()
        else:
            self.show_page(self.acquire)
            self.acquire.start_live_csa()
        self._refresh()

    def _snap(self) -> None:
        self.show_page(self.live)
        self.live.snap()

    def _plan_region(self, region: Rectangle) -> None:
        self.show_page(self.acquire)
        self.acquire.form.cover(region, self.rig.config)

    def _measure_power(self) -> None:
        self.show_page(self.calibrate)
        self.calibrate.measure("power")

    def _new_rig(self) -> None:
        with self.messages.reporting():
            NewRigDialog(self, self.open_rig_file)

    def _grab(self) -> None:
        self.show_page(self.acquire)
        self.acquire.record()

    def _show_plan(self, region: Rectangle | None, levels_mw: tuple[float, ...]) -> None:
        self.live.view.outline("Grab", region, theme.ACCENT)
        self.calibrate.mark_levels(levels_mw)

    def _refresh(self) -> None:
        rig = self.rig
        for lighting in self._lighting:
            lighting.setEnabled(rig.is_free)
        self.focus.setChecked(rig.job == "live")
        self.live_csa.setChecked(rig.job == "live-csa")
        self.reconnect.setVisible(rig.job is None and (rig.scope is None or rig.lost))
        for name in ("New rig file…", "Open rig file…", "Reconnect the rig"):
            self.menus.commands[name].setEnabled(rig.job not in ("connect", "acquire", "calibrate"))
        tab = self.tabs.tabText(self.tabs.currentIndex()).split()[1]
        has_result = any(entry.comparison for entry in self.results.entries.all)
        self.guide.setText(
            next_step(rig, tab, self._has_looked, bool(self.calibrate.missing), has_result)
        )

    def _show_picture(self) -> None:
        scope, tab, job = self.rig.scope, self.tabs.currentIndex(), self.rig.running
        page = (self.live, self.calibrate, self.acquire, None)[tab]
        serial = self._shown[2] if self._shown[:2] == (scope, tab) else 0
        if not (scope and page and (picture := scope.picture(serial))):
            return
        self._shown = (scope, tab, picture.serial)
        if picture.is_calibration == (page is self.calibrate):
            page.show_picture(picture)
        if job and job.job == "live" and not self._has_looked:
            self._has_looked = True
            self._refresh()

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Let Esc and a press on STOP through, whichever list, menu or dialog would take them."""
        if isinstance(event, QKeyEvent) and event.key() == Qt.Key.Key_Escape and self.rig.job:
            self.rig.stop()
        elif isinstance(event, QMouseEvent) and event.type() in _PRESSES and self.rig.job:
            stop = self.beam.stop
            is_on_stop = stop.rect().contains(stop.mapFromGlobal(event.globalPosition().toPoint()))
            if is_on_stop and QApplication.activePopupWidget():
                self.rig.stop()
        return False

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        urls = event.mimeData().urls()
        if urls and all(url.isLocalFile() for url in urls):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent) -> None:
        paths = [Path(url.toLocalFile()) for url in event.mimeData().urls()]
        event.acceptProposedAction()
        if len(paths) == 1 and paths[0].suffix.lower() == ".toml":
            self.show_page(self.acquire)
            self.acquire.open_plan(paths[0])
        else:
            self.results.open(paths)

    def closeEvent(self, event: QCloseEvent) -> None:
        """If the beam is not known to be dark, the window stays once to say so."""
        if self._release_rig() or self._insists:
            self._finish()
            event.accept()
        else:
            self._insists = True
            event.ignore()

    def close_for_good(self) -> None:
        """For a signal, when nobody may be there to read a message."""
        self._insists = True
        self.close()

    def _trust_again(self) -> None:
        self.closing_error, self._insists = None, False

    def _release_rig(self) -> bool:
        try:
            self.rig.close()
        except csa_scope.DeviceError as error:
            self.closing_error = error
            self.messages.fail(type(error)(f"Close the window again to quit. {error.args[0]}"))
            return False
        return True

    def _finish(self) -> None:
        if self._closed:
            return
        self._closed = True
        if app := QApplication.instance():
            app.removeEventFilter(self)
        for timer in self.findChildren(QTimer):
            timer.stop()
        self.queue.close()
        self._questions.close()
        self._collector.timer.stop()
        gc.enable()
        self._remember()

    def _remember(self) -> None:
        if not self._memory.keep(self.rig.config.name):
            text = f"The window's settings could not be written to {self._memory.path}."
            self.messages.warn(text)
            sys.stderr.write(f"Warning: {text}\n")
