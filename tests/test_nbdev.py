"""nbdev's own commands leave alone what is written by hand. Each runs on a small copy."""

import os
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import nbformat
import pytest

import madcv_nb as mc

ROOT = Path(__file__).parents[1]
KEPT = ["README.md", "CONTRIBUTING.md", "pyproject.toml", "nbs/nbdev.yml", "nbs/_quarto.yml"]


@pytest.mark.parametrize("command", ["nbdev-readme", "nbdev-prepare"])
def test_the_readme_is_left_alone(command, tmp_path):
    for name in [*KEPT, "madcv_nb/__init__.py"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    os.utime(tmp_path / "README.md", (0, 0))  # so that nbdev takes it to be out of date
    nbformat.write(nbformat.v4.new_notebook(), tmp_path / "nbs/index.ipynb")
    subprocess.run([Path(sysconfig.get_path("scripts")) / command], cwd=tmp_path, check=True)
    assert all((tmp_path / name).read_bytes() == (ROOT / name).read_bytes() for name in KEPT)


def test_the_wheel_reads_the_exported_version():
    home = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["version"]["path"]
    assert f'__version__ = "{mc.__version__}"' in (ROOT / home).read_text().splitlines()
