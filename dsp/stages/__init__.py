"""The cleaning methods, each a module or a package. `registry` lists them.

In their equations x is a stage's input and y its output: the field channels, in tesla, at one
sample, or at one frequency f. I is the identity, ᴴ the conjugate transpose and ⁺ the
pseudo-inverse.
"""
