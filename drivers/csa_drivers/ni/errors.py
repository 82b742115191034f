"""NI-DAQmx errors in plain words."""

from collections.abc import Iterator
from contextlib import contextmanager

from csa_scope.errors import DeviceError

OUTPUT_UNDERFLOWS = (-200290, -200621, -200018, -200016)
_TOO_SLOW = "Close other programs, or lower daq.sample_rate_hz."
_EXPLANATIONS = {
    (-200279, -200361, -200010): f"Input was overwritten before it could be read. {_TOO_SLOW}",
    OUTPUT_UNDERFLOWS: f"The card ran out of output samples. {_TOO_SLOW}",
    (-50103,): "The card is reserved by another task. Close NI MAX and other programs that use it.",
    (-200284,): "No samples arrived. Check that the sample clock reaches every card.",
    (-200077,): "The card cannot take one of the settings. Check the ranges and the sample rate.",
    (-200332, -200081): "The card cannot sample that fast. Lower daq.sample_rate_hz.",
    (-200220,): "There is no such card. Use the name that NI MAX shows, such as Dev1.",
    (-200170,): "The card has no such channel. With two outputs, the AOM needs a second card.",
    (-200561,): "An output was outside its range.",
    (-88705, -88709, -88710, -201003): "The card was unplugged or reset. Check its connection.",
    (-89120, -89125, -89137): (
        "The sample clock cannot be routed. Register the RTSI cable in NI MAX, or wire the clock "
        "and set daq.options.clock_out and clock_in."
    ),
    (-200644, -200678): "The watchdog closed the shutter, because the program had stalled.",
    (-200662,): "This card has no watchdog. Set shutter.options.watchdog = false to do without.",
}


@contextmanager
def explained() -> Iterator[None]:
    """Turn what `nidaqmx` raises into `DeviceError`."""
    from nidaqmx import errors

    try:
        yield
    except errors.DaqError as error:
        said = " ".join(str(error).split("\n\nTask Name")[0].split("Status Code")[0].split())
        plain = next((t for codes, t in _EXPLANATIONS.items() if error.error_code in codes), "")
        raise DeviceError(f"{plain} (NI error {error.error_code}: {said:.300})".strip()) from error
    except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
        raise DeviceError(
            "NI's driver is not installed. Install NI-DAQmx from ni.com, or run "
            "`python -m nidaqmx installdriver`; it exists for Windows and Linux. "
            "Simulated rigs and dry runs work without it."
        ) from error
    except errors.Error as error:
        raise DeviceError(f"NI-DAQmx failed: {error}") from error
