import numpy as np
import pytest

from opmd.core.spans import bad_spans
from opmd.dsp.chain.calibration import fit_calibration
from opmd.offline.scoring import clean_array
from opmd.pipeline.config.schema import chain_spec_for, load_config
from opmd.pipeline.runner import Runner
from support.chains import simulate

ROW, SAMPLES = 4, 9000


def cleaned_without_the_row_in_the_empty_room(stages, stream="clean"):
    (simulation, parts), empty = simulate(9), simulate(10, scene="empty")[1].data
    config = load_config(stages=stages)
    calibration = fit_calibration(chain_spec_for(config, simulation.layout, 1000), empty, [ROW])
    runner = Runner(config, simulation.layout, 1000, stream, calibration)
    return clean_array(runner, parts.data)[:28], bad_spans(runner.events, 0, SAMPLES)


@pytest.mark.parametrize("stages", ["filter,gradiometer", "filter,ssp"])
def test_a_channel_that_no_stage_has_fitted_is_masked_throughout(stages):
    cleaned, (span,) = cleaned_without_the_row_in_the_empty_room(stages)
    assert (span.channel, span.first, span.stop) == ("S03-Z", 0, SAMPLES)
    assert span.event.fields["reason"] == "uncalibrated"
    assert np.flatnonzero(~cleaned.any(axis=1)).tolist() == [ROW]


@pytest.mark.parametrize("stream", ["clean", "fast"])
def test_it_is_masked_only_until_a_live_model_cleans_it(stream):
    cleaned, (span,) = cleaned_without_the_row_in_the_empty_room(None, stream)
    assert span.first == 0 and span.stop < 7000 and not cleaned[ROW, : span.stop].any()
    for after in (slice(span.stop, span.stop + 300), slice(span.stop, None)):
        sizes = cleaned[:, after].std(axis=1)
        assert 0 < sizes[ROW] < 3 * np.median(sizes)


def test_a_chain_that_rests_on_no_empty_room_keeps_it():
    cleaned, spans = cleaned_without_the_row_in_the_empty_room("filter,hfc")
    assert cleaned[ROW].any() and not spans
