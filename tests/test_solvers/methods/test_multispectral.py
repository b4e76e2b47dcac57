import json

import cv2
import numpy as np
import pytest
import tifffile
import torch
from scipy.io import savemat

import camsim
import solvers
import training
from camsim import Camera, InputError
from camsim.io.spectra.cube_writer import write_cube
from solvers.linear.band_priors import BandModel, fit_covariances
from solvers.linear.system import System

from helpers import camera, decibels, records, scene, seeded

GRID = np.arange(400.0, 1001)


def spectral(bands, size=80):
    """Soft and colourful: a colour scene spread over three smooth spectra."""
    bumps = (-((torch.linspace(0, 1, bands)[:, None] - torch.tensor([0.85, 0.45, 0.1])) / 0.2).square()).softmax(1)
    colours = scene(3, size) * (0.3 + 0.7 * scene(3, size, seed=1).roll(1, 1) / scene(1, size, seed=2).mean()).clamp(
        0, 2
    )
    return torch.einsum("bc,ncyx->nbyx", bumps, colours / colours.max())


def test_wavelengths_and_the_fit_each_improve_on_the_last():
    lens, truth = camera("multispectral-4x4"), spectral(16)
    raw = lens(truth, seeded())
    scores = [decibels(solvers.restore(raw, lens, m), truth) for m in ("sequential", "direct", "fitted", "auto")]
    assert scores[0] + 3 < scores[1] < scores[2] < scores[3]


def test_the_order_in_which_bands_are_listed_changes_nothing():
    lens, order = camera("multispectral-4x4"), torch.randperm(16, generator=seeded()).tolist()
    raw, shuffled = lens(spectral(16, 48), seeded()), lens.replace(bands=[lens.bands[i] for i in order])
    assert torch.allclose(solvers.restore(raw, shuffled), solvers.restore(raw, lens)[:, order], atol=2e-3)


def test_bands_of_unknown_gain_leave_no_grid():
    names = [f"b{i}" for i in range(25)]
    lens = Camera(bands=names, cfa={"tile": np.reshape(names, (5, 5)).tolist()}, noise={"read": 1e-3})
    truth = scene(1, 80) * (0.2 + 0.8 * torch.rand(25, 1, 1, generator=seeded()))
    raw = lens(truth, seeded())
    errors = [(solvers.restore(raw, lens, method) - truth).square().mean().sqrt() for method in ("auto", "direct")]
    assert errors[0] < 5e-3 and errors[0] < errors[1] / 3


@pytest.mark.parametrize("method", ["direct", "fitted", "auto"])
def test_a_flat_field_comes_back_flat(method):
    lens, truth = camera("multispectral-5x5"), torch.linspace(0.2, 0.6, 25)[None, :, None, None].expand(1, -1, 53, 61)
    assert torch.allclose(solvers.restore(lens.irradiance(truth), lens, method), truth, atol=4e-3)


@pytest.mark.parametrize("defocus", [None, [0.6, 0.9, 1.3]])
def test_site_covariances_are_those_of_the_solve(defocus):
    model = Camera(bands=list("ABC"), cfa={"tile": ["AB", "CA"]}, optics={"defocus": defocus}).linear_model()
    spectrum = BandModel(3).spectrum().double().requires_grad_(False)
    system = System(model, (8, 12), spectrum, 1e-3)
    atoms = system.site_covariances(spectrum.spatial_spectra, spectrum.roots @ spectrum.roots.mT)
    total = atoms.diagonal().sum(-1) + system.noise.diag()
    assert torch.allclose(total.inverse(), next(system.blocks()).inverse.permute(2, 3, 0, 1), rtol=1e-6)


def test_the_fit_finds_the_covariance_that_made_a_frame():
    lens, band_covariances = (
        Camera(bands=list("ABCD"), cfa={"tile": ["AB", "CD"]}),
        torch.stack([torch.ones(4, 4), torch.eye(4)]),
    )

    def laws(down, across):
        return (0.05 / (0.02 + down**2 + across**2))[None] ** 2

    white = torch.randn(5, 192, 192, generator=seeded())
    fields = torch.fft.ifft2(
        torch.fft.fft2(white) * laws(torch.fft.fftfreq(192)[:, None], torch.fft.fftfreq(192)).sqrt()
    ).real
    raw = lens.irradiance((2 * fields[0] + 0.5 * fields[1:])[None])
    found = fit_covariances(raw, lens.linear_model(), laws, band_covariances, torch.ones(2, 1), torch.tensor(1e-6))[0]
    assert found[0, 1] == pytest.approx(4, rel=0.2) and found[0, 0] - found[0, 1] == pytest.approx(0.25, rel=0.2)


