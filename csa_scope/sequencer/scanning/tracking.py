"""Following a sample's drift through a series: refocusing, and re-centring the scan."""

from collections.abc import Callable

import numpy as np

from csa_scope.arrays import Array
from csa_scope.calibration.focusing import image_shift_px, without_spikes
from csa_scope.errors import CalibrationError
from csa_scope.hardware.rig import Rig
from csa_scope.sequencer.planning.rasters import CENTRING_FRAMES, probe_scan
from csa_scope.sequencer.planning.schedule import Schedule
from csa_scope.sequencer.scanning.autofocus import autofocus
from csa_scope.sequencer.scanning.measure import scan_light
from csa_scope.sequencer.scanning.stage import go_to
from csa_scope.storage.positions import Position


class Tracker:
    """Follows one position. What it cannot find, or may not follow, it holds with a warning."""

    def __init__(
        self, rig: Rig, schedule: Schedule, place: Position, warn: Callable[[str], None]
    ) -> None:
        assert schedule.plan.tracking is not None
        self._rig, self._schedule, self._place, self._warn = rig, schedule, place, warn
        self._limits, self._name = schedule.plan.tracking, place.name or "the sample"
        self.drift_um = np.zeros(3)
        """How far the scan has followed in x and y, and the focus in z."""
        self._reference: Array | None = None
        # A single plane is the sharpest one. A z-stack keeps its first distance from that.
        self._sharpest_um = None if schedule.route.planes_um != (0,) else place.z_um

    def follow(self) -> None:
        """Measure the drift. The stage must be at the position already."""
        self._rig.monitor.calibrating, self._rig.monitor.attenuation = True, 1.0
        try:
            if self._limits.focus:
                self._refocus()
            if self._limits.centre:
                self._recentre()
        finally:
            self._rig.monitor.calibrating = False

    @property
    def _offset_um(self) -> tuple[float, float]:
        x_um, y_um = np.add(self._schedule.plan.scan.offset_um, self.drift_um[:2]).tolist()
        return x_um, y_um

    def _refocus(self) -> None:
        rig, planes_um, most_um = self._rig, self._schedule.route.planes_um, self._limits.max_z_um
        planned_um, limits_um = self._place.z_um, rig.config.limits.focus_um
        assert planned_um is not None
        assert limits_um is not None
        origin_um = self._sharpest_um
        if origin_um is None:
            origin_um = planned_um + (min(planes_um) + max(planes_um)) / 2
        within_um = (  # where the sharpest plane may go, so that every plane stays in bounds
            origin_um + max(-most_um, limits_um[0] - planned_um - min(planes_um)),
            origin_um + min(most_um, limits_um[1] - planned_um - max(planes_um)),
        )
        go_to(rig, Position(z_um=origin_um + self.drift_um[2]))
        try:
            found = autofocus(rig, self._schedule.calibrations, self._offset_um, None, within_um)
        except CalibrationError:
            self._warn(
                f"The focus of {self._name} was not found within tracking.max_z_um and the rig's "
                "limits, and was left where it was."
            )
            return
        if self._sharpest_um is None:
            self._sharpest_um = found.z_um - self.drift_um[2]
        self.drift_um[2] = found.z_um - self._sharpest_um

    def _recentre(self) -> None:
        rig, known = self._rig, self._schedule.calibrations
        if self._place.z_um is not None and not self._limits.focus:
            middle_um = float(np.median(self._schedule.route.planes_um))
            go_to(rig, Position(z_um=self._place.z_um + middle_um))
        scan = probe_scan(rig.config, self._offset_um)
        raster, light, _ = scan_light(
            rig, known, scan, rig.config.low_power_mw, average=CENTRING_FRAMES
        )
        image = without_spikes(light[0])
        if self._reference is None:
            self._reference = image
        elif (shift_px := image_shift_px(image, self._reference)) is None:
            self._warn(f"The field of {self._name} was not recognised, and was not re-centred.")
        else:
            drift_um = self.drift_um[:2] + np.array(shift_px[::-1]) * raster.pixel_um
            if np.abs(drift_um).max() <= self._limits.max_xy_um:
                self.drift_um[:2] = drift_um
            else:
                self._warn(f"The drift of {self._name} is past tracking.max_xy_um, and stays.")
