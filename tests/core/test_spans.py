from opmd.core.events import Event
from opmd.core.spans import bad_channels, bad_spans, gaps


def test_gaps_that_touch_are_one():
    lost = [(30, 5), (10, 10), (15, 10), (25, 2), (50, 0)]
    assert gaps(Event(at, "gap", {"samples": n}) for at, n in lost) == [(10, 27), (30, 35)]


def test_only_a_channel_that_was_bad_for_long_is_listed_as_bad():
    changes = [(0, "CH1", True), (10, "CH1", False), (50, "CH12", True)]
    events = [Event(at, "channel", {"channel": name, "bad": bad}) for at, name, bad in changes]
    assert bad_channels(events, 0, 100) == {"CH12"}


def test_the_mask_of_a_stream_outlasts_a_fault_within_it_and_their_overlap_counts_once():
    def change(sample, bad, **more):
        return Event(sample, "channel", {"channel": "A", "bad": bad, **more})

    own = [change(0, True, stream="clean"), change(150, False, stream="clean")]
    events = [*own, change(20, True), change(120, False)]
    spans = sorted((span.first, span.stop) for span in bad_spans(events, 0, 1000))
    assert spans == [(0, 150), (20, 120)]
    assert bad_channels(events, 0, 700) == {"A"} and not bad_channels(events, 0, 1000)
