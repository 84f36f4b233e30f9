# Graph classification, from DATA/graphs/NAME.npz. No setting was changed after a run.
# The figures are PersLay's (Carrière et al. 2020), as quoted by Heo, Kim and Yoo, "Persistence Positional Encoding".
quoted: {MUTAG: 89.8, COX2: 80.9, PROTEINS: 74.8, IMDB-BINARY: 71.2, NCI1: 73.5}
folds: 10
times: [0.1, 10.0]
n_centers: 10
methods:
  Heat kernel, AtolLayer and a forest: {kind: atol, repeats: 10}
  Sizes and degrees, and a forest: {kind: control, repeats: 10}
  Values learned end to end: {kind: network, repeats: 1, epochs: 30, learns_values: true}
  The same with its first, random values: {kind: network, repeats: 1, epochs: 30, learns_values: false}
small:
  folds: 2
  methods:
    Heat kernel, AtolLayer and a forest: {repeats: 1}
    Sizes and degrees, and a forest: {repeats: 1}
