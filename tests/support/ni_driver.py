"""Driving `NiDriver` by hand against the stand-in server."""

from contextlib import closing, contextmanager

import numpy as np

from opmd.drivers.ni import NiDriver, NiSettings
from opmd.drivers.quspin import QuspinSettings
from support.commands import wait_for


def single_ended(count, module="cDAQ1Mod1"):
    return [{"input": f"{module}/ai{pin}", "terminal": "rse"} for pin in range(count)]


def ramp(name, times):
    """A hundredth of a volt each second, above a tenth of a volt for each pin."""
    return 0.1 * int(name.split("/ai")[1]) + times / 100


def seconds_of(ramp_tesla):
    """The server's time at each sample of the ramp on ai0."""
    return ramp_tesla * 2.7e9 * 100


class Acquisition:
    def __init__(self, driver):
        self.driver, self.source, self.blocks = driver, driver.open(), []

    def step(self):
        self.blocks.append(self.driver.read())

    def until(self, condition):
        def reached():
            for _ in range(5):
                self.step()
                if condition():
                    return True
            return False

        wait_for(reached)

    def acquire(self, samples):
        """Read at least this many more samples, and return all so far."""
        goal = len(self.index) + samples
        self.until(lambda: sum(block.samples for block in self.blocks) >= goal)
        return self.data

    @property
    def data(self):
        return np.hstack([block.data for block in self.blocks])

    @property
    def index(self):
        return np.array([n for block in self.blocks for n in range(block.first, block.stop)])

    def events(self, kind, **fields):
        events = (event for block in self.blocks for event in block.events if event.kind == kind)
        return [event for event in events if fields.items() <= event.fields.items()]


@contextmanager
def acquiring(server, channels=None, block_s=0.02, quspin=None, **settings):
    settings.setdefault("timeout_s", 8)
    settings = NiSettings(server=server.address, channels=channels or single_ended(2), **settings)
    with closing(NiDriver(settings, block_s, quspin or QuspinSettings())) as driver:
        yield Acquisition(driver)