@pytest.mark.parametrize("name", ["multispectral-4x4", "imx250mzr", "imx250myr", "quad-hdr"])
def test_nothing_is_read_back(name):
    lens = camera(name).to("meta")
    assert solvers.restore(torch.empty(1, 1, 52, 52, device="meta"), lens, "fast").shape == (1, len(lens.bands), 52, 52)


def test_true_colour():
    lens = camera("multispectral-4x4")
    red = (torch.tensor([float(band) for band in lens.bands]) > 590).float()
    grey, (r, g, b) = camsim.true_colour(torch.stack([torch.ones(16), red])[..., None, None], lens)[..., 0, 0]
    assert torch.allclose(grey, torch.ones(3)) and r > 0.7 and abs(g) < 0.1 and abs(b) < 0.1


@pytest.mark.parametrize("name", ["cube.img", "cube.tiff"])
def test_cubes_keep_their_values_names_and_wavelengths(tmp_path, name):
    lens, image = camera("multispectral-4x4"), spectral(16, 48)[..., :20]
    write_cube(tmp_path / name, image, lens)
    cube = camsim.read_cube(tmp_path / name)
    assert np.array_equal(cube.values, image[0]) and cube.wavelengths.tolist() == list(range(400, 701, 20))
    if name.endswith("tiff"):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert len(file.pages) == 16 and file.imagej_metadata["Labels"] == list(lens.bands)


def test_odd_band_names_break_neither_headers_nor_paths(cli, tmp_path):
    names = ["a,b}", "../up", "A_b_", "x\nsamples = 1", "e"]
    lens = Camera(bands=names, cfa={"tile": [names]}, noise={"read": 1e-3})
    lens.save("odd.toml")
    np.save("a.npy", lens(scene(1, 48).expand(1, 5, -1, -1))[0, 0].numpy())
    cli("restore", "a.npy", "--camera", "odd.toml", "-o", "out", "--method", "direct", "--format", "envi")
    assert camsim.read_cube("out/a.hdr", (400, 700)).values.shape == (5, 48, 48)
    cli("restore", "a.npy", "--camera", "odd.toml", "-o", "each", "--method", "direct")
    assert len(list((tmp_path / "each").glob("*.png"))) == 6


def cave_folder(folder, size=64):
    folder.mkdir(parents=True)
    for band, plane in enumerate(spectral(31, size)[0].numpy(), 1):
        cv2.imwrite(str(folder / f"{folder.name}_{band:02d}.png"), (plane * 65535).astype("u2"))
    cv2.imwrite(str(folder / "preview_RGB.bmp"), np.zeros((8, 8, 3), "u1"))


def test_from_a_cave_folder_to_cubes_and_scores(cli, tmp_path):
    cave_folder(tmp_path / "cave/toy_ms")
    cli("simulate", "cave", "--camera", "multispectral-4x4", "-o", "raw")
    common = ("--camera", "multispectral-4x4", "--method", "direct")
    cli("restore", "raw", *common, "-o", "cubes", "--format", "tiff-cube")
    truth = camsim.read_cube("cave/toy_ms").values[::2]
    assert np.abs(camsim.read_cube("cubes/toy_ms.tiff").values - truth).mean() < 0.025
    assert camsim.read_image("cubes/toy_ms_preview.png").shape == (3, 64, 64)
    cli("restore", "raw", *common, "-o", "bands")
    assert records("bands")[-1]["outputs"][:3] == ["toy_ms.png", "toy_ms_400.png", "toy_ms_420.png"]
    cli("evaluate", "cave", "--camera", "multispectral-4x4", "--methods", "direct", "-o", "scores")
    means = json.loads((tmp_path / "scores/scores.json").read_text())["means"]["direct"]
    assert means["PSNR"] == pytest.approx(np.mean([means[f"PSNR {band}"] for band in range(400, 701, 20)]))
    assert training.read_scenes("cave", 3)[0].shape == (3, 64, 64)
    assert "short of the IR" in cli("evaluate", "cave", "--camera", "rgbir-2x2", status=1)


def peaks(count):
    centres = np.random.default_rng(0).permutation(np.linspace(620, 860, count)).round()
    return centres, 40 / (1 + ((GRID - centres[:, None]) / 6) ** 2) + 30 * (np.abs(GRID - 450) < 20)


