from tada_torch.detection._streams.arrivals import Arrivals
