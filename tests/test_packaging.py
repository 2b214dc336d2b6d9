"""A wheel, and an installation from a git URL, both run away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **keywords):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installing(way, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "obmps_plugin", source / "obmps_plugin", ignore=skipped)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)
        (package,) = source.glob("dist/*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("needs git")
        git = "git", "-C", source, "-c", "user.name=tests", "-c", "user.email=tests@example.org"
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            run(*git, *arguments)
        package = f"git+{source.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package)

    assert (site / "obmps_plugin" / "py.typed").exists()
    away = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import obmps_plugin; print(obmps_plugin.__file__)", **away)
    assert Path(where.strip()).is_relative_to(site)
    arguments = "amplitude", "fourier:2", "--input", "1,1", "--output", "2,0"
    assert "0.70710678" in run(next(site.glob("bin/obmps*")), *arguments, **away)
