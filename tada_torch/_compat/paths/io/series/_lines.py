from tada_torch.io.series._live.lines import LineParser
