"""Removal of heartbeats and blinks, learnt from the subject's own data.

Unless a comment derives it, each constant here was chosen by judgement. They were checked on the
simulator alone: on `dual:24` in the tests, and on `wholehead` and `card32` in the benchmarks, with
hearts of 70 and 140 beats a minute. No real subject was available.
"""
