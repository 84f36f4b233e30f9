# Rows for each measurement of time and memory.
channels: 16
detector: [200000, 2000000]
minibatch: [1000000, 10000000]
stream: [100000, 10000000]
views: [200000, 2000000]
exathlon: true
small: {detector: [5000], minibatch: [5000], stream: [12000], views: [2000], exathlon: false}
