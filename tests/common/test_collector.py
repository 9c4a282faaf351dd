"""However threads interleave their pauses, the collector ends as it began."""

import gc

from proofpress.common.system.collector import collection_paused


def test_a_pause_that_ends_just_as_another_begins_leaves_the_collector_on(monkeypatch):
    first, isenabled = collection_paused(), gc.isenabled
    first.__enter__()
    assert not isenabled()

    def look_and_be_overtaken():
        seen = isenabled()
        first.__exit__(None, None, None)
        return seen

    monkeypatch.setattr(gc, "isenabled", look_and_be_overtaken)
    try:
        with collection_paused():
            pass
        assert isenabled()
    finally:
        gc.enable()


def test_a_collector_that_the_program_turned_off_stays_off():
    gc.disable()
    try:
        with collection_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
