# Several views and window sizes, beside a neural head on the longest window's topology.
model:
  views: [topology, forecast, pairs]
  head:
    class_path: tada_torch.nn.AutoencoderHead
    init_args: {n_features: 10}
data:
  class_path: tada_torch.training.WheelsDataModule
  init_args:
    window: [250, 500]
    stride: 10
    graph: prewhitened
trainer:
  max_epochs: 2
