"""opmd's own stored objects (calibrations, models and runs), and atomic writing."""
