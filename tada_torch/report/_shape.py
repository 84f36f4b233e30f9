"""The graph of channels in an event of the topology view, with the loop or the merge that changed."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path
from sklearn.manifold import smacof

from tada_torch.detection import Explanation
from tada_torch.detection.findings import Findings
from tada_torch.detection.telling.changes import called
from tada_torch.fitting.scoring import cpu_work, on_cpu
from tada_torch.nn.views.abilities import graph_of
from tada_torch.nn.views.either import original
from tada_torch.nn.views.layout import spread_evenly
from tada_torch.report._signals import pack
from tada_torch.topology.persistence import MIN_PERSISTENCE, critical_edges
from tada_torch.topology.series import apply_graph

Link = tuple[int, int]

_MOST_NODES, _MOST_CHANGED, _MOST_POINTS, _WINDOWS = 80, 8, 500, 8
# A shorter bar is noise, as a share of the longest distance.
_LEAST_LOOP = 0.06
# Among many links, some move by three deviations in any window.
_LEAST_SCORE = 4


class Story(NamedTuple):
    kind: str  # "loop", "lost loop", "merge", "split", "links" or "chance"
    nodes: list[int]  # the loop in order, or the group that joined or left
    link: Link


def graph_views(found: Findings, name: str) -> dict[int, Any]:
    """By their index, the views of that name which have a graph, and know what it is usually like."""
    return {
        index: view
        for index, view in enumerate(map(original, on_cpu(found.model.scorer).each_view()))
        if view.name == name and graph_of(view) is not None and "mean" in found.model.baselines.get(index, {})
    }


def shape_picture(found: Findings, why: Explanation) -> dict[str, Any] | None:
    if not why.diagram or not len(why.pairs):
        return None
    usual, now = _graphs(found, why)
    names = found.table.channels
    pairs = why.pairs[why.pairs["score"] >= 0.6 * why.pairs["score"].max()].head(_MOST_CHANGED)
    changed = np.array(
        [[names.index(name) for name in pair] for pair in pairs[["first", "second"]].to_numpy()]
    )
    # Of very many channels, those at the changed links and their nearest neighbours.
    nearness = np.minimum(usual, now)[np.unique(changed)].min(0)
    nearness[np.unique(changed)] = -1
    kept = np.sort(np.argsort(nearness, kind="stable")[:_MOST_NODES])
    usual, now = usual[np.ix_(kept, kept)], now[np.ix_(kept, kept)]
    links = [(one, other) for one, other in np.sort(np.searchsorted(kept, changed)).tolist()]
    story, skeleton = find_story(usual, now, links), _skeleton(usual)
    odd_centers = why.centers[why.centers["score"] >= max(3, why.centers["score"].max() / 2)].head(3)
    if pairs["score"].max() < _LEAST_SCORE:
        story = Story("chance", [], links[0])
    is_loop = story.kind.endswith("loop")
    return {
        "caption": _caption(story, [called(names[index]) for index in kept], len(names)),
        "nodes": kept.tolist(),
        "places": _layout(usual, skeleton).round(3).T.tolist(),
        "usual": np.argwhere(np.triu(skeleton)).tolist(),
        "closer": [link for link in links if now[link] < usual[link]],
        "apart": [link for link in links if now[link] >= usual[link]],
        "loop": list(pairwise([*story.nodes, story.nodes[0]])) if is_loop else [],
        "group": [] if is_loop else story.nodes,
        "centers": odd_centers[["birth", "death"]].to_numpy(float).T.round(4).tolist(),
        "diagram": [_points(points) for points in why.diagram],
        "normalDiagram": [_points(points) for points in why.normal_diagram],
    }


def find_story(usual: np.ndarray, now: np.ndarray, changed: list[Link]) -> Story:
    """The longest-lived loop that runs through a changed link, or else the first merge that one makes."""
    closer = [link for link in changed if now[link] < usual[link]]
    apart = [link for link in changed if link not in closer]
    loops = []
    for kind, graph, other, links in (("loop", now, usual, closer), ("lost loop", usual, now, apart)):
        for life, death, nodes in _loops(graph):
            sides = {(min(side), max(side)) for side in pairwise([*nodes, nodes[0]])}
            # With the link as long as it is in the other graph, the loop would hardly have lived.
            through = [link for link in links if link in sides and death - other[link] < life / 2]
            loops += [(life, Story(kind, nodes, link)) for link in through[:1]]
    if loops:
        return max(loops)[1]
    for link in changed:
        kind, near, far = ("merge", now, usual) if link in closer else ("split", usual, now)
        # At a length between the link's two, its ends are joined in one graph and not in the other.
        reach = shortest_path(far <= (near[link] + far[link]) / 2, unweighted=True, indices=link)
        if np.isinf(reach[0, link[1]]):
            groups = [np.flatnonzero(np.isfinite(steps)).tolist() for steps in reach]
            first = int(len(groups[1]) < len(groups[0]))
            return Story(kind, groups[first], (link[first], link[1 - first]))
    return Story("links", [], changed[0])


@cpu_work()
def _graphs(found: Findings, why: Explanation) -> tuple[np.ndarray, np.ndarray]:
    """Mean distances in training and round the event's highest scores. No link counts as no correlation."""
    rows = np.arange(why.start_row, why.end_row + 1)
    first, last = next(piece for piece in found.table.pieces if piece[1] > rows[len(rows) // 2])
    views = {
        index: view for index, view in graph_views(found, why.view).items() if view.window <= last - first
    }
    index = min(views, key=lambda index: abs(views[index].window - len(rows) / 2))
    view, loudest = views[index], rows[np.argsort(-found.scores[rows])[: 1 + len(rows) // 3]]
    starts = (spread_evenly(np.sort(loudest), _WINDOWS) - view.window // 2).clip(first, last - view.window)
    windows = np.array(
        [found.table.values[start : start + view.window] for start in starts], dtype=np.float64
    )
    graphs = (apply_graph(view.graph, window[None])[0] for window in torch.from_numpy(windows))
    now = torch.stack([graph.nan_to_num(posinf=1) for graph in graphs]).mean(0).double().numpy()
    usual = found.model.baselines[index]["mean"].double().cpu().numpy()
    usual, now = (((graph + graph.T) / 2).clip(1e-6) * (1 - np.eye(len(graph))) for graph in (usual, now))
    return usual, now


def _loops(graph: np.ndarray) -> list[tuple[float, float, list[int]]]:
    """Each clear H1 bar's length, its death, and the shortest cycle that its edge of birth closes."""
    loops = []
    edges = critical_edges(torch.from_numpy(graph[None]), 1, "auto", MIN_PERSISTENCE)[0, 1]
    for born, died in edges[edges[:, 1] > 0].tolist():
        (one, other), birth, death = divmod(born, len(graph)), graph.flat[born], graph.flat[died]
        if death - birth < _LEAST_LOOP * graph.max():
            continue
        earlier = np.where(graph <= birth, graph, 0)
        earlier[one, other] = earlier[other, one] = 0
        _, previous = shortest_path(earlier, indices=one, return_predecessors=True)
        nodes = [other]
        while previous[nodes[-1]] >= 0:
            nodes.append(int(previous[nodes[-1]]))
        loops.append((float(death - birth), float(death), nodes))
    return loops


def _skeleton(graph: np.ndarray) -> np.ndarray:
    """The links to draw: a spanning tree, and the shortest others up to those that close the loops."""
    tree = minimum_spanning_tree(graph).toarray() > 0
    lengths = np.sort(graph[np.triu_indices(len(graph), 1)])
    limit = max([np.median(graph[tree]), *(death - life for life, death, _ in _loops(graph))])
    limit = min(limit, lengths[min(4 * len(graph), len(lengths) - 1)])
    short = (graph <= limit) & (graph > 0)
    return tree | tree.T | (short & (short.sum() <= 10 * len(graph)))  # Ties could draw every link.


def _layout(graph: np.ndarray, skeleton: np.ndarray) -> np.ndarray:
    """Places `[D, 2]` that keep the distances along the drawn links, and keep twins apart."""
    paths = shortest_path(np.where(skeleton, graph + 0.3 * graph.max(), 0), directed=False)
    centring = np.eye(len(paths)) - 1 / len(paths)
    spreads, axes = np.linalg.eigh(-centring @ paths**2 @ centring / 2)
    start = axes[:, :-3:-1] * np.sqrt(np.abs(spreads[:-3:-1]))
    start += np.random.default_rng(0).normal(0, 0.02 * paths.max(), start.shape)
    places, _ = smacof((paths + paths.T) / 2, init=start, n_init=1, max_iter=60, eps=1e-6)
    return places / np.abs(places).max()


def _points(points: np.ndarray) -> list[Any]:
    """Of too many, the longest bars and an even sample of the rest."""
    order = np.argsort(points[:, 0] - points[:, 1])
    kept = np.union1d(order[: _MOST_POINTS // 2], order[:: 1 + 2 * len(order) // _MOST_POINTS])
    return [pack(column) for column in points[kept].T]


def _caption(story: Story, names: list[str], n_channels: int) -> str:
    one, other = (names[node] for node in story.link)
    mates = len(story.nodes) - 1
    group = one + (f", with {mates} channel{'s' * (mates > 1)} close to it," if mates > 0 else "")
    text = {
        "loop": f"The link from {one} to {other} closed a new loop of {len(story.nodes)} channels.",
        "lost loop": f"A loop of {len(story.nodes)} channels broke between {one} and {other}.",
        "merge": f"A merge: {group} joined {other}.",
        "split": f"A split: {group} left {other}.",
        "links": f"No one loop or merge accounts for it. The link from {one} to {other} changed most.",
        "chance": f"No one link changed clearly. That from {one} to {other} changed most.",
    }[story.kind]
    return text + f" These are the {len(names)} nearest of {n_channels} channels." * (len(names) < n_channels)
