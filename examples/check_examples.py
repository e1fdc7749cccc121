"""Run the studies in quick mode, and the code in the README and the docs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import real_data_folder

HERE = Path(__file__).parent
PAGES = [HERE.parent / "README.md", *sorted(HERE.parent.glob("docs/*.md"))]


def code_blocks(page, language):
    pattern = rf"^```{language}\n(.*?)^```"
    return "\n".join(re.findall(pattern, page.read_text("utf-8"), re.M | re.S))


SCRIPTS = {page.name: code_blocks(page, "python") for page in PAGES}
SESSIONS = {page.name: code_blocks(page, "pycon") for page in PAGES}


def run(folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)


@pytest.mark.parametrize("page", [name for name, code in SCRIPTS.items() if code])
def test_page(page, tmp_path):
    run(tmp_path, "-c", SCRIPTS[page])


@pytest.mark.parametrize("page", [name for name, code in SESSIONS.items() if code])
def test_output_on_page(page, tmp_path):
    """The output that a page shows is what its calls print."""
    (tmp_path / "page.txt").write_text(SESSIONS[page], "utf-8")
    run(tmp_path, "-m", "doctest", "-o", "NORMALIZE_WHITESPACE", "-o", "ELLIPSIS", "page.txt")


@pytest.mark.parametrize(
    "name",
    [
        "paper_simulations",
        "paper_weights",
        "paper_propositions",
        "accuracy",
        "rain_recovery",
        "rain_adjustments",
        "skill",
        "gaps",
        "sparse_records",
        "likelihood",
        "shuffled",
        "warming",
        "continent",
        "places",
        "mending",
        "faults",
        "homogenizing",
        "memory_and_travel",
        "gallery",
        "guide_figures",
    ],
)
def test_study(name, tmp_path):
    run(tmp_path, HERE / f"{name}.py", "--quick")


@pytest.mark.parametrize("kind", ["panel", "folder"])
def test_precipitation_study(kind, tmp_path):
    data = real_data_folder()
    for path in (*data.glob("ghcn/*.dly"), data / "ghcn/ghcnd-stations.txt"):
        (tmp_path / path.name).symlink_to(path)
    source = tmp_path if kind == "folder" else data / "panels/ghcn_midwest_30.nc"
    run(tmp_path, HERE / "paper_precipitation.py", source, "--quick")
