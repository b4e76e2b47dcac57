"""Frames whose blur is too wide for mirrored borders."""

import pytest
import torch

import camsim
import solvers
import training
from solvers.linear.continuation import Continuation, wide_radius
from solvers.linear.problem import Problem

RIM = 24
INNER = (..., slice(RIM, -RIM), slice(RIM, -RIM))


def blurry(preset="rggb", radius=6.0, **tables):
    camera = camsim.Camera.load(preset)
    tables = {"noise": {"shot": 0.0, "read": 2e-3}} | tables
    return camera.replace(optics={"defocus": [radius] * len(camera.bands)}, **tables)


def textured(bands, size=144):
    return camsim.decode_srgb(training.synthetic_scenes(1, bands=bands, size=size, seed=3)[0])[None] * 0.8


def error(image, truth):
    return float((image - truth).square().mean().sqrt())


@pytest.mark.parametrize("method", ["direct", "full", "fast", "unrolled"])
def test_a_crop_restores_nearly_as_well_as_with_its_true_surroundings(method):
    camera, scene = blurry(), textured(3)
    raw = camera(scene, generator=torch.Generator().manual_seed(0))
    alone, surrounded = solvers.restore(raw[INNER], camera, method), solvers.restore(raw, camera, method)[INNER]
    assert error(alone, scene[INNER]) < 1.2 * error(surrounded, scene[INNER])


@pytest.mark.parametrize("preset", ["rggb", "rgbir-4x4", "x-trans"])
@pytest.mark.parametrize("size", [(61, 71), (72, 65), (13, 9)])
def test_a_flat_field_is_continued_flat_in_any_phase(preset, size):
    camera = blurry(preset, 4.0, noise=None)
    colour = torch.tensor([0.1, 0.3, 0.2, 0.15])[: len(camera.bands), None, None]
    problem = Problem.of(camera(colour.expand(1, -1, *size)), camera)
    larger = Continuation(problem._constants, wide_radius(problem.model.transfer))(problem).raw
    assert larger.shape[2] > size[0]
    torch.testing.assert_close(larger, camera(colour.expand(1, -1, *larger.shape[2:])), atol=1e-4, rtol=0)


@pytest.mark.parametrize("turns", range(4))
def test_the_prediction_follows_a_streaks_own_slant(turns):
    def streaked(kernel):
        return camsim.Camera.load("rggb").replace(optics={"kernels": [kernel.tolist()] * 3}, noise=None)

    def miss(camera):
        problem = Problem.of(whole[INNER], camera)
        continuation = Continuation(problem._constants, wide_radius(problem.model.transfer))
        rim = continuation.rim[0]
        predicted = continuation(problem).raw.rot90(turns, (2, 3))[..., rim - 4 : rim, rim:-rim]
        return error(predicted, whole.rot90(turns, (2, 3))[..., RIM - 4 : RIM, RIM:-RIM])

    whole = streaked(torch.eye(13))(
        torch.rand(1, 1, 144, 144, generator=torch.Generator().manual_seed(0)).tile(3, 1, 1)
    )
    assert miss(streaked(torch.eye(13))) < 0.7 * miss(streaked(torch.eye(13).flip(0)))


def test_a_camera_without_noise_does_not_ring():
    camera, scene = blurry(noise=None), textured(3)
    raw = camera(scene)[INNER]
    noisy = error(solvers.restore(raw, blurry(), "full"), scene[INNER])
    assert error(solvers.restore(raw, camera, "full"), scene[INNER]) < 1.1 * noisy


def test_a_stack_gives_each_camera_its_own_image():
    cameras = [blurry(radius=1.0), blurry(radius=5.0), blurry(radius=4.0)]
    raw = torch.cat([camera(textured(3, 64)) for camera in cameras])
    each = [solvers.restore(frame[None], camera, "direct") for frame, camera in zip(raw, cameras, strict=True)]
    torch.testing.assert_close(solvers.restore(raw, camsim.Camera.stack(cameras), "direct"), torch.cat(each))


def test_gradients_reach_the_frame_through_the_continuation():
    camera = blurry(radius=3.5)
    raw = camera(textured(3, 48))[..., :20, :22].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda frame: solvers.restore(frame, camera, "direct"), raw, fast_mode=True)
