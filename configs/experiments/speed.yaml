# Speed against GUDHI, ripser.py, giotto-ph, torch-topological and tdaad. Exathlon, SMD and graphs need --data.
repeats: 5
persistence:
  - {name: "noise, 2", source: noise, channels: 2, rows: 20000, window: 100, windows: 1000}
  - {name: "noise, 8", source: noise, channels: 8, rows: 20000, window: 100, windows: 1000}
  - {name: "Wheels, 64", source: wheels, window: 500, windows: 200}
  - {name: "noise, 240", source: noise, channels: 240, rows: 500, window: 100, windows: 1}
  - {name: "Exathlon, 240", source: exathlon, channels: 240, window: 100, windows: 25}
  - {name: "Exathlon, 800", source: exathlon, channels: 800, window: 100, windows: 4}
  - {name: "Exathlon, 2,283", source: exathlon, window: 100, windows: 2}
training_step: [[100, 8], [200, 32], [500, 64]]  # rows and channels
head: [[2000, 12], [2000, 96], [5000, 256], [5000, 512]]  # rows and features
clouds: {kinds: [cube, circle, sphere], sizes: [[100, 32], [300, 8], [1000, 2]]}  # points, and clouds in a batch
graphs: [MUTAG, COX2, PROTEINS, IMDB-BINARY, NCI1, REDDIT-BINARY]
large_graphs: [10000, 100000]  # nodes
images: [[28, 128], [64, 32], [256, 4]]  # pixels a side, and images in a batch
threads:
  - {name: "Wheels, 64", source: wheels, window: 500, stride: 10}
  - {name: "Exathlon, 240", source: exathlon, channels: 240, window: 100, stride: 10}
detector:
  - {name: "Wheels, 10,000 x 64", source: wheels, window: 500}
  - {name: "noise, 46,000 x 8", source: noise, channels: 8, rows: 46000, window: 100}
  - {name: "Exathlon, 2,624 x 240", source: exathlon, channels: 240, window: 100}
views:
  - {name: "SMD, 23,700 x 38", source: smd, times: 1}
  - {name: "The same ten times over", source: smd, times: 10}
width:
  - {name: "5,000 x 30", source: noise, channels: 30, rows: 10000}
  - {name: "5,000 x 300", source: noise, channels: 300, rows: 10000}
export:
  - {name: "noise, 100 x 8", source: noise, channels: 8, rows: 10000, window: 100}
  - {name: "noise, 100 x 64", source: noise, channels: 64, rows: 10000, window: 100}
  - {name: "Wheels, 500 x 64", source: wheels, window: 500}
monitor:
  - {name: "noise, 8 channels", source: noise, channels: 8, rows: 10000}
  - {name: "noise, 64 channels", source: noise, channels: 64, rows: 10000}
  - {name: "Wheels, 64 channels", source: wheels}
monitor_rows: [10000, 100000, 1000000]
small:
  repeats: 1
  training_step: [[30, 4]]
  head: [[60, 3]]
  clouds: {kinds: [circle], sizes: [[20, 2]]}
  large_graphs: [100]
  images: [[8, 2]]
  persistence: [{name: Wheels, source: wheels, window: 500, windows: 3}]
  threads: [{name: Wheels, source: wheels, window: 500, stride: 100}]
  detector: [{name: noise, source: noise, channels: 8, rows: 1000, window: 100}]
  views: [{name: noise, source: noise, channels: 8, rows: 1000}]
  width: [{name: noise, source: noise, channels: 8, rows: 1000}]
  monitor: [{name: noise, source: noise, channels: 8, rows: 1000}]
  monitor_rows: [100, 200]
  export: [{name: noise, source: noise, channels: 8, rows: 1000, window: 100}]
