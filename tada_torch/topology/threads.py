"""Run kernels on as many threads as torch is set to use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")


def threaded_map(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map` in order, a few tasks ahead of the reader.

    The pool lives for one call. Unlike numba's own pool, it survives the fork of a DataLoader worker.
    """
    threads, remaining = torch.get_num_threads(), iter(tasks)
    head = list(islice(remaining, 2))
    if threads == 1 or len(head) < 2:
        yield from map(work, chain(head, remaining))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        running: deque[Future[Result]] = deque()
        for task in chain(head, remaining):
            running.append(pool.submit(work, task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
