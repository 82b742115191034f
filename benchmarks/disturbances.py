"""Saturated stacks as a real rig and a real sample would spoil them, made from a seed.

The forward model here shares no code with csa-scope.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from cases import OPTICS, SHARED, specimen
from scipy import ndimage, optimize, signal

ALPHAS = {"cw": (0.2, 1, 3, 8), "two-photon": (0.29, 0.8807, 1.81, 2.98)}
OBJECTS = ["fibres", "blobs", "sted_tubulin", "pores", "glow", "sted_actin_rings", "beads"]
OBJECTS = [kind for kind in OBJECTS if SHARED.is_dir() or not kind.startswith("sted")]
RADIUS = 96


@dataclass
class Rig:
    """What is true. A disturbance changes it, or adds a step on the way to the frames."""

    model: str
    random: np.random.Generator
    size: int
    alphas: np.ndarray
    stretch: np.ndarray = field(default_factory=lambda: np.eye(2))
    waves: np.ndarray = field(default_factory=lambda: np.zeros(8))
    """RMS of astigmatism, coma and trefoil (two each), spherical aberration and defocus."""
    dye: Callable = lambda law, a: law(a)
    light: list[Callable] = field(default_factory=list)
    detected: list[Callable] = field(default_factory=list)
    unscored: np.ndarray | None = None
    sample: np.ndarray | None = None
    whole: np.ndarray | None = None
    """The object, once it is drawn."""

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def smooth(self, *sigmas: float) -> np.ndarray:
        """Levels × y × x of unit variance. An infinite sigma makes it constant along that axis."""
        sides = (len(self.alphas), self.size, self.size)
        shape = [1 if np.isinf(s) else side for s, side in zip(sigmas, sides, strict=True)]
        noise = ndimage.gaussian_filter(
            self.random.normal(size=shape), np.nan_to_num(sigmas, posinf=0), mode="wrap"
        )
        return (noise - noise.mean()) / noise.std()

    def epsfs(self, in_focus: bool = False) -> np.ndarray:
        na, wavelength_nm, pixel_nm = OPTICS[self.model]
        axis = np.linspace(-1.5, 1.5, 241)
        v, u = np.tensordot(self.stretch, np.meshgrid(axis, axis, indexing="ij"), 1)
        rho, phi = np.hypot(u, v), np.arctan2(v, u)
        radial = {2: 6**0.5 * rho**2, 1: 8**0.5 * (3 * rho**3 - 2 * rho), 3: 8**0.5 * rho**3}
        modes = [r * turn(m * phi) for m, r in radial.items() for turn in (np.cos, np.sin)]
        modes += [5**0.5 * (6 * rho**4 - 6 * rho**2), 3**0.5 * 2 * rho**2]
        aperture = np.clip((1 - rho) * 80 + 0.5, 0, 1)
        offsets = np.arange(-RADIUS, RADIUS + 1) * pixel_nm * na / wavelength_nm
        travel = np.exp(2j * np.pi * np.outer(offsets, axis))

        def intensity(waves: np.ndarray) -> np.ndarray:
            pupil = aperture * np.exp(2j * np.pi * np.tensordot(waves, modes, 1))
            return np.abs(travel @ pupil @ travel.T) ** 2

        focused = intensity(np.r_[self.waves[:-1], 0])
        h = (focused if in_focus else intensity(self.waves)) / focused.max()
        if self.model == "cw":
            return self.dye(lambda a: a / (1 + a), np.multiply.outer(self.alphas, h))
        a = np.multiply.outer(self.alphas, h**2)
        return self.dye(lambda a: np.tanh(a) / (1 + 2 * np.tanh(a)), a)


def moved(frames: np.ndarray, dy: np.ndarray | float, dx: np.ndarray | float) -> np.ndarray:
    y, x = np.indices(frames.shape[1:])
    dy, dx = (np.broadcast_to(d, frames.shape) for d in (dy, dx))
    return np.array(
        [
            ndimage.map_coordinates(frame, [y + down, x + across], mode="mirror")
            for frame, down, across in zip(frames, dy, dx, strict=True)
        ]
    )


def aberrated(rig: Rig) -> None:
    waves = rig.random.normal(size=7)
    rig.waves[:7] = waves / np.linalg.norm(waves) * rig.between(0.05, 0.09)


def wrong_width(rig: Rig) -> None:
    angle = rig.random.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    rig.stretch = turn @ np.diag([rig.between(0.9, 1.15), rig.between(1.1, 1.35)]) @ turn.T


def wrong_p_sat(rig: Rig) -> None:
    rig.alphas = rig.alphas * rig.between(1.5, 2.5) ** rig.random.choice([-1, 1])


def dipoles(rig: Rig) -> None:
    power = 2 if rig.model == "cw" else 4
    rates = (power + 1) * ((np.arange(12) + 0.5) / 12) ** power
    rig.dye = lambda law, a: sum(law(a * rate) for rate in rates)


def unsaturated(rig: Rig) -> None:
    rig.alphas = rig.alphas * 1e-3


def aggregate(rig: Rig) -> None:
    y, x = np.indices((rig.size,) * 2) - rig.random.uniform(0.2, 0.8, (2, 1, 1)) * rig.size
    clump = rig.between(30, 300) * np.exp(-(y * y + x * x) / (2 * rig.between(2, 4) ** 2))
    rig.unscored = np.hypot(y, x) < 40

    def add(frames: np.ndarray) -> np.ndarray:
        psfs = rig.epsfs()
        images = [signal.fftconvolve(clump, psf, "same") / psfs[-1].sum() for psf in psfs]
        return frames + np.percentile(frames[-1], 99) * np.array(images)

    rig.light.append(add)


def haze(rig: Rig) -> None:
    glow = np.exp(0.5 * rig.smooth(np.inf, *[rig.between(10, 30)] * 2))
    glow = glow / glow.mean() * rig.between(0.3, 1.5) * (rig.alphas / rig.alphas[-1])[:, None, None]
    rig.light.append(lambda frames: frames + glow * frames[-1].mean())


def bleaching(rig: Rig) -> None:
    rate = rig.between(0.2, 0.5) * np.exp(0.4 * rig.smooth(np.inf, *[rig.between(15, 35)] * 2))
    dose = np.cumsum(rig.alphas ** rig.random.uniform(0, 1))
    rig.light.append(lambda frames: frames * np.exp(rate * (1 - dose / dose[-1])[:, None, None]))


def shading(rig: Rig) -> None:
    """α falls to 0.4 from one side of the field to the other."""
    angle, top = rig.random.uniform(0, 2 * np.pi), rig.alphas
    y, x = np.indices((rig.size,) * 2)
    across = y * np.sin(angle) + x * np.cos(angle)
    place = 4 * (across - across.min()) / np.ptp(across)

    def fade(frames: np.ndarray) -> np.ndarray:
        total, means = np.zeros_like(frames), []
        for n, factor in enumerate(np.linspace(1, 0.4, 5)):
            rig.alphas = top * factor
            images = [signal.fftconvolve(rig.whole, psf, "valid") for psf in rig.epsfs()]
            total += np.array(images) * np.maximum(1 - np.abs(place - n), 0)
            means.append(images[-1].mean())
        return total * frames[-1].mean() / means[0]

    rig.light.append(fade)


def flicker(rig: Rig) -> None:
    gains = 1 + rig.between(0.01, 0.06) * rig.smooth(0, rig.random.choice([0, 0, 1.5]), np.inf)
    rig.light.append(lambda frames: frames * gains)


def streaks(rig: Rig) -> None:
    gains = 1 + rig.between(0.01, 0.03) * rig.smooth(0, 0, rig.between(1.5, 8))
    rig.light.append(lambda frames: frames * gains)


def zigzag(rig: Rig) -> None:
    dx = rig.between(0.5, 3) * (-1.0) ** np.arange(rig.size)[:, None]
    rig.light.append(lambda frames: moved(frames, 0, dx))


def jitter(rig: Rig) -> None:
    rows, both = rig.random.choice([0, 1, 2.5]), rig.random.integers(2)
    dy, dx = (rig.between(0.3, 1) * rig.smooth(0, rows, np.inf) for _ in "yx")
    rig.light.append(lambda frames: moved(frames, 0.6 * dy * both, dx))


def slow_preamp(rig: Rig) -> None:
    keep = rig.between(0.25, 0.6)
    rig.detected.append(
        lambda frames: signal.lfilter([1 - keep], [1, -keep], frames, zi=keep * frames[..., :1])[0]
    )


def spikes(rig: Rig) -> None:
    hit = rig.random.uniform(size=(len(rig.alphas), rig.size, rig.size)) < rig.between(1e-4, 1e-3)
    heights = hit * rig.between(2, 12) * rig.random.uniform(0.3, 1, hit.shape)
    rig.detected.append(lambda frames: frames + heights * frames[-1].mean())


def hum(rig: Rig) -> None:
    (y, x), angle = np.indices((rig.size,) * 2), rig.random.uniform(0, np.pi)
    phase = 2 * np.pi * rig.between(0.03, 0.25) * (y * np.sin(angle) + x * np.cos(angle))
    phases = rig.random.uniform(0, 7, (len(rig.alphas), 1, 1))
    waves = rig.between(0.02, 0.1) * np.sin(phase + phases)
    rig.detected.append(lambda frames: frames + waves * frames[-1].mean())


def bad_day(rig: Rig) -> None:
    for disturb in (wrong_width, wrong_p_sat, haze, zigzag, flicker, spikes, slow_preamp):
        disturb(rig)


def defocus(rig: Rig) -> None:
    rig.waves[-1] = rig.between(0.08, 0.25)


def warp(rig: Rig) -> None:
    dy, dx = (rig.between(0.4, 2) * rig.smooth(0, 25, 25) for _ in "yx")
    dy[-1] = dx[-1] = 0
    rig.light.append(lambda frames: moved(frames, dy, dx))


def blinking(rig: Rig) -> None:
    gains = np.exp(rig.between(0.03, 0.15) * rig.smooth(0, 4, 4))
    rig.light.append(lambda frames: frames * gains)


def compression(rig: Rig) -> None:
    bend = rig.between(0.1, 0.6)
    rig.detected.append(lambda frames: frames / (1 + bend * frames / frames.max()))


def ringing(rig: Rig) -> None:
    echo, delay = rig.between(0.1, 0.3), rig.random.integers(4, 12)
    rig.detected.append(lambda frames: frames + echo * np.roll(frames, delay, -1))


def columns(rig: Rig) -> None:
    gains = 1 + rig.between(0.01, 0.04) * rig.smooth(np.inf, np.inf, 1)
    rig.light.append(lambda frames: frames * gains)


def pick_up(rig: Rig) -> None:
    waves = rig.between(0.01, 0.05) * rig.smooth(np.inf, np.inf, 1)
    rig.detected.append(lambda frames: frames + waves * frames[-1].mean())


def baseline(rig: Rig) -> None:
    levels = rig.between(0.01, 0.05) * rig.smooth(0, rig.random.choice([0, 1.5]), np.inf)
    rig.detected.append(lambda frames: frames + levels * frames[-1].mean())


def turned(rig: Rig) -> None:
    """Flicker and jitter, in an image that was turned by 90°."""
    gains = 1 + rig.between(0.01, 0.04) * rig.smooth(0, np.inf, 0)
    dy = rig.between(0.1, 0.7) * rig.smooth(0, np.inf, 1)
    rig.light.append(lambda frames: moved(frames * gains, dy, 0))


def focus_drift(rig: Rig) -> None:
    blurs = rig.between(1.5, 4) * np.linspace(0, 1, len(rig.alphas))
    rig.light.append(lambda frames: np.array(list(map(ndimage.gaussian_filter, frames, blurs))))


def two_dyes(rig: Rig) -> None:
    share, factor = 1 / (1 + np.exp(3 * rig.smooth(np.inf, 25, 25))), rig.between(2, 6)
    gains = ((1 + rig.alphas / 3) / (1 + factor * rig.alphas / 3))[:, None, None]
    rig.light.append(lambda frames: frames * (1 + share * (gains / gains[-1] - 1)))


def chirp(rig: Rig) -> None:
    time = np.arange(len(rig.alphas) * rig.size**2).reshape(-1, rig.size, rig.size)
    wander = ndimage.gaussian_filter1d(rig.random.normal(size=time.size), 100).reshape(time.shape)
    waves = rig.between(0.02, 0.1) * np.sin(rig.between(0.2, 0.6) * time + 60 * wander)
    rig.detected.append(lambda frames: frames + waves * frames[-1].mean())


def line_target(rig: Rig) -> None:
    """Straight lines across the field, nearly along an axis, seen with a wrong calibration."""
    side = rig.size + 2 * RADIUS
    heights = (rig.random.uniform(size=2 * side) < 0.06) * rig.random.uniform(0.3, 1, 2 * side)
    angle = np.radians(rig.random.choice([0, 90]) + rig.random.choice([0, 0, 0.5, 2, 10]))
    y, x = np.indices((side, side)) - side / 2
    across = side + y * np.cos(angle) + x * np.sin(angle)
    rig.sample = 0.005 + ndimage.map_coordinates(ndimage.gaussian_filter1d(heights, 1), [across])
    rig.random.choice([clean, wrong_width, wrong_p_sat])(rig)


def clean(rig: Rig) -> None:
    pass


CORRECTED = [
    *(clean, aberrated, wrong_width, wrong_p_sat, dipoles, unsaturated, aggregate, haze),
    *(bleaching, flicker, streaks, zigzag, jitter, slow_preamp, spikes, hum, bad_day),
    *(baseline, columns, pick_up, line_target, shading, warp),
]
UNMODELLED = [defocus, blinking, compression, ringing, turned, focus_drift, two_dyes, chirp]
"""Kinds for which csa-scope has no correction of their own."""


@dataclass(frozen=True)
class Disturbed:
    name: str
    model: str
    alphas: np.ndarray
    """As they are believed to be."""
    frames: np.ndarray
    truth: np.ndarray
    """NaN where it is not scored."""
    calm: np.ndarray
    """The same stack without the disturbance."""
    psfs: np.ndarray
    """The true ePSFs of `calm`."""


def scene(kind: str, side: int, random: np.random.Generator) -> np.ndarray:
    if kind not in ("blobs", "glow"):
        return specimen(kind, side, random)
    noise = ndimage.gaussian_filter(random.normal(size=(side, side)), 5 if kind == "blobs" else 25)
    noise /= noise.std()
    if kind == "blobs":
        return ndimage.gaussian_filter(1.0 * (noise > random.uniform(0.7, 1.3)), 1.2)
    fibres = specimen("fibres", side, random)
    return fibres * (np.roll(noise, 90, 0) > 0) + 4 * fibres.mean() * np.exp(0.6 * noise)


def disturbed(
    disturb: Callable[[Rig], None],
    seed: int,
    size: int = 256,
    photon_range: tuple[float, float] = (100, 5000),
) -> Disturbed:
    """The object, the optics, the light and the disturbance's size all go by chance."""
    random = np.random.default_rng([seed, *disturb.__name__.encode()])
    model, kind = str(random.choice(list(OPTICS))), str(random.choice(OBJECTS))
    rig = Rig(model, random, size, np.array(ALPHAS[model]))
    whole, photons = scene(kind, size + 2 * RADIUS, random), round(rig.between(*photon_range))
    disturb(rig)
    if rig.sample is not None:
        whole, kind = rig.sample, "lines"
    rig.whole = whole
    psfs, ideal = rig.epsfs(), rig.epsfs(in_focus=True)
    light, calm = (
        np.array([signal.fftconvolve(whole, psf, "valid") for psf in each])
        for each in (psfs, ideal)
    )
    light, calm = (photons / calm[-1].mean() * values.clip(0) for values in (light, calm))
    for step in rig.light:
        light = step(light)
    frames = random.poisson(light.clip(0)).astype(float)
    for step in rig.detected:
        frames = step(frames)
    truth = whole[RADIUS:-RADIUS, RADIUS:-RADIUS]
    truth = truth if rig.unscored is None else np.where(rig.unscored, np.nan, truth)
    name = f"{disturb.__name__} {seed}: {kind}, {model}, {photons} photons"
    return Disturbed(
        name,
        model,
        np.array(ALPHAS[model], float),
        frames.astype(np.float32),
        truth,
        random.poisson(calm),
        ideal,
    )


def aligned(image: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """The image after its best shift of up to three pixels, and its error then."""
    spectrum, scored = np.fft.rfft2(np.pad(image, 8, "reflect")), np.isfinite(truth[8:-8, 8:-8])
    t = truth[8:-8, 8:-8][scored].astype(float)

    def shifted(shift: np.ndarray) -> np.ndarray:
        ramp = ndimage.fourier_shift(spectrum, np.clip(shift, -3, 3), image.shape[1] + 16)
        return np.fft.irfft2(ramp)[8:-8, 8:-8]

    def error(shift: np.ndarray) -> float:
        x = shifted(shift)[8:-8, 8:-8][scored]
        return float(np.linalg.norm(x * (x @ t) / (x @ x) - t) / np.linalg.norm(t))

    options = {"initial_simplex": [(0, 0), (0.5, 0), (0, 0.5)], "xatol": 0.03, "fatol": 1e-3}
    best = optimize.minimize(error, (0, 0), method="Nelder-Mead", options=options)
    return shifted(best.x), float(best.fun)