def imec_xml(path, side, offset):
    centres, curves = peaks(side**2)

    def data(values):
        return f"<data>{', '.join(f'{value:.5g}' for value in values)}</data>"

    bands = "".join(
        f'<band pattern_position_index="{i}"><peaks><peak><wavelength_nm>450</wavelength_nm><QE>30</QE></peak><peak>'
        f"<wavelength_nm>{centres[i]}</wavelength_nm><QE>40</QE></peak></peaks>"
        f"<response_composition>{data(curves[i])}</response_composition></band>"
        for i in reversed(range(side**2))
    )
    numbers = {"pattern_width": side, "pattern_height": side, "filter_width": 1, "filter_height": 1}
    numbers |= {"measurement_range_start_nm": 400, "measurement_range_end_nm": 1000, "nr_measurements": 601}
    path.write_text(
        f"<sensor_calibration><filter_info><filter_area><offset_x>0</offset_x><offset_y>{offset}</offset_y><width>60"
        f"</width><height>54</height></filter_area>{''.join(f'<{k}>{v}</{k}>' for k, v in numbers.items())}"
        "<rejection_filter><wavelength_start_nm>400</wavelength_start_nm><wavelength_end_nm>1000</wavelength_end_nm>"
        f"<filter_response>{data(1.0 * (GRID > 590))}</filter_response></rejection_filter><bands>{bands}</bands>"
        "</filter_info></sensor_calibration>"
    )
    return centres, curves * (GRID > 590)


def test_a_camera_from_imecs_xml_recovers_a_spectrum(cli, tmp_path):
    centres, curves = imec_xml(tmp_path / "sensor.xml", 4, 1)
    said = cli(
        "calibrate", "curves", "sensor.xml", "--camera", "multispectral-4x4", "--illuminant", "E", "-o", "c.toml"
    )
    lens = Camera.load("c.toml")
    assert "row 1" in said and lens.tile[1][2] == f"{centres[2]:.0f}"

    def reflectance(wavelengths):
        return 0.4 + 0.25 * np.sin(wavelengths / 50)

    sites = np.roll((curves @ reflectance(GRID) / curves.sum(1).max()).reshape(4, 4), 1, 0)
    image = solvers.restore(torch.tensor(np.tile(sites, (12, 12))).float()[None, None], lens, "direct")
    assert np.allclose(image[0, :, 20, 20], reflectance(np.sort(centres)), atol=0.02)
    assert "tile of 4x4" in cli(
        "calibrate", "curves", "sensor.xml", "--camera", "multispectral-5x5", "-o", "d.toml", status=1
    )
    (tmp_path / "cut.xml").write_text((tmp_path / "sensor.xml").read_text()[:5000])
    with pytest.raises(InputError, match=r"cut\.xml"):
        camsim.read_curves("cut.xml")


def test_imecs_mat_says_what_it_assumes(cli):
    centres, curves = peaks(16)
    savemat("curves.mat", {"CentralWavelength": centres[None], "SpectralProfiles": curves})
    command = ("calibrate", "curves", "curves.mat", "--camera", "multispectral-4x4", "-o")
    said = cli(*command, "open.toml")
    assert "row by row" in said and "--filter 610-870" in said
    assert "band-pass" not in cli(*command, "closed.toml", "--filter", "610-870")


@pytest.mark.parametrize("bands", [2, 9])
def test_any_band_count_is_rendered_and_drawn(bands):
    assert training.synthetic_scenes(1, bands, size=32)[0].shape == (bands, 32, 32)
    stack = training.CameraMix(wide=0.5).sample(bands, count=2, seed=bands)
    assert stack(torch.rand(2, bands, 24, 24)).shape[:2] == (2, 1)


def test_nine_bands_train_and_run_from_their_weights(cli, tmp_path):
    names = [str(430 + 30 * band) for band in range(9)]
    lens = Camera(bands=names, cfa={"tile": np.reshape(names, (3, 3)).tolist()}, noise={"read": 0.01})
    lens.save("nine.toml")
    cave_folder(tmp_path / "cave/a_ms"), cave_folder(tmp_path / "cave/b_ms")
    (tmp_path / "small.toml").write_text(
        "[model]\nsteps = 1\nwidths = [8]\nblocks = [[1, 0]]\n[data]\nsynthetic = 0\npatch = 24\nbatch = 2\n"
        "[schedule]\nsteps = 2\nvalidation_batches = 1\n"
    )
    cli("train", "small.toml", "--camera", "nine.toml", "--data", "cave", "-o", "run")
    solvers.save_weights("own.safetensors", solvers.Unrolled(9, 1, [8], [(1, 0)]))
    truth = spectral(9, 48)
    np.save("a.npy", lens(truth)[0, 0].numpy())
    for weights in ("run/weights.safetensors", "own.safetensors"):
        cli(
            "restore",
            "a.npy",
            "--camera",
            "nine.toml",
            "--method",
            weights,
            "--format",
            "npy",
            "-o",
            "out",
            "--overwrite",
        )
        assert np.abs(np.load("out/a.npy") - truth[0].numpy()).mean() < 0.03
    assert "any-bands" in cli("train", "fine-tune", "--camera", "nine.toml", status=1)
