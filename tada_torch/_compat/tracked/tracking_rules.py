"""The constants of event tracking."""

# The channel of evidence that names none, and so concerns them all.
ANY = -1

# An event goes on while its evidence has this strength, so that one which hovers at 1 makes one event.
HOLD = 0.6
# The views open an event once their strengths over 1 add up to this. One step just over it is chance.
CONFIRM = 0.25
# Channels that start to alarm within this many rows of each other have one cause.
JOIN_ROWS = 32
# A channel is a suspect if it has this share of the top blame, and is among so many.
LEAST_SHARE, MOST_SUSPECTS = 0.35, 8
# A suspect with this share of the top blame accounts for an alarm.
ACCOUNTS = 0.5
# News is a fresh onset if it is this many times as strong as in any of the last few steps.
JUMP, STEPS_COMPARED = 1.6, 4
# A check that holds is no chance, however narrowly it fires. Over this many rows, its strength gains 1.
PERSISTENT_ROWS = 256
# A check that jumps to this many times the strength of its event has found a further fault.
ESCALATION = 4.0
# For at most this many rows after a sensor froze, its freezing again is the same event.
MOST_PROBATION = 128
# A sensor that has rested for longer than this in training is coarse, so a rest is no further fault.
MOST_LIVELY_REST = 12
# An event that has been open for this many rows is a lasting change.
LASTING_ROWS = 1000
