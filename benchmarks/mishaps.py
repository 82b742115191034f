"""More disturbances, which nothing was designed for: mishaps of samples, rigs and files."""

import numpy as np
from disturbances import Rig, moved
from scipy import ndimage


def dim_band(rig: Rig) -> None:
    gains, top = np.ones((4, rig.size, 1)), rig.random.integers(30, 200)
    gains[rig.random.integers(4), top : top + rig.random.integers(5, 100)] -= rig.between(0.05, 0.4)
    rig.light.append(lambda frames: frames * gains)


def wrong_powers(rig: Rig) -> None:
    rig.alphas = rig.alphas * np.exp(rig.random.normal(size=4) * rig.between(0.1, 0.3))


def rotation(rig: Rig) -> None:
    y, x = np.indices((rig.size,) * 2) - rig.size / 2
    angles = rig.between(0.003, 0.02) * np.linspace(1, 0, 4)[:, None, None]
    rig.light.append(lambda frames: moved(frames, angles * x, -angles * y))


def shear(rig: Rig) -> None:
    time = np.arange(-3, 1)[:, None, None] + np.linspace(-0.5, 0.5, rig.size)[:, None]
    dx = rig.between(0.7, 3) * time
    rig.light.append(lambda frames: moved(frames, 0, dx))


def jump(rig: Rig) -> None:
    dy = np.zeros((4, rig.size, 1))
    dy[rig.random.integers(4), rig.random.integers(60, 200) :] = rig.between(1, 5)
    rig.light.append(lambda frames: moved(frames, dy, 0))


def stray_light(rig: Rig) -> None:
    glow = np.exp(0.5 * rig.smooth(np.inf, 40, 40)) * rig.between(0.05, 0.6)
    rig.light.append(lambda frames: frames + glow * frames[-1].mean())


def field_curvature(rig: Rig) -> None:
    radius, sigma = np.hypot(*np.indices((rig.size,) * 2) - rig.size / 2), rig.between(1.5, 4)
    share = np.minimum(radius / (0.6 * rig.size), 1) ** 2
    rig.light.append(lambda y: y + share * (ndimage.gaussian_filter(y, (0, sigma, sigma)) - y))


def other_law(rig: Rig) -> None:
    power = rig.between(1.15, 1.5) ** rig.random.choice([-1, 1])
    rig.dye = lambda law, a: law(a**power)


def dark_levels(rig: Rig) -> None:
    levels = rig.random.normal(size=(4, 1, 1)) * rig.between(0.02, 0.2)
    rig.detected.append(lambda frames: frames + levels * frames[-1].mean())


def cut_at_zero(rig: Rig) -> None:
    level = rig.between(0.05, 0.4)
    rig.detected.append(lambda frames: (frames - level * frames[-1].mean()).clip(0))


def few_bits(rig: Rig) -> None:
    steps = rig.between(12, 100)
    rig.detected.append(lambda frames: np.round(frames / frames.max() * steps))


def gamma(rig: Rig) -> None:
    power = rig.between(0.6, 0.9) ** rig.random.choice([-1, 1])
    rig.detected.append(lambda frames: frames**power)


def smoothed(rig: Rig) -> None:
    sigma = rig.between(0.6, 2)
    rig.detected.append(lambda frames: ndimage.gaussian_filter(frames, (0, sigma, sigma)))


def wrong_order(rig: Rig) -> None:
    order, first = np.arange(4), rig.random.integers(3)
    order[first : first + 2] = first + 1, first
    rig.detected.append(lambda frames: frames[order])


MISHAPS = [
    *(dim_band, wrong_powers, rotation, shear, jump, stray_light, field_curvature, other_law),
    *(dark_levels, cut_at_zero, few_bits, gamma, smoothed, wrong_order),
]
