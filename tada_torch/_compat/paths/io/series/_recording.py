from tada_torch.io.series._shaping.finish import to_period
