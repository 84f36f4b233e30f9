from tada_torch.io.series._shaping.recording import to_period
