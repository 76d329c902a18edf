"""Small recordings in each format, written without the project's readers."""

import json
import struct

import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.layout import Channel, Layout
from opmd.formats.readers import open_recording
from opmd.formats.recording import ReadOptions
from opmd.formats.writers import open_writer

FIDUCIALS = {"nasion": (0.002, 0.1, 0.01), "lpa": (-0.075, 0.0, 0.0), "rpa": (0.075, 0.003, 0.0)}


def helmet(sensors=6, fiducials=FIDUCIALS):
    """Radial primaries, then a reference, a primary with no place, a trigger and an aux channel."""
    axes = np.random.default_rng(1).normal(size=(sensors, 3))
    axes[:, 2] = np.abs(axes[:, 2])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    placed = [
        Channel(
            f"CH{n}", "primary", "T", tuple((0.1 * axis).tolist()), tuple(axis.tolist()), 1.5e-9
        )
        for n, axis in enumerate(axes, 1)
    ]
    others = [
        Channel("REF", "reference", "T", (0.0, 0.0, 0.17), (0.0, 0.0, 1.0)),
        Channel("loose µ"),
        Channel("TRIG", "trigger", "V"),
        Channel("heat", "aux", "degC"),
    ]
    return Layout(tuple(placed + others), fiducials)


def noise(layout, samples=500, seed=0):
    """(channels, samples) of float32, with fields of about 20 fT/√Hz at 1 kHz."""
    size = np.array([5e-13 if channel.is_field else 1.0 for channel in layout.channels])
    values = np.random.default_rng(seed).normal(size=(len(layout), samples))
    return (size[:, None] * values).astype(np.float32)


def write(path, layout=None, data=None, rate=1000.0, events=(), first=0, projectors=(), **options):
    """Write with the project's writer, and return the samples."""
    layout = layout or helmet()
    data = noise(layout) if data is None else data
    with open_writer(path, layout, rate, first=first, **options) as writer:
        writer.write(Block(data, first))
        writer.add_events(events)
        writer.add_projectors(projectors)
    return data


def load(path, **options):
    """The closed recording, for its description, and all its samples."""
    with open_recording(path, ReadOptions(**options)) as recording:
        return recording, recording.read(recording.first, recording.samples)


def write_foreign_fil(folder, values, dtype=">f4", unit="fT", prefix="lab_"):
    rows = "".join(f"S{n}\tMEGMAG\t{unit}\tgood\n" for n in range(len(values)))
    (folder / f"{prefix}channels.tsv").write_text("name\ttype\tunits\tstatus\n" + rows, "utf-8")
    sidecar = {"SamplingFrequency": 1200, "PowerLineFrequency": "n/a"}
    (folder / f"{prefix}meg.json").write_text(json.dumps(sidecar), "utf-8")
    values.T.astype(dtype).tofile(folder / f"{prefix}meg.bin")
    return folder / f"{prefix}meg.bin"


def cmeg_bytes(volts, first=0, rate=1200, block=50):
    seconds = 3.7e9 + (first + np.arange(volts.shape[1])) / rate
    rows = np.vstack((seconds, volts))
    parts = (rows[:, at : at + block] for at in range(0, rows.shape[1], block))
    return b"".join(
        struct.pack(">II", *part.shape) + part.astype(">f8").tobytes() for part in parts
    )


def lvm_text(values):
    """`values` is (4, samples): two fields in pT, a trigger line and an analog input."""
    lines = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        "Decimal_Separator\t.",
        "***End_of_Header***\t",
        "\t",
        "Channels\t4\t\t\t\t",
        "Y_Unit_Label\tpT\tpT\t1|0\tV\t",
        "Delta_X\t0.001333\t0.001333\t0.001333\t0.001333\t",
        "***End_of_Header***\t\t\t\t\t",
        "X_Value\tX1\tZ1\tT1\tA1\tComment",
    ]
    rows = np.vstack((np.arange(values.shape[1]) / 750, values)).T
    return "\n".join(lines + ["\t".join(f"{x:.6f}" for x in row) for row in rows]) + "\n"


def lvm_file(*segments, x_columns="One", separator="\t"):
    header = (
        f"LabVIEW Measurement\t\nSeparator\t{'Comma' if separator == ',' else 'Tab'}\n"
        f"X_Columns\t{x_columns}\nTime_Pref\tRelative\n***End_of_Header***\t\n"
    )
    return (header + "".join(segments)).replace("\t", separator)


def lvm_segment(units, rows, rate, x0=0, x_columns="One", time="12:00:00"):
    """`units` is by channel. `x0` is one start for all, or one for each."""
    starts, is_multi = np.broadcast_to(x0, len(units)), x_columns == "Multi"
    between = "\t\t" if is_multi else "\t"
    tags = {
        "Samples": [len(row) for row in rows],
        "Date": ["2024/03/01"] * len(units),
        "Time": [time] * len(units),
        "Y_Unit_Label": units.values(),
        "X0": [f"{start:.16E}" for start in starts],
        "Delta_X": [f"{1 / rate:.6f}"] * len(units),
    }
    lines = ["\t", f"Channels\t{len(units)}"]
    lines += [f"{tag}\t{between.join(map(str, cells))}" for tag, cells in tags.items()]
    labels = ("\tX_Value\t" if is_multi else "\t").join(units)
    lines += ["***End_of_Header***", f"X_Value\t{labels}\tComment"]
    for at in range(max(map(len, rows))):
        cells = []
        for row, start in zip(rows, starts, strict=True):
            if is_multi or not cells:
                cells.append(f"{start + at / rate:.6f}" * (x_columns != "No" and at < len(row)))
            cells.append(f"{row[at]:.6f}" if at < len(row) else "")
        lines.append("\t".join(cells))
    return "\n".join(lines) + "\n"


def write_tdms(path, *segments):
    """Each segment has, by channel, the values and the properties."""
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(path) as writer:
        for segment in segments:
            writer.write_segment([nptdms.ChannelObject("g", n, *c) for n, c in segment.items()])
    return path


MOTIVE = """\
Format Version,1.23,Rotation Type,Quaternion,Length Units,Millimeters

,Type,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Rigid Body,Marker
,Name,Cap,Cap,Cap,Cap,Cap,Cap,Cap,Cap:1
,ID,1,1,1,1,1,1,1,2
,,Rotation,Rotation,Rotation,Rotation,Position,Position,Position,Position
Frame,Time (Seconds),X,Y,Z,W,X,Y,Z,X
0,0.00,0,0,0,1,10.5,20,30,1
1,0.01,,,,,,,,
2,0.02,0,0,0.6,0.8,11.5,20,30,1
"""
