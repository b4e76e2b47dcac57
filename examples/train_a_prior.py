"""Write a prior, unroll it with ADMM, train, save and score it: python examples/train_a_prior.py [STEPS]."""

import sys

from torch import nn

import camsim
import solvers
import training


class TinyDenoiser(nn.Module):
    """Any module that maps an image to a cleaner one is a prior."""

    def __init__(self, bands):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(bands, 24, 3, padding=1), nn.GELU(), nn.Conv2d(24, bands, 3, padding=1))
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, image, sigma):
        detail = image - nn.functional.avg_pool2d(image, 5, 1, 2, count_include_pad=False)
        return image + sigma * self.layers(0.2 * detail / sigma)


camera = camsim.Camera.load("rgbir-2x2").replace(noise={"shot": 2e-3, "read": 6e-3})
*scenes, unseen = training.synthetic_scenes(6, bands=4, size=128)  # or training.read_scenes(folder, 4)

start = solvers.load_weights("direct-rgbi").requires_grad_(False)
solver = solvers.ADMM(start, TinyDenoiser(4), steps=3, data=solvers.WeightedStep([1e-4] * 3))
schedule = training.Schedule(steps=int(sys.argv[1]) if sys.argv[1:] else 300, batches=1, rate=0.03)
training.Trainer(solver, training.RestoreTask(scenes, camera=camera, patch=40), schedule).run()
solvers.save_weights("mine.safetensors", solver)  # later: solvers.load_weights("mine.safetensors", into=solver)

scores = solvers.evaluate([unseen], camera, {"direct": "direct", "mine": solver, "shipped": "unrolled"}).means
print({name: round(row["PSNR"], 2) for name, row in scores.items()})
