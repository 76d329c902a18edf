"""Geometry from small coils: where the head is among the sensors, and where the sensors are.

`tones` measures each coil's field at the channels. `head_coils` fits a magnetic dipole to it, and
`matching` pairs those with the digitised coils. `known_coils` and `sensors` do the reverse, and fit
the sensors to coils whose places are known.

Unless a comment derives it, each constant was chosen by judgement. They were checked on the
simulator, and those for head coils also on a real Artemis123 phantom.
"""
