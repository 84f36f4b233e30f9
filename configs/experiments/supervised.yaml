# Windows of four seconds, every half second. A model is one or more branches, joined by " + ".
window: 256
stride: 32
steps: 300
seeds: 3
same_people: [layer, correlations, correlations + layer, sorted correlations, convolution]
new_person:
  - layer
  - mixing, then layer
  - correlations
  - correlations + layer
  - sorted correlations
  - convolution
  - convolution + layer
  - convolution of each channel
  - convolution of each channel + layer
small:
  window: 64
  steps: 30
  seeds: 1
  same_people: ["correlations + mixing, then layer"]
  new_person: [convolution of each channel + layer]
