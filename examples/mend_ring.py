"""Mend a broken ring in an image with a topological loss, and draw `mended.png`.

The image stands for a network's map of a vessel's wall, with a gap. An error for each pixel hardly notices
that. This loss knows only that there should be one piece with one hole (Clough and others, 2020). In
training, add it to your usual loss.
"""

import matplotlib.pyplot as plt
import torch

from tada_torch import image_diagrams


def broken_ring(size=48):
    """Generated, with values from 0 to 1."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    wall = (-((x.hypot(y) - 0.6) / 0.1).square()).exp()
    gap = (-(y.atan2(x) / 0.3).pow(4)).exp()
    return (wall * (1 - 0.85 * gap) + 0.05 * torch.randn(size, size)).clamp(0, 1)


def lengths_of_bars(image):
    """`[2, P]`, the longest first. The shapes are bright, so the image is negated."""
    births, deaths = image_diagrams(-image[None]).points[0].unbind(2)
    return (deaths - births).sort(descending=True).values  # Padding has the length 0.


def topological_loss(image):
    """The longest piece and the longest hole should span all values, and every other bar should go."""
    lengths = lengths_of_bars(image)
    return (1 - lengths[:, 0]).square().sum() + lengths[:, 1:].square().sum()


def describe(image):
    """A bar that spans the value 0.5 is a piece or a hole of the image cut at that value."""
    births, deaths = image_diagrams(-image[None]).points[0].unbind(2)
    pieces, holes = ((births <= -0.5) & (deaths > -0.5)).sum(1).tolist()
    return f"pieces {pieces}, holes {holes}"


def blurred(values, width=1.5):
    bell = (-(torch.arange(-4.0, 5) / width).square() / 2).exp()
    return torch.nn.functional.conv2d(values[None], bell.outer(bell)[None, None], padding="same")[0]


def mend(given, steps=200):
    """A bar's gradient reaches two pixels. A blur spreads it to their neighbours, as a network would."""
    change = torch.zeros_like(given, requires_grad=True)
    optimiser = torch.optim.SGD([change], lr=0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        image = (given + blurred(change)).clamp(0, 1)
        (topological_loss(image) + 0.002 * (image - given).square().sum()).backward()
        optimiser.step()
    return image.detach()


if __name__ == "__main__":
    torch.manual_seed(0)
    before = broken_ring()
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), layout="constrained")
    for axis, name, image in zip(axes, ("before", "after"), (before, mend(before)), strict=True):
        print(f"{name}: {describe(image)}")
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=f"{name}: {describe(image)}", xticks=[], yticks=[])
    figure.savefig("mended.png")
