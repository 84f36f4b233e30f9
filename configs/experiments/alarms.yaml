# False alarm rates, detection after contaminated training, and attribution. TEP needs --data.
length: 10000
seeds: 10
alphas: [0.05, 0.01]
heads: [[12, 2000, 0], [96, 300, 0], [96, 300, auto], [256, 200, auto]]  # features, rows and shrinkage
small: {heads: [[4, 200, auto]], length: 3000, seeds: 1, alphas: [0.05]}
