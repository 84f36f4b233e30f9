# Real faults: every .npz run under DATA, and SKAB and TEP if they are there. docs/accuracy.md has the layout.
skip: [dyedge_synthetic, eeg]
# These are reported apart from the others.
newer: [hydraulic, pronto, ur3, oddwater]
# These were not among the sources on which the constants of expected values were chosen.
left_out: [asd, cranfield, skab, pronto]
alphas: [0.01, 0.001, 0.05]
curves: [Automatic]
methods:
  Automatic: {kind: auto}
  Automatic, adapting: {kind: auto, adapt: true}
  Automatic, one file: {kind: one file}
  The paper's method: {kind: tada}
  Topology, level and swing: {kind: tada, views: [topology, level, swing], graph: prewhitened}
  Each signal: {kind: tada, views: signals, window: auto}
  Trained encoder: {kind: encoder, steps: 300, topology: false}
  Untrained encoder: {kind: encoder, steps: 0, topology: false}
  Trained encoder and topology: {kind: encoder, steps: 300, topology: true}
  Untrained encoder and topology: {kind: encoder, steps: 0, topology: true}
  Isolation forest: {kind: rival, name: forest}
  PCA error: {kind: rival, name: pca}
  Hotelling's T²: {kind: rival, name: hotelling}
  Nearest of 2,048 rows: {kind: rival, name: nearest}
  Without the short forecast: {kind: auto, without: [12]}
  Without the longer forecasts: {kind: auto, without: [36, 132]}
  Without expected values: {kind: auto, without: [expected]}
  Without pairs: {kind: auto, without: [68, 260]}
  All pairs in place of trees: {kind: auto, all_pairs: true}
  With topology too: {kind: auto, views: [auto, topology], graph: prewhitened}
  With signals too: {kind: auto, views: [auto, signals]}
small:
  methods:
    Trained encoder: {steps: 5}
    Trained encoder and topology: {steps: 5}
