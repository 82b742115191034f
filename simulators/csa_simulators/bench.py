"""The virtual bench: volts in, light on a specimen, volts out."""

import math
from threading import Event

import numpy as np

from csa_scope.arrays import Array
from csa_scope.errors import Cancelled, InputError
from csa_scope.hardware.rig_file import MeterSection, RigConfig
from csa_simulators import samples
from csa_simulators.clutter import add_clutter
from csa_simulators.focus import FocalSpot
from csa_simulators.noise import Waver
from csa_simulators.parameters import Simulation
from csa_simulators.parts import LowPass, Mirror, Modulator, Photomultiplier, TunableLaser
from csa_simulators.slab import Slab
from csa_simulators.specimen import Specimen, is_still

_REFERENCE_PATCH_UM = 200.0
_IDLE_SAMPLES = 256


class Bench:
    """Laser, AOM, pick-off meter, shutter, galvos, objective, specimen and PMTs, in that order.

    Devices drive it through `run`, `idle`, `held_v` and the shutter, stage and focus. `is_dark`,
    `dose_mj`, `galvos_tripped`, `defocus_um`, `p_sat_mw`, `null_v` and `truth` are only for tests
    and scores. `[simulation]` describes it at the rig file's own wavelength.
    """

    def __init__(self, rig: RigConfig) -> None:
        self.laser = TunableLaser(rig.optics.wavelength_nm)
        self._meter_ratio = rig.meter_ratio[0]
        self._rig = rig = rig.with_wavelength(rig.tuned_from_nm)
        self.simulation = sim = Simulation.parse(rig.simulation, "Rig file, [simulation]")
        self._random = np.random.default_rng([sim.seed, 0])
        self.spot = spot = FocalSpot(rig.optics, sim)
        self._p_sat_mw = sim.p_sat_mw or rig.limits.power_mw / (3 if spot.order == 2 else 8)
        self._drift_um_per_s = (
            np.array([0.005, -0.003]) * spot.unit_um
            if sim.drift_nm_per_s is None
            else np.array(sim.drift_nm_per_s) / 1e3
        )
        self._um_per_v = np.array(rig.galvos.um_per_v)
        self.held_v = np.array([*(rig.galvos.park_um / self._um_per_v), rig.aom.off_v])
        lag_us = 1.1 * rig.galvos.lag_us if sim.galvo_lag_us is None else sim.galvo_lag_us
        self._mirrors = [Mirror(lag_us / 1e6, sim.galvo_trip_v, v) for v in self.held_v[:2]]
        self._later_lag_us = lag_us + sim.galvo_lag_change_us
        if self._later_lag_us < 0:
            raise InputError(
                f"Rig file, [simulation]: 'galvo_lag_change_us' would make the lag of {lag_us:g} "
                "µs negative."
            )
        self._jitters = [
            Waver(sim.galvo_jitter_ms / 1e3, sim.random_for(f"jitter in {axis}")) for axis in "xy"
        ]
        self._modulator = Modulator(rig, sim)
        self._tubes = [Photomultiplier(section, sim, self._random) for section in rig.detectors]
        self._head = rig.meter or MeterSection(driver="simulated")
        self._meter = LowPass(sim.meter_time_constant_s or self._head.settle_s / 6)
        self.head_in_place = True
        """Whether a hand-held meter takes the sample's place while the outputs are steady."""
        self._specimens: dict[str, Specimen | Slab] = {}
        self._stop: Event | None = None
        self._drive_um = self._focus_um = 0.0
        self._focus_nm = rig.optics.wavelength_nm
        self._opens_at_s = math.inf
        self._stage_um = np.zeros(2)
        self.time_s = 0.0
        self.dose_mj = 0.0
        self.stray_light_hz = 0.0
        if sim.realtime or sim.sample not in samples.BUILT_IN:
            self._specimen("sample")  # a scan must neither wait for it, nor meet a bad file
        for number in range(len(sim.dyes)):
            self._specimen(f"dye {number + 1}")

    def run(self, outputs_v: Array, rate_hz: float, stop: Event | None = None) -> Array:
        """Play X, Y and AOM samples. Returns what the detectors' inputs read meanwhile.

        If `stop` is set while the fluorescence is being worked out, this raises `Cancelled`. The
        samples still count as played, but some of their bleaching may be left out.
        """
        start_s, self._stop = self.time_s, stop
        try:
            lights = self._shine(outputs_v, 1 / rate_hz) + self.stray_light_hz
        finally:
            self._stop = None
        # A detector without a dye of its own sees the first one's light through a dimmer filter.
        seen = (lights[n] if n < len(lights) else lights[0] / 2**n for n in range(len(self._tubes)))
        inputs = [
            tube(hz, start_s, 1 / rate_hz) for tube, hz in zip(self._tubes, seen, strict=True)
        ]
        if wire := self.simulation.loopback:
            inputs[0] = np.dot(wire, outputs_v[:2]) + self._random.normal(0, 3e-4, inputs[0].size)
        return np.array(inputs, np.float32)

    def inputs_v(self) -> Array:
        """What the detectors' inputs read with the outputs held."""
        return np.asarray(self.run(np.repeat(self.held_v[:, None], 16, 1), 1e5).mean(axis=1))

    def idle(self, seconds: float) -> None:
        """Let time pass with the outputs held."""
        if seconds < 1e-6:  # such as a rounding error; the AOM's delay would be countless samples
            self.time_s += max(seconds, 0)
        else:
            self._shine(
                np.repeat(self.held_v[:, None], _IDLE_SAMPLES, 1), seconds / _IDLE_SAMPLES, True
            )

    def set_shutter(self, is_open: bool) -> None:
        if not is_open:
            self._opens_at_s = math.inf
        elif not self.shutter_open:
            self._opens_at_s = self.time_s + 0.7 * self._rig.shutter.opening_ms / 1e3

    def move_stage(self, x_um: float, y_um: float) -> None:
        miss_um = self._random.normal(0, self.simulation.stage_repeatability_um, 2)
        self._stage_um = np.array([x_um, y_um]) + miss_um

    def move_focus(self, z_um: float) -> None:
        self._drive_um = z_um

    def tune(self, wavelength_nm: float, by_hand: bool = False) -> None:
        """Change the wavelength. By hand, the laser has already arrived."""
        if wavelength_nm != self.laser.target_nm:
            takes_s = 0 if by_hand else self.simulation.laser_tuning_s
            self.laser.tune(wavelength_nm, self.time_s, takes_s)
            self._meter_ratio = self._rig.with_wavelength(wavelength_nm).meter_ratio[0]

    @property
    def _spot_area(self) -> float:
        """Over that at the rig file's wavelength. Every P_sat goes with it."""
        return (self.laser.target_nm / self._rig.optics.wavelength_nm) ** 2

    @property
    def p_sat_mw(self) -> float:
        return self._p_sat_mw * self._spot_area

    @property
    def null_v(self) -> float:
        return self._modulator.null_v(self.laser.target_nm)

    def set_gain(self, detector: str, volts: float) -> None:
        tube = self._tubes[[section.name for section in self._rig.detectors].index(detector)]
        tube.gain = (volts / 0.7) ** self.simulation.pmt_gain_exponent

    @property
    def defocus_um(self) -> float:
        """How far the focus lies above what is under the objective."""
        sim, name = self.simulation, self._place(self.time_s)[0]
        own_um = {"beads": sim.beads_z_um, "sheet": sim.dye_sheet_z_um}.get(name, 0.0)
        drift_um = sim.focus_drift_nm_per_s / 1e3 * self.time_s
        return self._drive_um + sim.defocus_um - own_um - drift_um

    def _refocus(self) -> None:
        """Work the focus out again, only once light needs it and it has changed noticeably."""
        z_um, nm = self.defocus_um, self.laser.target_nm
        if abs(z_um - self._focus_um) > 0.005 or nm != self._focus_nm:
            self._focus_um, self._focus_nm = z_um, nm
            self.spot.defocus(z_um, nm)
            if isinstance(slab := self._specimens.get("sample"), Slab):
                slab.focus_at(z_um, nm)

    def meter_mw(self) -> float:
        """Light on the meter's head as it shows it, with a small offset until it is zeroed."""
        full_mw = self._rig.limits.power_mw / self._head.ratio
        gain, floor = self._random.normal(0, self.simulation.meter_noise, 2)
        return float(self._meter.value * (1 + gain) + full_mw * (1e-3 + floor / 100))

    @property
    def shutter_open(self) -> bool:
        return self._opens_at_s < math.inf

    @property
    def is_dark(self) -> bool:
        return not self.shutter_open and bool(self.held_v[2] == self._rig.aom.off_v)

    @property
    def galvos_tripped(self) -> bool:
        return any(mirror.tripped for mirror in self._mirrors)

    def truth(
        self,
        x_um: Array,
        y_um: Array,
        pixel_um: float,
        time_s: float | Array,
        plane_um: tuple[float, float] = (0.0, 1.0),
        dye: int = 0,
    ) -> Array:
        """The unbleached sample at these scan positions and times, averaged over a pixel.

        Of a thick one, `plane_um` is the z and the step of a plane. `dye` counts the detectors.
        """
        name, origin_um = self._place(0)
        specimen, drift = self._specimen(f"dye {dye}" if dye else name), self._drift_um_per_s
        centres = np.array(
            [y_um + origin_um[1] - drift[1] * time_s, x_um + origin_um[0] - drift[0] * time_s]
        )
        offsets = (np.arange(4) - 1.5) / 4 * pixel_um
        shifts = [np.array([dy, dx])[:, None, None] for dy in offsets for dx in offsets]
        if isinstance(specimen, Slab):
            return np.asarray(
                np.mean([specimen.density_in(centres + s, *plane_um) for s in shifts], 0)
            )
        return np.asarray(np.mean([specimen.density_at(centres + s) for s in shifts], axis=0))

    def _shine(self, outputs_v: Array, dt_s: float, idle: bool = False) -> Array:
        count = outputs_v.shape[1]
        laser = self.laser.state(self.time_s)
        power_mw, faint = self._modulator(outputs_v[2], self.time_s, dt_s, laser.wavelength_nm)
        metered_mw = power_mw = power_mw * (laser.is_on and laser.shutter_open)
        power_mw = power_mw * (self.time_s + dt_s * np.arange(count) >= self._opens_at_s)
        if self._head.placement == "sample":
            metered_mw = power_mw * (idle and self.head_in_place)
            power_mw = power_mw - metered_mw
        self._meter(metered_mw / self._meter_ratio, dt_s)
        if (
            self.simulation.galvo_lag_change_us
            and self.time_s >= self.simulation.galvo_lag_change_at_s
        ):
            for mirror in self._mirrors:
                mirror.set_lag(self._later_lag_us / 1e6)
        xy_um = np.array([m(v, dt_s) for m, v in zip(self._mirrors, outputs_v[:2], strict=True)])
        middle_s = self.time_s + count * dt_s / 2
        self.held_v = outputs_v[:, -1].astype(float)
        self.time_s += count * dt_s
        self.dose_mj += float(power_mw.sum()) * dt_s
        dyes = self.simulation.dyes
        photons_hz = np.zeros((1 + len(dyes), count))
        if power_mw.any() and (laser.is_mode_locked or self.spot.order == 1):
            self._refocus()
            name, origin_um = self._place(middle_s)
            xy_um = self._shaken(xy_um * self._um_per_v[:, None] + origin_um[:, None], dt_s)
            lit = {name: self._p_sat_mw}
            if name == "sample":
                lit[name] = self.simulation.sample_p_sat_mw or self._p_sat_mw
                lit |= {f"dye {n}": dye.p_sat_mw for n, dye in enumerate(dyes, start=1)}
            for row, (which, p_sat_mw) in enumerate(lit.items()):
                alpha = (power_mw / (p_sat_mw * self._spot_area)) ** self.spot.order
                photons_hz[row] = self._specimen(which).expose(
                    xy_um[::-1], alpha, faint, dt_s, self.simulation.realtime
                )
        return photons_hz

    def _shaken(self, xy_um: Array, dt_s: float) -> Array:
        """Add the mirrors' jitter. A parked beam is spared, so that its bleaching stays exact."""
        if not any(jitter_nm := self.simulation.galvo_jitter_nm):
            return xy_um
        wavers = np.array([waver(xy_um.shape[1], dt_s) for waver in self._jitters])
        moving = ~is_still(xy_um / self.spot.grid_um)
        moving[0] = moving[:2].any()  # the first sample has none before it
        return np.asarray(xy_um + np.array(jitter_nm)[:, None] / 1e3 * wavers * moving)

    def _checkpoint(self) -> None:
        if self._stop and self._stop.is_set():
            raise Cancelled("Cancelled.")

    def _place(self, time_s: float) -> tuple[str, Array]:
        """What lies under the objective, and which point of it is in the middle of the field."""
        origin_um = self._stage_um - self._drift_um_per_s * time_s
        calibration = self._rig.calibration
        for name, at_um in (
            ("beads", calibration.beads_at_um),
            ("sheet", calibration.dye_sheet_at_um),
        ):
            if at_um and np.abs(self._stage_um - at_um).max() < _REFERENCE_PATCH_UM:
                return name, origin_um - at_um
        return "sample", origin_um

    def _specimen(self, name: str) -> Specimen | Slab:
        if name not in self._specimens:
            self.spot.defocus(0.0)  # a brightness is meant in focus, and before any tuning
            try:
                self._specimens[name] = self._prepare(name)
            finally:
                self.spot.defocus(self._focus_um, self._focus_nm)
        return self._specimens[name]

    def _prepare(self, name: str) -> Specimen | Slab:
        sim, spot = self.simulation, self.spot
        dyes = {f"dye {n}": dye.sample for n, dye in enumerate(sim.dyes, start=1)}
        random = np.random.default_rng(
            [sim.seed, 1 + ("sample", "beads", "sheet", *dyes).index(name)]
        )
        if name == "beads":  # nanodiamonds: bright at low power, and they do not bleach
            density = samples.beads(spot, random, self._rig.calibration.bead_nm)
            specimen = Specimen(density, spot, 0, self._checkpoint)
            low_alpha = (self._rig.low_power_mw / self._p_sat_mw) ** spot.order
            specimen.scale_to(sim.reference_hz / 3, low_alpha, 99.8)
            return specimen
        bleaching_per_s = sim.bleaching_per_s
        if bleaching_per_s is None:  # about a tenth of the dye in a default four-level stack
            bleaching_per_s = 50.0 if spot.order == 2 else 10.0
        if name == "sample" and sim.thickness_um:
            slab = Slab(spot, sim, random, bleaching_per_s, self._checkpoint)
            slab.focus_at(self._focus_um, self._focus_nm)
            return slab
        kind = {"sheet": "sheet", "sample": sim.sample, **dyes}[name]
        if kind == "beads":
            density = samples.beads(spot, random, self._rig.calibration.bead_nm)
        elif kind in samples.BUILT_IN:
            density = samples.BUILT_IN[kind](spot, random)
        elif (path := self._rig.folder / kind).is_file():
            density = samples.from_image(path, sim.sample_pixel_nm, spot)
        else:
            raise InputError(
                f"The sample '{kind}' is neither an image file nor one of: "
                f"{', '.join(samples.BUILT_IN)}."
            )
        specimen = Specimen(density, spot, bleaching_per_s, self._checkpoint)
        specimen.scale_to(sim.reference_hz if name == "sheet" else sim.brightness_hz, 3, 99.8)
        if name == "sample" and sim.is_cluttered:
            add_clutter(specimen, spot, sim)
        return specimen
