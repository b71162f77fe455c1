"""The clock believes stamps that follow on, and doubts those that leap."""

import numpy as np
import pytest

from roadfuse.core.serve_config import ServeConfig
from roadfuse.service.clock import Clock

T0, HOUR, YEAR = 1_700_000_000.0, 3600, 365 * 86_400
WALL = T0 + 5 * YEAR
ALL = "abcd"


def see(clock, sensors, *times_s, wall_s=WALL):
    """One batch of one-minute rows."""
    time_s = T0 + np.repeat(times_s, len(sensors))
    clock.see(np.tile(list(sensors), len(times_s)), time_s, time_s + 60, wall_s)
    return clock.newest_s and clock.newest_s - T0


@pytest.fixture
def clock():
    clock = Clock(ServeConfig(), None)
    assert see(clock, ALL, 0, 60) == 120
    return clock


def test_late_rows_do_not_turn_it_back(clock):
    assert see(clock, ALL, -600, -YEAR) == 120


@pytest.mark.parametrize("ahead_s", [HOUR, YEAR])
def test_one_stray_row_does_not_move_it(clock, ahead_s):
    assert see(clock, "a", ahead_s) == 120
    assert see(clock, ALL, 120) == 180


@pytest.mark.parametrize("ahead_s", [HOUR, YEAR])
def test_a_sensor_with_a_wrong_clock_never_moves_it(clock, ahead_s):
    for time_s in range(120, 6000, 600):
        see(clock, "a", *(ahead_s + np.arange(time_s, time_s + 600, 60)))
        assert see(clock, "bcd", *range(time_s, time_s + 600, 60)) == time_s + 600


@pytest.mark.parametrize("stray_s", [YEAR, -YEAR])
def test_a_stray_first_row_does_not_set_it(stray_s):
    clock = Clock(ServeConfig(), None)
    assert see(clock, "a", stray_s) is None
    assert see(clock, ALL, 0) == 60 and clock.resumed_s == T0


def test_it_follows_the_feeds_after_an_outage(clock):
    seen = [see(clock, ALL, 3 * HOUR + time_s) for time_s in range(0, 300, 60)]
    assert seen == [120] * 4 + [3 * HOUR + 300] and clock.resumed_s == T0


def test_it_follows_the_one_sensor_that_comes_back(clock):
    assert [see(clock, "a", 3 * HOUR + 60 * minute) for minute in range(12)][-1] == 3 * HOUR + 720


def test_a_file_with_a_night_in_it_is_followed_to_its_end(clock):
    assert see(clock, ALL, 120, *range(20 * HOUR, 21 * HOUR, 60)) == 21 * HOUR


def test_it_starts_afresh_after_a_long_pause(clock):
    seen = [see(clock, ALL, YEAR + time_s, YEAR + time_s + 300) for time_s in (0, 600, 1200)]
    assert seen == [120, 120, YEAR + 1560] and clock.resumed_s == T0 + YEAR


def test_it_never_leaps_past_the_wall_clock(clock):
    assert {see(clock, ALL, YEAR + 60 * minute, wall_s=T0 + 200) for minute in range(30)} == {120}
