"""A Micro-Manager device's properties, and the presets of groups, as a further device."""

import math
import time
from pathlib import Path

from csa_drivers.micro_manager import CoreDevice, explained
from csa_scope.errors import DeviceError, InputError, LimitError
from csa_scope.hardware.protocols import DeviceContext, Value

_NOT_SETTINGS = ("Name", "Description", "HubID")


class MicroManagerAccessory(CoreDevice):
    class Options(CoreDevice.Options):
        groups: tuple[str, ...] = ()
        """Each is a setting, whose values are the group's presets."""

    role, usual_settle_ms = "device", 0
    _options: Options

    def _find(self, config: Path, context: DeviceContext) -> str:
        mmc, label, groups = self._mmc, self._options.device, self._options.groups
        if any(c is not self._core and getattr(c, "guarded", 0) for c in context.shared.values()):
            raise InputError(f"Give the shutter, stage and focus the same configuration, {config}.")
        with explained("list its settings"):
            labels, known = mmc.getLoadedDevices(), mmc.getAvailableConfigGroups()
            if not (label in labels if label else groups) or not set(groups) <= set(known):
                raise InputError(
                    f"Set options.device to one of: {', '.join(labels)}. Or set options.groups to "
                    f"some of: {', '.join(known) or 'none is defined'}."
                )
            names = mmc.getDevicePropertyNames(label) if label else ()
            self._properties = [name for name in names if name not in (*_NOT_SETTINGS, *groups)]
            if label:
                self._require_unguarded(label, "", f"'{label}'")
            for group in groups:
                for preset in mmc.getAvailableConfigs(group):
                    self._writes(group, preset)
        return label or "Core"

    def choices(self) -> dict[str, tuple[Value, ...]]:
        mmc, at = self._mmc, self._label
        with explained("list its settings"):
            return {
                name: tuple(self._typed(name, v) for v in mmc.getAllowedPropertyValues(at, name))
                for name in self._properties
                if not (mmc.isPropertyReadOnly(at, name) or mmc.isPropertyPreInit(at, name))
            } | {group: tuple(mmc.getAvailableConfigs(group)) for group in self._options.groups}

    def state(self) -> dict[str, Value]:
        mmc, at = self._mmc, self._label
        with explained("read its settings"):
            read = {name: self._typed(name, mmc.getProperty(at, name)) for name in self._properties}
            return read | {group: mmc.getCurrentConfig(group) for group in self._options.groups}

    def set(self, setting: str, value: Value) -> None:
        if setting not in (choices := self.choices()):
            raise DeviceError(f"There is no setting '{setting}', only {', '.join(choices)}.")
        with explained(f"set {setting} to {value!r}"):
            writes = self._writes(setting, str(int(value) if isinstance(value, bool) else value))
            self._wait()
            for label, name, text in writes:
                self._mmc.setProperty(label, name, text)
                self._mmc.waitForDevice(label)
            time.sleep(self._settle_s)
            for label, name, text in writes:
                if not _is_same(found := self._mmc.getProperty(label, name), text):
                    raise DeviceError(f"{name} of '{label}' is {found!r} when set to {text!r}.")

    def _writes(self, setting: str, text: str) -> list[tuple[str, str, str]]:
        """List the device, property and value of each change. Raise unless all are allowed."""
        writes = [(self._options.device, setting, text)]
        if setting in self._options.groups:
            writes = list(self._mmc.getConfigData(setting, text))
        for label, name, value in writes:
            self._require_unguarded(label, "" if name == "Label" else value, f"{setting} = {text}")
        return writes

    def _require_unguarded(self, label: str, value: str, what: str) -> None:
        """Refuse a change that reaches a guarded device, or that points a utility at one."""
        guarded = self._driven_by(*self._core.guarded)
        guarded |= {"Core", *map(self._mmc.getParentLabel, guarded)}
        # A hub or a port is guarded itself, but other devices may share it.
        if reached := self._driven_by(label, value, with_ports=False) & guarded:
            raise LimitError(
                f"{what} would reach '{min(reached)}'. A further device may not change the Core, "
                "nor the rig's shutter, stage or focus, nor their hub or port. Choose another "
                "device, or take this one out of the preset."
            )

    def _driven_by(self, *labels: str, with_ports: bool = True) -> frozenset[str]:
        """Find these devices and those that their properties name, as a utility device's do."""
        mmc = self._mmc
        unseen = set(mmc.getLoadedDevices())
        found = [label for label in labels if label in unseen]
        for label in (label for label in found if label != "Core"):  # `found` grows meanwhile
            for name in set(mmc.getDevicePropertyNames(label)) - {"Label", *_NOT_SETTINGS}:
                if (other := mmc.getProperty(label, name)) in unseen:
                    unseen.remove(other)
                    if with_ports or mmc.getDeviceType(other).name != "SerialDevice":
                        found.append(other)
        return frozenset(found)

    def _typed(self, name: str, text: str) -> Value:
        kind = self._mmc.getPropertyType(self._label, name).name
        return int(text) if kind == "Integer" else float(text) if kind == "Float" else text


def _is_same(found: str, wanted: str) -> bool:
    try:  # Micro-Manager keeps four decimals
        return found == wanted or math.isclose(float(found), float(wanted), abs_tol=1e-4)
    except ValueError:
        return False
