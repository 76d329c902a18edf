"""The public surface of the installed opmd, as sets of facts that a later release must keep."""

import inspect
import json
import pkgutil
import re
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import typer
import zmq

from opmd.cli.application import application
from opmd.clients import Averages, Control, Subscriber
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from support.commands import opmd, wait_for
from support.daemon import daemon, free_address

REQUIRES = " requires "
"""Marks the one kind of fact that breaks a caller by appearing."""

_CONFIGURATION = Path(__file__).parents[2] / "docs" / "configuration.md"
_PATIENCE_S = 60
_HEARTBEAT = {"seconds": 1.0, "free_bytes": 2**40, "free_s": 1e6, "streams": ["raw"]}

# The names of docs/api.md, and the members that the manual gives them.
_WITH = " __enter__ __exit__ close"
_NAMES = {
    "opmd.clients.Subscriber": "__iter__ read last fetch epochs layout rate delay run status "
    "position stopped control" + _WITH,
    "opmd.clients.Control": "request" + _WITH,
    "opmd.clients.Epoch": "data times code channel sample bad",
    "opmd.clients.Averages": "add mean trials",
    "opmd.clients.DaemonTimeout": "",
    "opmd.clients.Refused": "",
    "opmd.daemon.chain_forward": "",
    "opmd.formats.readers.open_recording": "layout rate first samples events read blocks" + _WITH,
    "opmd.formats.recording.ReadOptions": "rate unit volts_per_nt layout references",
    "opmd.core.errors.OpmdError": "",
    "opmd.core.block.Block": "data first stop samples bad events time acquired",
    "opmd.core.events.Event": "sample kind fields",
    "opmd.core.layout.Layout": "channels names index rows positions orientations fiducials "
    "device_to_head",
    "opmd.core.layout.Channel": "name kind unit position orientation limit",
}
_READ_ONLY = ("Block", "Event", "Layout", "Channel")


def take(release):
    """By area, the facts. The folder `release` gives a recording and a calibration."""
    settings = {
        "simulate.lines": "[{hz=41,pt=50}]",
        "simulate.device_loss": "[{start_s=0.5,stop_s=0.6}]",
        "simulate.bursts_s": "[7]",
        "simulate.burst_pt": 600,
        "pose.messages": "true",
    }
    metrics = free_address()
    facts = {"commands": set(_command("opmd", typer.main.get_command(application([]))))}
    with daemon(
        *("--simulate", "paper", "--calibration", release / "run-01_calibration.npz"),
        *("--metrics-port", metrics.split(":")[1]),
        *(f"--set={key}={value}" for key, value in settings.items()),
    ) as running:
        facts["configuration"] = set(_configuration())
        facts["python"] = set(_python(running.address, release / "run-01_raw_meg.bin"))
        facts["wire"] = _wire(running.address)
        facts["status"] = set(_keys("status", wait_for(lambda: _status(running))))
        facts["metrics"] = set(_metrics(metrics))
    return facts


def _command(name, command):
    yield name
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            # Its name is never typed, so only its place counts.
            spellings = [f"argument {arguments.index(parameter) + 1}"]
        else:
            spellings = [*parameter.opts, *parameter.secondary_opts]
        for spelling in spellings:
            yield f"{name} {spelling}"
            if getattr(parameter, "is_flag", False):
                yield f"{name} {spelling} takes no value"
            if parameter.multiple or parameter.nargs == -1:
                yield f"{name} {spelling} repeats"
            if variable := parameter.envvar:
                yield f"{name} {spelling} reads {variable}"
        if parameter.required:
            yield f"{name}{REQUIRES}{max(spellings, key=len)}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", inner)


def _configuration():
    section = ""
    for line in opmd("init", "-").stdout.splitlines():
        if found := re.fullmatch(r"\[(\w+)\]", line):
            section = found[1] + "."
        elif found := re.match(r"#?(\w+) = ", line):
            yield section + found[1]
    # Only the reference, which is made from the same models, has inner tables and choices.
    section = ""
    for line in _CONFIGURATION.read_text("utf-8").partition("### Top level")[2].splitlines():
        if found := re.match(r"#+ `\[+([\w.]+)\]", line):
            section = found[1] + "."
        elif found := re.match(r"\| `(\w+)` \| (.*?) \|", line):
            if section.count(".") > 1:
                yield section + found[1]
            for choice in re.findall(r'"(.*?)"', found[2]):
                yield f"{section}{found[1]} may be {choice}"
    refusal = opmd("serve", "--simulate", "paper", "--stages", "?", status=2).stderr
    for stage in re.search(r"(\w+, )+\w+", refusal)[0].split(", "):
        yield f"stage {stage}"


def _python(address, path):
    with (
        Subscriber("raw", address) as subscriber,
        Control(address) as control,
        open_recording(path) as recording,
    ):
        results = {
            "Subscriber": subscriber,
            "Control": control,
            "Epoch": next(iter(subscriber.epochs(0.0, 0.01))),
            "Averages": Averages(subscriber.layout),
            "open_recording": recording,
            "ReadOptions": ReadOptions(),
            "Block": subscriber.read(),
            "Event": recording.events[0],
            "Layout": recording.layout,
            "Channel": recording.layout.channels[0],
        }
        for name, members in _NAMES.items():
            try:
                named = pkgutil.resolve_name(name)
            except (ImportError, AttributeError):
                continue
            yield name
            short = name.rpartition(".")[2]
            if inspect.isclass(named) and issubclass(named, Exception):
                yield from (f"{name} is caught as {base.__name__}" for base in named.__mro__[1:-2])
                continue
            if short not in _READ_ONLY:
                yield from _parameters(name, named)
            elif isinstance(results[short], named):
                yield f"{name} is what the calls return"
            for member in members.split():
                if hasattr(results[short], member):
                    yield f"{name}.{member}"
                    value = getattr(results[short], member)
                    if inspect.ismethod(value) and not member.startswith("__"):
                        yield from _parameters(f"{name}.{member}", value)


