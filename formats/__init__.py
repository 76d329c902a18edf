"""The readers and writers of files, with one folder for each family of formats.

`readers.open_recording` opens any of them as a `Recording`; `writers.open_writer` writes one.
"""
