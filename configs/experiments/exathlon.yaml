# Exathlon's disturbed traces. Put them and ground_truth.csv in exathlon/ under --data.
suite: exathlon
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
