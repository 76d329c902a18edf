"""`opmd compare`: the configured chain beside the usual methods, on a recording with no truth.

Symbols
-------
All are of the scored primaries, within the scored band and time.

======  ===========================================================================================
y₀      The cleaned recording
s       The field of the added sources, after the `filter` stage alone
y₊, y₋  The cleaned recording with s added to the raw one, and with s taken from it
p       What came through of s: (y₊ − y₋)/2
g       The share of s that is kept: ⟨p, s⟩ / ⟨s, s⟩
======  ===========================================================================================

The distortion is ‖p − s‖ / ‖s‖. Methods are ranked by the effective noise ‖y₀‖ / g. If a projection
distorts the subject's own field b by d and leaves the noise n, then g = 1 − d², and the square of
the effective noise is ‖b‖² + d²‖b‖² + ‖n‖² to first order in d². The first term is the same for all
methods, and the other two are the squared error against the truth.

Modules
-------
`excerpt` reads the part of the recording that is compared, and `probes` makes the sources to add.
`methods` lists the methods and their settings, and `passes` puts data through one. `measures` and
`localisation` score the output. `procedure` does all this in order, and `results` has the figures.
`verdict` draws the conclusion, `page` and `plots` show it, and `outcome` is what a caller gets.
"""
