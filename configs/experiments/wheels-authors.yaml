# The paper's own ten files. Put them in topological_wheels/ under --data.
suite: authors_wheels
window: 500
stride: 10
reversal: sum
buffer: 500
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
  - TADA prewhitened, three views
  - Level view alone
  - TADA autoencoder
  - TADA MLP (supervised)
  - tdaad 1.6.0
  - Atol-IF
  - Atol-RF (supervised)
  - Spectral-IF
  - Spectral-RF (supervised)
  - KMeansAD
  - SubKNN
  - TorskAD (reimplemented)
  - Windowed T²
  - PCA
  - Correlation distance
  - Constant
