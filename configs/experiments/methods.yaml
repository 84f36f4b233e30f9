# The methods that the suites name. `kind` is a function in experiments/accuracy/methods.py.
TADA: {kind: tada}
TADA without extremes: {kind: tada, extremes: false}
TADA tight core: {kind: tada, contamination: 0.3, min_std: 0.003}
TADA min_std 0.3: {kind: tada, min_std: 0.3}
TADA minibatch: {kind: tada, lloyd: minibatch}
TADA two views: {kind: tada, views: [topology, level]}
TADA three views: {kind: tada, views: [topology, level, swing]}
TADA two windows: {kind: tada, scales: [0.5, 1]}
TADA prewhitened: {kind: tada, graph: prewhitened}
TADA prewhitened, two views: {kind: tada, graph: prewhitened, views: [topology, level]}
TADA prewhitened, three views: {kind: tada, graph: prewhitened, views: [topology, level, swing]}
Level view alone: {kind: tada, views: [level]}
TADA autoencoder: {kind: neural, head: AutoencoderHead, epochs: 20}
TADA MLP (supervised): {kind: neural, head: MlpHead, epochs: 20, supervised: true}
tdaad 1.6.0: {kind: tdaad}
Atol-IF: {kind: forest, features: atol, supervised: false}
Atol-RF (supervised): {kind: forest, features: atol, supervised: true}
Spectral-IF: {kind: forest, features: spectral, supervised: false}
Spectral-RF (supervised): {kind: forest, features: spectral, supervised: true}
KMeansAD: {kind: kmeans}
SubKNN: {kind: subsequence_knn}
TorskAD (reimplemented): {kind: torsk}
Windowed T²: {kind: hotelling}
PCA: {kind: pca}
Correlation distance: {kind: correlation_distance}
Constant: {kind: constant}
Automatic: {kind: automatic}
Pairs alone: {kind: pairs}
