"""The translation of `nidaqmx`'s errors into ours, each with its remedy."""

from nidaqmx import errors
from nidaqmx.error_codes import DAQmxErrors as Code

from ...core.errors import ConfigError, OpmdError
from .errors import DeviceError, MissingInputError, SettingsRefusedError

_OVERRUNS = {
    Code.SAMPLES_NO_LONGER_AVAILABLE: "Free the processor, or raise ni.buffer_s.",
    Code.INPUT_FIFO_OVERFLOW: "Give the chassis a USB port of its own, with no hub.",
    Code.INPUT_FIFO_OVERFLOW_2: "Give the chassis a USB port of its own, with no hub.",
    Code.ADC_OVERRUN: "If this repeats, lower ni.oversample.",
}
_MISCONFIGURED = {
    Code.INVALID_ATTRIBUTE_VALUE: "Check the terminal modes, ranges and rates in [ni].",
    Code.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO: "Lower ni.rate or ni.oversample.",
    Code.SAMP_RATE_TOO_HIGH: "Lower ni.rate or ni.oversample.",
    Code.AI_CONV_RATE_TOO_HIGH: "Lower ni.convert_rate.",
}
_RESERVED = (Code.PAL_RESOURCE_RESERVED, Code.RESOURCE_ALREADY_RESERVED)


def is_unreachable(error: Exception) -> bool:
    """Whether a gRPC server is down or hung, as opposed to refusing one call."""
    if not isinstance(error, errors.RpcError):
        return False
    return error.rpc_code.name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")


def explain(error: errors.Error, server: str | None) -> OpmdError:
    """A `DeviceError` if a new task may cure `error`, or else a `ConfigError`."""
    if isinstance(error, errors.DaqNotFoundError):
        return ConfigError(
            "NI-DAQmx is not installed. Install it with `python -m nidaqmx installdriver` or from "
            "https://www.ni.com/downloads, or reach a machine that has it through NI's gRPC device "
            "server (ni.server, --server)."
        )
    if isinstance(error, errors.DaqNotSupportedError):
        return ConfigError(
            "NI-DAQmx runs only on Windows and Linux. Run NI's gRPC device server on such a "
            "machine, and name it (ni.server, --server)."
        )
    if is_unreachable(error):
        return DeviceError(
            f"NI's gRPC device server at {server} does not answer. Check that it runs, that its "
            "configuration listens on that address, and that both ends agree on TLS.",
            "server",
        )
    if isinstance(error, errors.RpcError):
        return DeviceError(f"NI's gRPC device server at {server} refused a call: {error}", "server")
    if not isinstance(error, errors.DaqError):
        return ConfigError(f"{error} Update NI-DAQmx.")

    code = error.error_code
    # NI's text runs over many lines, and names the offending value in the later ones.
    said = f"NI-DAQmx reports: {' '.join(str(error).split()).rstrip('.')}."
    if code in _OVERRUNS:
        remedy = _OVERRUNS[Code(code)]
        return DeviceError(f"Samples were overrun. {said} {remedy}", "overrun", code)
    if code in _MISCONFIGURED:
        return SettingsRefusedError(f"{said} {_MISCONFIGURED[Code(code)]}", code)
    if code == Code.PHYSICAL_CHAN_DOES_NOT_EXIST:
        return MissingInputError(f"{said} Check the inputs in [[ni.channels]].", code)
    if code == Code.INVALID_DEVICE_ID:
        remedy = "Connect the chassis. `opmd devices` lists the modules that are connected."
    elif code in _RESERVED:
        remedy = "Close the other program that uses the module, such as NI MAX."
    else:
        # No document says which code an unplugged chassis gives, so any other is taken for that.
        remedy = "Check the chassis' USB cable, or unplug it and plug it in again."
    return DeviceError(f"{said} {remedy}", code=code)
