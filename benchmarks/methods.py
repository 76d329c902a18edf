"""Every method on the same simulated data, and what each stage claims.

    python benchmarks/methods.py               everything, in five rooms
    python benchmarks/methods.py table lines   some parts

The exit status is 1 if a median misses its bound.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass

import method_claims
import numpy as np
from common import Experiment, Figure
from method_claims import chain, time_shift_regression
from threadpoolctl import threadpool_limits

from opmd.core.block import Array
from opmd.core.changes import Calibration
from opmd.core.errors import ConfigError
from opmd.drivers.simulator import SimulatorSettings
from opmd.dsp import metrics
from opmd.offline.scoring import Cleaner

RIGS = ("paper", "card32", "wholehead", "triaxial:64")


def zapline(experiment: Experiment) -> Cleaner:
    from meegkit.dss import dss_line

    def clean(data: Array) -> Array:
        result = experiment.filtered(data)
        rows, mains = experiment.primaries, experiment.settings.mains_hz
        with redirect_stdout(sys.stderr):
            cleaned = dss_line(result[rows].T * 1e12, mains, experiment.rate, nremove=4)[0]
        result[rows] = cleaned.T / 1e12
        return result

    return clean


@dataclass(frozen=True)
class Method:
    """A row of the table: a chain of ours, or a peer's cleaner."""

    stages: str | None = "filter"
    options: tuple[str, ...] = ("",)
    """Each is settings with spaces between. Of several, the truth picks the least error."""
    stream: str = "clean"
    peer: Callable[[Experiment], Cleaner] | None = None


def _each(key: str, *values: int) -> tuple[str, ...]:
    return tuple(f"{key}={value}" for value in values)


_SSS = ("sss.internal_order=6", "sss.internal_order=8")
METHODS = {
    "`filter` alone": Method(),
    "**default chain, `clean`**": Method(None),
    "**default chain, `fast`**": Method(None, stream="fast"),
    "`gradiometer`": Method("filter,gradiometer"),
    "`gradiometer`, 3 shifts": Method("filter,gradiometer", ("gradiometer.shifts=3",)),
    "`gradiometer`, 10 s windows": Method("filter,gradiometer", ("gradiometer.window_s=10",)),
    "`gradiometer`, bands at 20 Hz": Method("filter,gradiometer", ("gradiometer.bands_hz=20",)),
    "`hfc`, best order": Method("filter,hfc", _each("hfc.order", 1, 2, 3)),
    "`ssp`, best rank": Method("filter,ssp", _each("ssp.rank", 4, 5, 6, 8, 10, 12, 16)),
    "`s3p`, best rank": Method("filter,s3p", _each("s3p.rank", 2, 3, 4, 5)),
    "`lines`, detected": Method("filter,lines"),
    "`sss`, best order": Method("filter,sss", _SSS),
    "`sss`, temporal": Method("filter,sss", tuple(f"{s} sss.window_s=10" for s in _SSS)),
    "`amm`": Method("filter,amm"),
    "`amm`, temporal at 0.98": Method("filter,amm", ("amm.correlation=0.98",)),
    "`hfc` order 1, then `fsssc`": Method("filter,hfc,fsssc"),
    "meegkit ZapLine, 4 components": Method(peer=zapline),
    "meegkit `tsr`, 3 shifts": Method(peer=time_shift_regression),
}


def _measure(
    method: Method, experiment: Experiment, calibration: Calibration
) -> list[float] | None:
    """Error, distortion, delay in seconds and percent of a core; None if the rig rules it out."""
    found = []
    for options in method.options:
        try:
            ours, delay = chain(experiment, method.stages, options, calibration, method.stream)
            cleaner = method.peer(experiment) if method.peer else ours
        except ConfigError:
            continue
        started = time.process_time()
        plus = experiment.scored(cleaner(experiment.parts.data))
        cost = (
            100 * (time.process_time() - started) * experiment.rate / experiment.parts.data.shape[1]
        )
        error = metrics.error(
            plus, experiment.truth("brain"), experiment.truth("noise"), experiment.rate
        )
        found = min(found or [np.inf], [error, delay, cost, plus, cleaner], key=lambda e: e[0])
    if not found:
        return None
    error, delay, cost, plus, cleaner = found
    minus = experiment.scored(cleaner(experiment.parts.flipped))
    return [
        error,
        metrics.distortion(plus, minus, experiment.truth("brain"), experiment.rate),
        delay,
        cost,
    ]


def table(
    rigs: list[str], methods: dict[str, Method], rooms: range, seconds: float
) -> Iterator[str]:
    """Markdown. Delay and cost are those on `wholehead`, or else on the last rig."""
    results: dict[tuple[str, str], list[list[float]]] = {}
    for rig in rigs:
        for room in rooms:
            print(f"{rig}, room {room}", file=sys.stderr)
            experiment = Experiment(SimulatorSettings(rig=rig, room=room), seconds)
            calibration = experiment.calibration()
            for name, method in methods.items():
                if measured := _measure(method, experiment, calibration):
                    results.setdefault((name, rig), []).append(measured)
    costed = "wholehead" if "wholehead" in rigs else rigs[-1]
    yield f"| Error, distortion | {' | '.join(f'`{rig}`' for rig in rigs)} | Delay | Cost |"
    yield "|---" * (len(rigs) + 3) + "|"
    for name, method in methods.items():
        found = {
            rig: np.median(results[name, rig], axis=0) for rig in rigs if (name, rig) in results
        }
        cells = [
            f"{found[rig][0]:.3g}, {found[rig][1]:.2f}" if rig in found else "" for rig in rigs
        ]
        if costed not in found:
            cells += ["", ""]
        else:
            delay = "whole file" if method.peer else f"{found[costed][2]:g} s"
            cells += [delay, f"{found[costed][3]:.1f}%"]
        yield f"| {name} | {' | '.join(cells)} |"


def main() -> int:
    parts = ["table", *method_claims.CLAIMS]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, all")
    parser.add_argument("--rigs", nargs="+", default=[*RIGS], help="of the table")
    parser.add_argument("--methods", nargs="+", default=[""], help="words in the table's rows")
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=80, help="of a run; the first 20 settle")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(parts):
        parser.error(f"no part is called {', '.join(unknown)}")
    rooms, missed = range(asked.rooms), False
    print(Figure.HEADER)
    for name in method_claims.CLAIMS:
        if name in (asked.parts or parts):
            for figure in method_claims.CLAIMS[name](rooms, asked.seconds):
                print(figure, flush=True)
                missed |= figure.missed
    if "table" in (asked.parts or parts):
        methods = {k: v for k, v in METHODS.items() if any(word in k for word in asked.methods)}
        print("", *table(asked.rigs, methods, rooms, asked.seconds), sep="\n")
    return int(missed)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
