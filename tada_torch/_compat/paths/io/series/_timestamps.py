from tada_torch.io.series._time.timestamps import parse_times
