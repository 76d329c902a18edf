import numpy as np
import pytest

from opmd.core.block import Block
from opmd.core.errors import ConfigError
from opmd.dsp.chain.learning import ChainLearner
from support.chains import make_chain, make_spec, simulate

RIG = {"rig": "dual:24", "room": 1}


def learn(simulation, data, **settings):
    spec = make_spec(simulation.layout, 1000, "filter,physio", physio=settings)
    return make_chain(spec), ChainLearner(spec, "clean").process(Block(data, 0))


@pytest.mark.parametrize(
    ("bpm", "ecg", "method"), [(70, True, "ssp"), (140, False, "ssp"), (140, False, "ica")]
)
def test_the_heart_falls_by_20_db_and_the_evoked_response_stays(bpm, ecg, method):
    simulation, parts = simulate(20, heartbeat_bpm=bpm, ecg=ecg, blinks_per_minute=20, **RIG)
    chain, [model] = learn(simulation, parts.data, method=method)
    assert model.due >= 22_000
    assert 60 * model.arrays["heart_hz"] == pytest.approx(bpm, rel=0.05)
    chain.apply(model)
    assert [entry["artifact"] for entry in chain.components()] == ["heart", "heart", "blink"]
    assert chain.rank() == 48 - 3

    def passed(fields):
        padded = np.pad(fields, ((0, len(simulation.layout) - 48), (0, 0)))
        return chain.stages[1].response(10, padded)[:48]

    room = simulate(20, **RIG)[1].interference[:48]
    heart = simulate(2, heartbeat_bpm=bpm, **RIG)[1].interference[:48] - room[:, :2000]
    assert np.linalg.norm(passed(heart)) < 0.1 * np.linalg.norm(heart)
    onsets = np.flatnonzero(np.diff(parts.data[48]) > 1)[:-1]
    evoked = parts.brain[:48, onsets[:, None] + np.arange(50, 200)].mean(axis=1)
    assert np.linalg.norm(passed(evoked) - evoked) < 0.1 * np.linalg.norm(evoked)


def test_a_strong_regular_evoked_response_is_not_taken_for_a_heart():
    simulation, parts = simulate(20, **RIG)
    data = parts.data.copy()
    assert learn(simulation, data)[1] == []
    # Without its triggers, its pattern gives it away.
    data[48] = 0
    assert learn(simulation, data)[1] == []
    spike = np.exp(-0.5 * ((np.arange(20_000) % 800 - 100) / 9) ** 2)
    data[:48] += 2e-12 * 2 * simulation.layout.orientations[:48, :1] * spike
    assert "heart" in learn(simulation, data)[1][0].arrays
    data[48, 1::800] = 5
    assert learn(simulation, data)[1] == []


def test_a_misspelt_ecg_channel_gets_a_suggestion():
    simulation, parts = simulate(20, heartbeat_bpm=70, ecg=True, blinks_per_minute=20, **RIG)
    with pytest.raises(ConfigError, match="Did you mean 'ECG'"):
        learn(simulation, parts.data, ecg="EKG")
