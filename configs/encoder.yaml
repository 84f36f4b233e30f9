# No labels: a CNN of the raw window learns to keep its outline, and the Mahalanobis head is fitted to
# its 4 features beside the 10 topological ones.
model:
  encoder:
    class_path: tada_torch.nn.ConvEncoder
    init_args: {n_channels: 64, out_features: 4, hidden: 8}
  encoder_loss: reconstruction
data:
  class_path: tada_torch.training.WheelsDataModule
  init_args:
    window: 500
    stride: 10
    batch_size: 64
trainer:
  max_epochs: 3
