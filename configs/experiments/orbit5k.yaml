# Orbits of each of the five maps, points in an orbit, and centres for each of H0 and H1.
orbits: 1000
length: 1000
n_centers: 50
splits: 3
batches: [2500, 20000]
small: {orbits: 20, length: 300, n_centers: 8, splits: 1, batches: [50]}
