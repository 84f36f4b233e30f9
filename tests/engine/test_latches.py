"""The latch against a plain loop, and the rule that makes events of latches."""

from itertools import pairwise

import numpy as np
import pytest
import torch

from tada_torch.engine.latches import Latches
from tada_torch.engine.ledger import Ledger
from tada_torch.engine.rules import N_LATCHES, NOVELTY, PLACES, STALL, VIEWS

CHANNELS = 3


def naive_latch(strengths, confirm, hold, patience):
    excess, quiet, is_on = 0, 0, False
    for strength in strengths:
        excess = excess + strength - 1 if strength > 1 else 0
        quiet = 0 if strength > hold else quiet + 1
        is_on = (is_on or excess > confirm) and quiet < patience
        yield is_on


@pytest.mark.parametrize("seed", range(10))
def test_latches_are_those_of_a_plain_loop_however_the_steps_are_split(seed):
    random = np.random.default_rng(seed)
    strengths = random.exponential(0.5, (300, 4))
    strengths[random.integers(300)] = 1e300
    confirm, patience = np.array([0, 0, 0.25, 0.9]), int(random.integers(1, 6))
    latches = Latches(torch.from_numpy(confirm), 0.6, patience)
    state, found = torch.zeros(3, 1, 4, dtype=torch.float64), []
    for start, stop in pairwise(sorted({0, 1, 2, 300, *random.integers(300, size=20)})):
        on, state = latches(torch.from_numpy(strengths[start:stop]), state)
        found.append(on)
    wanted = [
        list(naive_latch(one, least, 0.6, patience)) for one, least in zip(strengths.T, confirm, strict=True)
    ]
    np.testing.assert_array_equal(torch.cat(found).T, wanted)


def told(*steps):
    """What opens and closes as these latches, each a kind and a channel, are on at steps 100 rows apart."""
    ledger, records = Ledger(CHANNELS, 32, 256, 1000), []
    for index, step in enumerate(steps):
        on = sorted(kind * CHANNELS + channel for kind, channel in step)
        opened, closed = ledger.take(100 * index, 1.0, on, [2.0] * len(on), False, [])
        records += [(index, "open", e.number) for e in opened] + [(index, "close", e.number) for e in closed]
    return records


def test_a_chance_alarm_neither_opens_an_event_nor_closes_a_lasting_one():
    fault = (PLACES, 0)
    assert told([fault], [fault, (VIEWS, 1)], [fault], []) == [(0, "open", 0), (3, "close", 0)]


def test_novelty_opens_a_further_event_that_takes_what_sets_with_it():
    first, second = (PLACES, 0), (PLACES, 1)
    records = told([first], [first, second, (NOVELTY, 1)], [second], [])
    assert records == [(0, "open", 0), (1, "open", 1), (2, "close", 0), (3, "close", 1)]


def test_a_fault_that_begins_as_a_stall_ends_is_an_event_of_its_own():
    stall = [(STALL, channel) for channel in range(CHANNELS)]
    assert told(stall, [*stall, (PLACES, 1)], [(PLACES, 1)]) == [
        (0, "open", 0),
        (1, "open", 1),
        (2, "close", 0),
    ]


@pytest.mark.parametrize("seed", range(10))
def test_each_event_opens_once_and_closes_once_and_one_is_open_while_a_latch_is_on(seed):
    random, ledger, opens, closes = np.random.default_rng(seed), Ledger(CHANNELS, 32, 256, 1000), [], []
    is_on = np.zeros(N_LATCHES * CHANNELS, dtype=bool)
    for row in range(0, 4000, 8):
        is_on ^= random.random(len(is_on)) < np.where(is_on, 0.15, 0.01)
        on = np.flatnonzero(is_on).tolist()
        opened, closed = ledger.take(row, 1.0, on, [2.0] * len(on), False, [])
        opens += [event.number for event in opened]
        closes += [event.number for event in closed]
        assert bool(ledger.open) == bool(on)
    assert opens == sorted(closes + list(ledger.open)) == list(range(len(opens))) != []
