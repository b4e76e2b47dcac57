import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
from cyclopts import CycloptsError

from camsim import Camera
from camsim.cli import build
from training import design

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [
        (page.name, text)
        for page in PAGES
        for text in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]
    return pytest.mark.parametrize("text", [text for _, text in found], ids=[name for name, _ in found])


@blocks("python")
@pytest.mark.filterwarnings("ignore:::deepinv", "ignore:::torchmetrics", "ignore:.*torch.jit")
def test_snippets_give_finite_results(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(text, names)
    assert all(value.isfinite().all() for value in names.values() if type(value).__name__ == "Tensor")


@blocks("toml")
def test_camera_files_and_recipes_load(text):
    tables = tomllib.loads(text)
    if "learn" in tables:
        assert design.CameraRecipe(**tables).learn == tables["learn"]
    else:
        assert Camera(**tables).bands == tuple(tables["bands"])


@blocks("sh")
def test_commands_parse(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/tuned").mkdir(parents=True)
    Path("runs/tuned/weights.safetensors").touch()
    for line in re.findall(r"^(?:torchrun .*-m )?camsim (.*)", text, re.MULTILINE):
        try:
            build().parse_args(shlex.split(line, comments=True), exit_on_error=False, print_error=False)
        except CycloptsError as error:
            pytest.fail(f"{line}: {error}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", prose))


def test_the_manual_includes_each_example():
    page = (ROOT / "docs/examples.md").read_text("utf-8")
    assert set(re.findall(r'^--8<-- "examples/(.*)"$', page, re.MULTILINE)) == {
        p.name for p in ROOT.glob("examples/*.py")
    }


def example(name, steps, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name, str(steps)])
    return runpy.run_path(str(ROOT / "examples" / name))


def test_the_trained_prior_beats_its_start(monkeypatch, tmp_path):
    scores = example("train_a_prior.py", 15, monkeypatch, tmp_path)["scores"]
    assert scores["mine"]["PSNR"] > scores["direct"]["PSNR"]


def test_the_learned_camera_defocuses(monkeypatch, tmp_path):
    example("learn_a_camera.py", 10, monkeypatch, tmp_path)
    assert Camera.load("learned.toml").file.optics.defocus[0] > 0.5


def test_demo(cli):
    scores = [
        float(value)
        for value in re.findall(r"^ *(?:sequential|direct|full|fast|unrolled) +([\d.]+)", cli("demo"), re.MULTILINE)
    ]
    assert len(scores) == 5 and scores == sorted(scores) and Path("out/demo.png").stat().st_size > 1e5


def test_the_samples_are_what_the_guides_take_them_for(cli):
    cli("samples")
    assert "4x4 RGB-IR" in cli("inspect", "samples/open.raw")
    assert Camera.load("open_camera.toml").file.raw.size == (480, 320)
    named = {path for page in PAGES for path in re.findall(r"samples/[\w./]*\w", page.read_text("utf-8"))}
    assert len(named) > 8 and all(Path(path).exists() for path in named)
    assert "--overwrite" in cli("samples", status=1)