def _parameters(name, function):
    yield f"{name} can be called"
    for place, p in enumerate(inspect.signature(function).parameters.values(), 1):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name} takes any {p.kind.description} arguments"
            continue
        if p.kind != p.POSITIONAL_ONLY:
            yield f"{name} takes {p.name} by name"
        if p.kind != p.KEYWORD_ONLY:
            yield f"{name} takes {p.name} in place {place}"
        yield f"{name}{REQUIRES}{p.name}" if p.default is p.empty else f"{name} defaults {p.name}"


def _keys(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(f"{path}[]", inner)


def _wire(address):
    facts = set()
    host, port = address.split(":")
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        control, data = (stack.enter_context(context.socket(kind)) for kind in (zmq.REQ, zmq.SUB))
        data.subscribe(b"")
        for offset, socket in enumerate((control, data)):
            socket.linger, socket.rcvtimeo = 0, 1000 * _PATIENCE_S
            socket.connect(f"tcp://{host}:{int(port) + offset}")

        def ask(op, **fields):
            control.send(msgpack.packb({"op": op, "v": 1, "tag": 7, **fields}))
            header, *payload = control.recv_multipart()
            reply = msgpack.unpackb(header)
            if reply["ok"]:
                facts.update(f"op {op} takes {field}" for field in ("v", "tag", *fields))
                facts.add(" ".join([f"op {op} can do with", *(sorted(fields) or ["no field"])]))
                facts.add(f"reply {op} has {1 + len(payload)} frames")
            # Events are taken kind by kind.
            shown = reply | {"events": []} if op == "events" and reply["ok"] else reply
            if reply["ok"] or op != "model":  # Whether it was asked too early is chance.
                facts.update(_keys(f"{'reply' if reply['ok'] else 'refusal'} {op}", shown))
            return reply

        def note(event):
            facts.update(_keys(f"event {event['kind']}", event))

        def listen(*wanted):
            """Until these facts are seen. One that never is shows as lost."""
            deadline = time.monotonic() + _PATIENCE_S
            while not facts.issuperset(wanted) and time.monotonic() < deadline:
                topic, header, *payload = data.recv_multipart()
                topic, message = topic.decode(), msgpack.unpackb(header)
                facts.add(f"topic {topic} has {2 + len(payload)} frames")
                if topic == "event":
                    note(message)
                elif topic == "status":
                    facts.update(_keys("topic status", message))
                    for event in ask("events")["events"]:
                        note(event)
                    ask("model")
                else:
                    facts.update(_keys(f"topic {topic}", message))
                    shape = message.get("samples", 0), message.get("channels", 0)
                    samples = np.frombuffer(payload[0], "<f4")
                    # The field is under a microtesla, and the trigger is in volts.
                    if samples.size == np.prod(shape) > 0 and np.all(
                        abs(samples.reshape(shape)[:, :10]) < 1e-6
                    ):
                        facts.add(f"topic {topic} holds little-endian float32")

        kinds = ("trigger", "gap", "device", "model", "burst")
        listen(
            *(f"event {kind}.kind" for kind in kinds),
            *(f"topic {stream} has 3 frames" for stream in ("raw", "fast", "clean")),
            *("topic status.removing[].origin", "reply model.ok"),
        )
        now = ask("status")["sample"]
        for op in ("describe", "removing", "calibration", "stop_recording"):
            ask(op)
        ask("fetch", stream="raw", first=0, samples=10)
        ask("fetch", stream="raw", first=2**40, samples=10)
        ask("events", since=0, first=0, samples=now, kind="trigger")
        ask("calibration", sample=now)
        ask("model", sample=now, stage="fsssc")
        ask("mark", text="now")
        ask("mark", text="by sample", sample=now)
        ask("mark", text="by time", time=time.time_ns())
        ask("pose", position=[0.0, 0.0, 0.0], quaternion=[0.0, 0.0, 0.0, 1.0])
        ask("pose", position=[0.0, 0.0, 0.0], quaternion=[0.0, 0.0, 0.0, 1.0], sample=now + 500)
        ask("set_bad", channel="S01-Z")
        ask("set_bad", channel="S02-Z", bad=True)
        ask("calibrate", seconds=600, settings={"stages": ["filter", "gradiometer"]})
        if "no op" not in ask("sensors", action="status")["error"]:
            facts.add("op sensors is known")
        listen(
            *("event marker.kind", "event channel.kind", "topic status.calibrating.id"),
            "topic status.health[].channel",
        )
        ask("recording", name="brief")
        ask("stop_recording", name="brief")
        ask("recording", name="brief", done=True)
        ask("recording", name="full", **_HEARTBEAT)
        ask("status")
    return facts


def _status(running):
    """None if the command was too slow to see the recorder, which is listed for a few seconds."""
    running.request("recording", name="full", **_HEARTBEAT)
    status = json.loads(opmd("status", "--json", "--address", running.address).stdout)
    return status if status.get("recorders") != [] else None


def _metrics(address):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}/metrics", timeout=_PATIENCE_S) as reply:
        page = reply.read().decode()
    for name, kind in re.findall(r"^# TYPE (opmd_\w+) (\w+)", page, re.MULTILINE):
        yield f"{name} is a {kind}"
    for name, labels in re.findall(r"^(opmd_\w+)(\{.*\})? ", page, re.MULTILINE):
        yield name
        yield from (f"{name} has the label {label}" for label in re.findall(r'(\w+)="', labels))
