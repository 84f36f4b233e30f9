"""What a page holds, from its text or from a browser."""

import json
import re
from base64 import b64decode

import numpy as np
import pandas as pd

TIMELINE = "section:not([hidden]) .timeline"


def time_range(page, chart=TIMELINE):
    return page.eval_on_selector(chart, "chart => chart.layout.xaxis.range")


def lines(page):
    """The named lines of the timeline, as they are drawn."""
    traces = page.eval_on_selector(TIMELINE, "chart => chart.data.filter(trace => trace.name)")
    return {trace["name"]: pd.Series(trace["y"], trace["x"], dtype=float) for trace in traces}


def point_at(page, chart, across, down):
    box = page.locator(f"{chart} .nsewdrag").first.bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def data_of(page):
    return [json.loads(text) for text in re.findall(r'<script type="application/json">(.*?)</script>', page)]


def unpack(packed):
    origin, scale, text = packed
    return origin + scale * np.frombuffer(b64decode(text), "<f4").astype(float)


def shapes(page, name, chart=TIMELINE):
    return [one for one in page.eval_on_selector(chart, "c => c.layout.shapes") if one.get("name") == name]


def words_of(page):
    return re.sub(r"<(script|style).*?</\1>", "", page, flags=re.DOTALL)
