"""Readers of the makers' formats: cMEG, LVM, TDMS, CSV and OptiTrack."""
