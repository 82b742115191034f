"""One line that leads a new user from a cold rig to a CSA image."""

from csa_scope.gui.backend.rig_link import RigLink

_BUSY = {
    "connect": "Opening the rig, with the beam dark…",
    "calibrate": "Calibrating. STOP or Esc ends it.",
    "align": "The beam is held on for alignment. STOP or Esc darkens it.",
    "tune": "Tuning the laser, with the beam dark…",
    "focus": "Finding the focus, at low power…",
    "acquire": "Recording. The result follows on the Results tab.",
    "live-csa": "Each stack is reconstructed but not saved. Press Grab to record one.",
}


def next_step(
    rig: RigLink, tab: str, has_looked: bool, uncalibrated: bool, has_result: bool
) -> str:
    if rig.job in _BUSY:
        return _BUSY[rig.job]
    if rig.scope is None:
        return "The rig is not open. Check its devices, and press Connect. Results work without it."
    if tab == "Results":
        if has_result:
            return (
                "Read the verdicts. For a figure, pick a stack, drag the line in CSA, and zoom in."
            )
        return "Grab records a stack. You can also open an earlier run, or your own images."
    if (power := rig.calibrations.get("power")) and power.chore:
        if power.problem:
            return "Start here: press Align… if need be. Then measure the power, under Calibrate."
        if not has_looked:
            return "Put the sample in place, and press Focus."
    if tab == "Live" and rig.job == "live":
        then = "Calibrate" if uncalibrated else "Acquire"
        return f"Bring the sample into focus and into the Grab frame, then go on to {then}."
    if tab == "Live" and not has_looked:
        return "Start here: press Focus to see the sample at low power."
    if uncalibrated and tab == "Calibrate":
        return "Press “Calibrate all that is missing”."
    if uncalibrated and tab == "Live":
        return "Next: open Calibrate."
    if tab == "Acquire":
        return "Check the levels, the duration and the dose, then press Grab."
    return "Calibrated. Next: open Acquire, check the plan, and press Grab."
