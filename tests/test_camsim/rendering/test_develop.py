"""Developing as a module, and its inverse."""

import pytest
import torch

import camsim
from camsim import InputError

from helpers import camera, scene

COLOUR = {"white_balance": [1.9, 1.0, 1.6], "matrix": [[1.7, -0.5, -0.2], [-0.2, 1.5, -0.3], [0.0, -0.4, 1.4]]}


@pytest.mark.parametrize("look", ["plain", "finished", "tone-mapped"])
@pytest.mark.parametrize(("name", "colour"), [("rggb", COLOUR), ("rgbir-2x2", None), ("mono", None)])
def test_the_module_develops_each_image_as_the_function_does(name, colour, look):
    lens = camera(name, color=colour)
    images = torch.cat([scene(len(lens.bands), 24), scene(len(lens.bands), 24, seed=1) / 5])
    each = [camsim.develop(image, lens, look=look)[""] for image in images.split(1)]
    assert torch.allclose(camsim.Develop(lens, look=look)(images), torch.cat(each), atol=1e-4)


@pytest.mark.parametrize("look", ["plain", "finished"])
@pytest.mark.parametrize("exposure", [1.0, 3.0])
@pytest.mark.parametrize(("name", "colour"), [("rggb", COLOUR), ("rgbir-2x2", None)])
def test_a_picture_comes_back_from_its_light(name, colour, exposure, look):
    develop, picture = camsim.Develop(camera(name, color=colour), exposure, look), torch.rand(2, 3, 16, 16)
    assert torch.allclose(develop(develop.inverse(picture)), picture, atol=2e-4)
    with pytest.raises(InputError, match="state an exposure"):
        camsim.Develop(camera(name)).inverse(picture)
