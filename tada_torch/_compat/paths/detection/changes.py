from tada_torch.detection.telling.changes import Change
