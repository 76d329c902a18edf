from opmd.core.changes import Mask, Model, Recalibration
from opmd.daemon.realtime.schedule import ChangeSchedule


def model(sample, stage="fsssc"):
    return Model(sample, stage, sample, {})


def samples(changes):
    return [change.sample for change in changes]


def test_a_late_change_moves_to_the_first_unclaimed_sample_for_every_reader():
    schedule = ChangeSchedule()
    for reader in ("fast", "clean"):
        schedule.join(reader, 0)
    schedule.claim(500)
    late = schedule.add(model(300))
    assert (late.sample, late.due) == (500, 300)
    assert schedule.add(Mask(700, (1,))).sample == 700
    assert samples(schedule.read("fast")) == samples(schedule.read("clean")) == [500, 700]
    assert schedule.read("fast") == []


def test_changes_whose_order_matters_never_share_a_sample(paper_room):
    schedule = ChangeSchedule()
    added = [
        model(100),
        model(100, "physio"),
        Mask(100),
        model(100),
        Recalibration(100, paper_room),
    ]
    assert samples(map(schedule.add, added)) == [100, 100, 100, 101, 102]


def test_a_reader_that_joins_late_gets_what_is_in_force_and_all_that_follows():
    schedule = ChangeSchedule()
    for change in (model(100), Mask(150, (1,)), model(200), Mask(250), model(400)):
        schedule.add(change)
    schedule.join("clean", 300)
    assert samples(schedule.read("clean")) == [200, 250, 400]
    assert samples(schedule.in_force(Model, 199)) == [100]
    schedule.forget(300)
    assert schedule.in_force(Model, 199) == []
    assert samples(schedule.in_force(Model, 300)) == [200]
