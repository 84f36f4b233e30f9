from tada_torch._checks import check_alpha
from tada_torch.fitting.thresholds import (
    DEFAULT_ALPHA,
    FewWindowsWarning,
    tail_threshold,
    warn_if_few,
)
