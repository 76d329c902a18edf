"""The sources of samples: NI hardware, the simulator and replay, each a `Driver`."""
