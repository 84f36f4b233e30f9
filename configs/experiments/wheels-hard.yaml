# Hard Topological Wheels: fit on each of ten series and score the other nine.
suite: wheels
options: {seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9], modulus: 1.05}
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
small:
  options: {seeds: [0, 1], length: 2500}
  stride: 35
  window: 200
