"""Settings that the plan form and the table of regions both hold as one line of text."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import csa_scope


def read_gain(text: str) -> float | dict[str, float]:
    if "=" not in text:
        return csa_scope.read_quantity(text)
    pairs = (part.rpartition("=") for part in text.split(","))
    return {name.strip(): csa_scope.read_quantity(volts) for name, _, volts in pairs}


def write_gain(gain_v: float | Mapping[str, float]) -> str:
    if isinstance(gain_v, Mapping):
        return ", ".join(f"{name} = {volts!r}" for name, volts in gain_v.items())
    return repr(gain_v)


def read_devices(text: str) -> dict[str, Any]:
    """Read the inside of a TOML table, such as `wheel.Label = "GFP", lamp.level = 3`."""
    try:
        return dict(tomllib.loads(f"devices = {{{text}}}")["devices"])
    except (ValueError, RecursionError):
        raise csa_scope.InputError(
            'Write the devices as in: wheel.Filter = "green", lamp.level = 3.'
        ) from None


def write_devices(devices: Mapping[str, Mapping[str, Any]]) -> str:
    return ", ".join(
        f"{_key(name)}.{_key(key)} = {json.dumps(value, ensure_ascii=False)}"
        for name, settings in devices.items()
        for key, value in settings.items()
    )


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
