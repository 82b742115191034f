"""The dock that reconstructs a layer in the background."""

import weakref
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

import numpy as np
from qtpy import QtWidgets
from qtpy.QtCore import Qt, QTimer

from csa_scope.arrays import Array
from csa_scope.errors import Cancelled, CsaError, InputError, printable, word_settings
from csa_scope.jobs.worker import Worker
from csa_scope.napari_plugin.job import solve
from csa_scope.napari_plugin.reader import KEY, geometry
from csa_scope.quantities import read_quantities, read_quantity
from csa_scope.reconstruction.inputs.imaging import Imaging
from csa_scope.reconstruction.methods.method import Method
from csa_scope.storage.external.formats.base import Scale, length_nm, require_loadable
from csa_scope.storage.external.images import open_image
from csa_scope.storage.ome_tiff import Series
from csa_scope.storage.run.reader import Run
from csa_scope.wording import word_resolution

_LABELS = {
    "level_axis": "Level axis",
    "model": "Dye",
    "alphas": "Levels as α",
    "powers_mw": "or powers (mW)",
    "p_sat_mw": "P_sat (mW)",
    "na": "NA",
    "wavelength_nm": "Wavelength (nm)",
    "pixel_nm": "Pixel (nm)",
    "strength": "Strength",
}
_HINTS = {
    "alphas": "0.3, 0.9, 1.8, 3",
    "p_sat_mw": "fitted to the stack",
    "pixel_nm": "the layer's scale",
    "strength": "1; higher is smoother",
}
_MODELS: dict[str, dict[str, Any]] = {
    "two-photon": {"model": "two-photon"},
    "one-photon (cw)": {"model": "cw"},
    "unsaturated two-photon frame": {"photons": 2},
    "unsaturated one-photon frame": {"photons": 1},
}


