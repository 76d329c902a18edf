"""The sources of samples: NI hardware, systems on the network, the simulator and replay."""
