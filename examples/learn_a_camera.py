"""Learn a camera's defocus by autograd through a solver, and save it: python examples/learn_a_camera.py [STEPS]."""

import sys

import torch

import camsim
import solvers
import training

optics = {"defocus": [0.35], "max_defocus": 1.5, "oversample": 2}
camera = camsim.Camera.load("mono").replace(optics=optics, noise={"read": 2e-3})
scenes = torch.stack(training.synthetic_scenes(2, bands=1, size=128))
radius = camera.optics.blurs[0].radius.requires_grad_()  # camera.requires_grad_() would learn the filters too
optimizer = torch.optim.Adam([radius], 0.03)

for _ in range(int(sys.argv[1]) if sys.argv[1:] else 40):
    loss = (solvers.restore(camera(scenes), camera) - camsim.baseband(scenes, 2)).square().mean().log()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    with torch.no_grad():
        radius.clamp_(0.26, 1.5)  # a disk inside one scene pixel has no gradient

camera.save("learned.toml")
print(f"radius {radius.item():.2f}")