class ReconstructWidget(QtWidgets.QWidget):
    """Reconstructs the selected layer's stack at the sliders' position, into a new layer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._worker = napari_viewer, Worker()
        self._job: Future[tuple[Array, dict[str, Any]]] | None = None
        self._stage, self._placed = [""], dict[str, Any]()
        self.destroyed.connect(weakref.finalize(self, self._worker.close))
        self.axis, self.model = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        self.model.addItems(list(_MODELS))
        self.fields = {key: QtWidgets.QLineEdit() for key in list(_LABELS)[2:]}
        self.about, self.status = QtWidgets.QLabel(), QtWidgets.QLabel()
        self.start, self.cancel = map(QtWidgets.QPushButton, ("Reconstruct", "Cancel"))
        self.bar = QtWidgets.QProgressBar()
        self.bar.setRange(0, 0)  # the solver stops when it has converged
        self._form = QtWidgets.QFormLayout(self)
        self._form.addRow(self.about)
        self._rows = {"level_axis": self.axis, "model": self.model, **self.fields}
        for key, widget in self._rows.items():
            self._form.addRow(_LABELS[key], widget)
        for key, hint in _HINTS.items():
            self.fields[key].setPlaceholderText(hint)
        self._form.addRow(self.cancel, self.start)
        self._form.addRow(self.bar)
        self._form.addRow(self.status)
        for label in (self.about, self.status):
            label.setTextFormat(Qt.TextFormat.PlainText)
            label.setWordWrap(True)
        self._timer = QTimer(self, interval=100)
        self._timer.timeout.connect(self._poll)
        self.start.clicked.connect(self._begin)
        self.cancel.clicked.connect(self._stop)
        napari_viewer.layers.selection.events.active.connect(self._offer)
        self._layer: Any = None
        self._offer()

    def _offer(self, event: object = None) -> None:
        """Follow the selection, but stay with the stack when its result is selected."""
        layers, active = self._viewer.layers, self._viewer.layers.selection.active
        stacks = [layer for layer in layers if _is_input(layer)]
        kept = self._layer if self._layer in stacks else stacks[-1] if stacks else None
        if (layer := active if active in stacks else kept) is not self._layer or layer is None:
            self._layer = layer
            self._fill(layer)
        self._show_busy()

    def _fill(self, layer: Any) -> None:
        known = {} if layer is None else layer.metadata.get(KEY, {})
        for key, widget in self._rows.items():
            self._form.setRowVisible(widget, key == "strength" or "run" not in known)
        self.about.setText("Open an image." if layer is None else f"Layer: {printable(layer.name)}")
        self.axis.clear()
        for number, size in enumerate(() if layer is None else layer.data.shape[:-2]):
            self.axis.addItem(f"{layer.axis_labels[number]} ({size})", number)
        for key in ("na", "wavelength_nm"):
            self.fields[key].setPlaceholderText("the file's, if it has one" * ("image" in known))

    def _show_busy(self) -> None:
        self.start.setEnabled(self._job is None and self._layer is not None)
        self.cancel.setEnabled(self._job is not None)
        self.bar.setVisible(self._job is not None)

    def _begin(self) -> None:
        try:
            self._stage = stage = ["Starting"]
            self._job = self._worker.submit(solve, *self._request(self._layer), listen=stage.append)
        except CsaError as error:
            self._say(str(error))
        else:
            self._timer.start()
            self._poll()
        self._show_busy()

    def _stop(self) -> None:
        self._stage.append("Cancelling")
        if self._job and not self._job.cancel():
            self._worker.interrupt()

    def _request(self, layer: Any) -> tuple[Any, Imaging, Method, dict[str, Any]]:
        """The job's arguments. Also notes where its result will lie."""
        known, shape = layer.metadata.get(KEY, {}), layer.data.shape
        index = np.rint(layer.world_to_data(self._viewer.dims.point)).astype(int)
        index = np.clip(index, 0, np.subtract(shape, 1)).tolist()
        values = self._typed(["strength"] if "run" in known else list(self.fields))
        method = Method(strength=values.pop("strength", 1.0))
        self._placed = {key: getattr(layer, key)[-2:] for key in ("scale", "translate", "units")}
        self._placed |= {"name": layer.name.removesuffix(" raw"), "axis_labels": ("Y", "X")}
        self._placed["rotate"] = layer.rotate[-2:, -2:]
        if layer.blending == "additive":  # one of several channels
            self._placed |= {"blending": "additive", "colormap": layer.colormap}
        if "run" in known:
            at, info = dict(zip(known["axes"], index, strict=True)), Run(known["run"]).info
            where = {"timepoint": at.get("T", 0), "position": at.get("P", known["position"])}
            if info.volume:
                self._placed |= geometry("ZYX", Scale(info.pixel_nm, None, info.z_step_nm))
            else:
                where["plane"] = at.get("Z", 0)
            return known["run"], Imaging(channel=known["channel"]), method, where
        values |= _MODELS[self.model.currentText()]
        axis = self.axis.currentData() if "model" in values else None
        if "image" in known:
            values = _recorded(known, index, axis, values) | values
        require_loadable(layer.name, (1 if axis is None else shape[axis], *shape[-2:]), 4)
        cut = [slice(None) if n == axis else at for n, at in enumerate(index[:-2])]
        frames = np.asarray(layer.data[(*cut,)]).reshape(-1, *shape[-2:])
        y_nm, x_nm = (length_nm(abs(layer.scale[n]), str(layer.units[n])) for n in (-2, -1))
        sizes = dict(zip("CYX", frames.shape, strict=True))
        stack = Series(frames, sizes, x_nm, {}, aspect=Scale(x_nm, y_nm).aspect)
        return stack, Imaging(**values), method, {}

    def _typed(self, keys: list[str]) -> dict[str, Any]:
        values = {}
        for key in keys:
            if text := self.fields[key].text().strip():
                read = read_quantities if key in ("alphas", "powers_mw") else read_quantity
                try:
                    values[key] = read(text, "mW" if key.endswith("_mw") else None)
                except InputError as error:
                    raise InputError(f"‹{key}›: {error}") from None
        return values

    def _poll(self) -> None:
        assert self._job is not None
        if not self._job.done():
            if "Cancelling" in self._stage:  # the process may have started only since
                self._worker.interrupt()
            self._say(f"{self._stage[-1]}…")
            return
        job, self._job = self._job, None
        self._timer.stop()
        self._show_busy()
        try:
            if "Cancelling" in self._stage:
                raise Cancelled("Cancelled.")
            self._add(*job.result())
        except CsaError as error:
            self._say(str(error))

    def _add(self, image: Array, summary: dict[str, Any]) -> None:
        kind = "CSA" if summary["saturated"] else "deconvolved"
        options = {"colormap": "magma"} | self._placed | {"name": f"{self._placed['name']} {kind}"}
        self._viewer.add_image(image, metadata={KEY: {"summary": summary}}, **options)
        evidence, lines = summary["evidence"], [c["text"] for c in summary["corrections"]]
        self._say(
            "\n\n".join(
                [evidence["verdict"], word_resolution(summary), *lines, *summary["warnings"]]
            )
        )

    def _say(self, text: str) -> None:
        self.status.setText(printable(word_settings(text, _worded)))


def _worded(key: str, value: object) -> str:
    return f"“{_LABELS[key]}”" if key in _LABELS else f"--{key.replace('_', '-')} (command line)"


def _is_input(layer: Any) -> bool:
    is_grey = hasattr(layer, "rgb") and not (layer.rgb or layer.multiscale)
    return is_grey and "summary" not in layer.metadata.get(KEY, {})


def _recorded(
    known: dict[str, Any], index: list[int], axis: int | None, typed: dict[str, Any]
) -> dict[str, Any]:
    """The NA, the wavelength and the powers that a layer's file holds for this stack."""
    with ExitStack() as cleanup:
        image = open_image(known["image"], cleanup)
    image.require_picture()
    channels = image.channels[known["channel"] - 1 :][:1] if "channel" in known else image.channels
    if "C" in known["axes"] and (at := known["axes"].index("C")) != axis:
        channels = (channels[index[at]],)
    found: dict[str, Any] = {"na": image.recorded.na}
    if len({channel.wavelength_nm for channel in channels}) == 1:
        found["wavelength_nm"] = channels[0].wavelength_nm
    if len(channels) > 1 and "alphas" not in typed and all(c.power_mw for c in channels):
        found["powers_mw"] = [channel.power_mw for channel in channels]
    return found
