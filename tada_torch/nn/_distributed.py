"""Keeping a module's fitted state the same in all the processes that train it."""

from typing import Any

from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from tada_torch.nn.ranks import Ranks


def gather_in_step(item: Any) -> list[Any]:
    """The item of every rank that trains this model: those of DDP's own group, if DDP makes this call."""
    wrapper = DistributedDataParallel._get_active_ddp_module()
    return Ranks.current(None if wrapper is None else wrapper.process_group).gather(item)


def take_from_first_rank(module: nn.Module) -> bool:
    """Copy rank 0's state, if DDP is making this call: only then are all ranks sure to come here.

    DDP does that once, as it wraps the model, and so misses a later `fit`.
    """
    wrapper = DistributedDataParallel._get_active_ddp_module()
    if wrapper is None:
        return False
    state = [{name: tensor.cpu() for name, tensor in module.state_dict().items()}]
    source = distributed.get_global_rank(wrapper.process_group, 0)
    distributed.broadcast_object_list(state, source, wrapper.process_group)
    module.load_state_dict(state[0])
    return True
