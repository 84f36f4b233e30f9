"""Reads a sentence as a person would, and holds each clause against the rows."""

import re

import numpy as np
import pandas as pd

NUMBER = r"(-?[\d,]*\.?\d+(?:e[-+]\d+)?)"
JUST_BEFORE, LONGEST_SPIKE = 32, 40


def untrue(text, frame, start, end, train, early=0):
    """Each clause, and what is wrong with it or None. The event may have begun `early` rows sooner."""
    verdicts = []
    for clause in text.split("; "):
        name = next((n for n in frame if re.match(rf"(channel )?{re.escape(n)} ", clause)), None)
        if name is not None:
            told = clause.removeprefix("channel ").removeprefix(f"{name} ")
            verdicts.append((clause, _fault(told, frame, name, start, end, train, early)))
    return verdicts


def _numbers(pattern, told):
    found = re.search(pattern.replace("#", NUMBER), told)
    return found and [float(group.replace(",", "")) for group in found.groups()]


def _fault(told, frame, name, start, end, train, early):
    values, first = frame[name], max(0, start - early)
    event = values.iloc[first : end + 1].dropna()
    # The middle half of the rows before each row at which the event may have begun.
    before = values.rolling(JUST_BEFORE, min_periods=1)
    lows, highs = (before.quantile(q).shift().iloc[first : start + 1] for q in (0.25, 0.75))

    def was_at(value, slack):
        return ((lows - slack <= value) & (value <= highs + slack)).any()

    def is_at(value, slack):
        return event.min() - slack <= value <= event.max() + slack

    if re.search(r"\b(nan|inf)\b", told):
        return "no number"
    if pair := _numbers("^(?:rose|fell) from # to #", told):
        a, b = pair
        if a == b or told.startswith("rose") != (b > a):
            return "direction"
        return "from" if not was_at(a, abs(b - a) / 8) else None if is_at(b, abs(b - a) / 8) else "to"
    if pair := _numbers("^(?:spiked|dipped) to #(?: from about|, against the usual) #", told):
        b, a = pair
        if a == b or told.startswith("spiked") != (b > a):
            return "direction"
        if "usual" not in told and not was_at(a, abs(b - a) / 8):
            return "from"
        peak = (event - b).abs().idxmin()
        later = (values.loc[peak:].iloc[: 2 * LONGEST_SPIKE] - a) / (b - a)
        is_lasting = len(later.dropna()) > LONGEST_SPIKE and (later.dropna() > 0.5).mean() > 0.75
        return "to" if not is_at(b, abs(b - a) / 8) else "lasting" if is_lasting else None
    if pair := _numbers("^was (?:already )?at #, against the usual #", told):
        b, a = pair
        is_usual = train[name].min() - abs(b - a) / 8 <= a <= train[name].max() + abs(b - a) / 8
        return (
            "direction" if a == b else "usual" if not is_usual else None if is_at(b, abs(b - a) / 8) else "to"
        )
    if pair := _numbers("^was #, where # was expected", told):
        return None if pair[0] != pair[1] and is_at(pair[0], abs(pair[0] - pair[1]) / 8) else "to"
    if one := _numbers("^froze at #", told):
        return None if np.isclose(event, one[0], rtol=1e-5).sum() > 1 else "to"
    if told == "stopped reporting":
        silent = values.iloc[first : end + 1].isna()
        has_stopped = (silent & values.notna().cummax().iloc[first : end + 1]).any()
        return None if has_stopped else "never reported"
    pair = _numbers(r"\([a-z ]+ # to #", told) or (_numbers(r"\([a-z ]+ #, usually #", told) or [])[::-1]
    if pair and "correlation" in told:
        return _link_fault(told, frame.iloc[first : end + 1], name, *pair, early)
    if pair:
        is_more = bool(re.search("noisier|more widely", told))
        return None if pair[0] != pair[1] and is_more == (pair[1] > pair[0]) else "direction"
    return None


def _link_fault(told, rows, name, a, b, early):
    if (
        ("against" in told and b >= 0)
        or ("began" in told and b <= 0)
        or ("stopped" in told and abs(b) > abs(a))
    ):
        return "direction"
    other = next(n for n in rows if re.search(rf" {re.escape(n)} (\(|more|less)", told))
    with np.errstate(all="ignore"):
        found = pd.Series.corr(rows[name], rows[other])
    # A stream's record does not say from which row it measured.
    return "to" if not early and abs(found - b) > 0.5 else None
