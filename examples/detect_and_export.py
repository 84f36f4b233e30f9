"""Learn what is normal without labels, export the detector, and let it alarm with torch alone.

An `AtolLayer` sees how the channels move together, an encoder sees their levels, and one `MahalanobisHead`
scores both. The layer and the head are lazy: they learn as they are called, and need no hook.
"""

import subprocess
import sys

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from torch import nn

from tada_torch import AtolLayer, MahalanobisHead, TadaDataModule, correlation_graphs, rips_diagrams
from tada_torch.topology import sliding_windows

WINDOW, CHANNELS, CODES = 64, 12, 4


def readings(rows):
    """`[rows, CHANNELS]`: three machines, each with four sensors that follow its load."""
    return torch.randn(rows, 3).repeat_interleave(4, dim=1) + 0.5 * torch.randn(rows, CHANNELS)


class Network(nn.Module):
    """All that goes to the device."""

    def __init__(self):
        super().__init__()
        self.atol = AtolLayer(n_centers=4, lazy=True)
        self.encoder = nn.Sequential(nn.Linear(CHANNELS, 16), nn.GELU(), nn.Linear(16, CODES))
        width = self.atol.out_features + CODES
        # These readings hold no fault. If yours may, leave `contamination` at its default.
        self.head = MahalanobisHead(width, contamination=0, lazy=True, alpha=0.01, shrinkage="auto")

    def forward(self, windows):
        """Whether each window alarms."""
        diagrams = rips_diagrams(correlation_graphs(windows))
        return self.head.alarm(self.features(self.atol(diagrams), windows))

    def features(self, grouping, windows):
        return torch.cat([grouping, self.encoder(windows).mean(1)], dim=1)


class Detector(LightningModule):
    def __init__(self):
        super().__init__()
        self.network, self.decoder = Network(), nn.Linear(CODES, CHANNELS)

    def scores(self, batch):
        grouping = self.network.atol(batch.diagrams)  # The data module has computed each diagram once.
        return self.network.head(self.network.features(grouping, batch.windows))

    def training_step(self, batch):
        self.scores(batch)  # The layer and the head learn from this call.
        # The scores are no loss: an encoder that gave one code for everything would have the lowest.
        return nn.functional.mse_loss(self.decoder(self.network.encoder(batch.windows)), batch.windows)

    def validation_step(self, batch):
        alarms = self.scores(batch) > self.network.head.threshold
        self.log("false_alarms", alarms.float().mean(), prog_bar=True, batch_size=len(alarms))

    def configure_optimizers(self):
        optimiser = torch.optim.Adam(self.parameters(), lr=0.01)
        # The head knows the latest 1,024 windows, so the encoder should come to rest before the end.
        return [optimiser], [torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_epochs)]


ON_THE_DEVICE = """
import torch
alarms = torch.jit.load("detector.pt")
for name, windows in torch.load("new.pt").items():
    print(f"{name}: {alarms(windows).float().mean():.0%} of the windows alarm")
"""

if __name__ == "__main__":
    seed_everything(0)
    data = TadaDataModule(
        readings(50_000), val=0.2, window=WINDOW, stride=32, batch_size=64, raw_windows=True
    )
    model = Detector()
    Trainer(max_epochs=10, logger=False, enable_checkpointing=False).fit(model, data)
    torch.jit.script(model.network.eval()).save("detector.pt")

    normal, loose, offset = readings(20_000), readings(3000), readings(3000)
    loose[:, :4] = torch.randn(3000, 4) * loose.std()  # One machine's sensors no longer move together.
    offset[:, 8:] += 1.5  # One machine's load is higher.
    cases = {"normal": normal, "loose": loose, "offset": offset}
    torch.save({name: sliding_windows(rows, WINDOW, WINDOW) for name, rows in cases.items()}, "new.pt")
    subprocess.run([sys.executable, "-c", ON_THE_DEVICE], check=True)
