"""Signal processing: stages, geometry, channel health and metrics.

It has no threads, sockets, files or clocks. Modules here write `import scipy` and `scipy.signal.x`,
since SciPy then loads a subpackage at its first use. Every command that reads a configuration
imports the stages, and `scipy.signal` alone takes about half a second.
"""
