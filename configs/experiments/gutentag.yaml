# GutenTAG: 20 series for each of its ten anomaly kinds.
suite: gutentag
options: {first_seed: 0, count: 200}
window: 100
stride: 10
reversal: sum
buffer: 100
methods:
  - Automatic
  - Pairs alone
  - TADA
  - TADA without extremes
  - TADA tight core
  - TADA min_std 0.3
  - TADA minibatch
  - TADA two views
  - TADA three views
  - TADA two windows
  - TADA prewhitened
  - TADA prewhitened, two views
  - TADA prewhitened, three views
  - Level view alone
  - TADA autoencoder
  - tdaad 1.6.0
  - Atol-IF
  - Spectral-IF
  - KMeansAD
  - SubKNN
  - TorskAD (reimplemented)
  - Windowed T²
  - PCA
  - Correlation distance
  - Constant
small:
  options: {count: 10, length: 1500}
