# SKAB, with alarms counted over all test rows as on its leaderboard.
suite: skab
window: 60
stride: 2
reversal: mean
buffer: 60
alarms: true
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
sweep: {windows: [40, 50, 60, 70, 80], methods: [TADA, TADA tight core]}
small:
  sweep: {windows: [40, 60]}
  options: {most: 2}
