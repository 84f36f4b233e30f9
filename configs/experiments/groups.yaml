# Changes of dependence among 5 to 20 channels: eight series for each change and size.
suite: groups
options: {first_seed: 0, count: 128}
window: 100
stride: 10
reversal: mean
buffer: 100
methods:
  - Automatic
  - Pairs alone
  - TADA
  - TADA tight core
  - TADA min_std 0.3
  - TADA three views
  - TADA prewhitened, three views
  - tdaad 1.6.0
  - Atol-IF
  - Spectral-IF
  - Windowed T²
  - Correlation distance
  - Constant
small:
  options: {count: 4}
