"""The order of the faults, and the rounds into which they fall."""

import shutil
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from random import Random

import psutil

from opmd.core.errors import OpmdError
from opmd.pipeline.config.schema import load_config
from support.commands import opmd

from .audit import Audit
from .faults import ACCIDENTS, COMMANDS, Fault
from .lab import Lab

_PER_ROUND = 2 * len(ACCIDENTS)


def soak(folder: Path, faults: int, seed: int) -> tuple[Audit, int]:
    """Cause so many accidents, with commands between them. Return the audit, and the commands.

    The seed fixes their order and their sizes, but not how the processes are scheduled. The logs
    and the recordings of a round that breaks the rule stay in `folder`.
    """
    source, config = _prepare(folder)
    audit, chance, commands = Audit(source, load_config(config)), Random(seed), 0
    accidents, orders = _shuffled(ACCIDENTS, chance), _shuffled(COMMANDS, chance)
    for done in range(0, faults, _PER_ROUND):
        steps = []
        for accident in islice(accidents, min(_PER_ROUND, faults - done)):
            steps += [next(orders), accident] if chance.random() < 0.6 else [accident]
        commands += sum(step in COMMANDS for step in steps)
        (place := folder / f"round-{done // _PER_ROUND + 1}").mkdir()
        before = len(audit.breaches)
        with closing(Lab(place, config)) as lab:
            try:
                _play(lab, steps, Random(chance.random()))
                audit.check(lab.data, lab.lives)
            except (AssertionError, RuntimeError, OpmdError, psutil.TimeoutExpired) as error:
                lab.breaches.append(f"{place.name} broke off after its last step: {error!r}")
        audit.breaches += lab.breaches
        if len(audit.breaches) == before:
            shutil.rmtree(place)
    return audit, commands


def _play(lab: Lab, steps: list[Fault], chance: Random) -> None:
    lab.open()
    with (lab.folder / "steps.txt").open("w", buffering=1) as log:
        for step in steps:
            status = lab.observe()
            print(status["run"], status["sample"], step.__name__, file=log)
            step(lab, Random(chance.random()))
            time.sleep(chance.uniform(0, 1.5))
    lab.close_the_day()


def _shuffled(faults: list[Fault], chance: Random) -> Iterator[Fault]:
    """Each once in random order, again and again."""
    while True:
        yield from chance.sample(faults, len(faults))


def _prepare(folder: Path) -> tuple[Path, Path]:
    """A recording to replay, and a configuration with a calibration of its room."""
    source, room, calibration = (folder / n for n in ("head_meg.bin", "room_meg.bin", "room.npz"))
    opmd("simulate", "paper", "-o", source, "--seconds", 60)
    opmd("simulate", "paper", "-o", room, "--scene", "empty", "--seed", 1, "--seconds", 20)
    opmd("calibrate", room, "-o", calibration)
    config = folder / "opmd.toml"
    config.write_text(f"calibration = '{calibration}'\n[replay]\npath = '{source}'\nloop = true\n")
    return source, config
