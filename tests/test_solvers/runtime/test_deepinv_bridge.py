"""Cameras in deepinv, and its denoisers here."""

import warnings

import pytest
import torch

import solvers

from helpers import camera, decibels, scene, seeded


@pytest.fixture(scope="module")
def deepinv():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("deepinv")


@pytest.mark.parametrize("name", ["rgbir-4x4", "x-trans"])
def test_our_step_is_what_deepinvs_conjugate_gradients_reach(deepinv, name):
    lens = camera(name).double()
    physics, view = solvers.deepinv_physics(lens), scene(len(lens.bands), 24).double().repeat(2, 1, 1, 1)
    theirs = deepinv.physics.LinearPhysics(physics.A, physics.A_adjoint, max_iter=500, tol=1e-12)
    raw, start = physics(view), torch.rand_like(view)
    assert abs(physics.adjointness_test(view)) < 1e-9
    assert torch.allclose(physics.A(view)[..., 4:-4, 4:-4], lens.irradiance(view)[..., 4:-4, 4:-4])
    for gamma in (30.0, torch.tensor([2.0, 50.0]).double()):
        assert torch.allclose(physics.prox_l2(start, raw, gamma), theirs.prox_l2(start, raw, gamma), atol=2e-4)
    assert torch.allclose(physics.A(physics.A_dagger(raw)), raw, atol=1e-3)


def test_deepinvs_sampler_and_denoisers_run_on_our_cameras(deepinv):
    lens, view = camera(noise={"shot": 0, "read": 0.02}), scene(4, 30, 33)
    physics, raw, median = solvers.deepinv_physics(lens), lens(view, seeded()), deepinv.models.MedianFilter()
    sampler = deepinv.sampling.DiffPIR(median, deepinv.optim.L2(), sigma=0.02, max_iter=10, device="cpu")
    drawn = physics.crop(sampler(physics.pad(raw), physics, seed=0), raw.shape[2:])
    assert drawn.shape == view.shape and (lens.irradiance(drawn) - raw).std() < 0.08
    solver = solvers.HalfQuadratic(solvers.Direct(4), solvers.deepinv_prior(median), 3)
    plain = decibels(solvers.restore(raw, lens, "sequential"), view)
    assert decibels(solvers.restore(raw, lens, solver).detach(), view) > plain + 2
