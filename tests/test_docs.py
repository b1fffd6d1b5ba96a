"""The examples in docstrings run, and the manual agrees with the code and with itself."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import pytest

from loopwright.config import load_unit
from support.manual import code_blocks

ROOT = Path(__file__).parents[1]
FOLDERS = ("adapters", "cli", "config", "design", "runtime", "simulator")
WITH_EXAMPLES = [
    ".".join(("loopwright", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_a_modules_examples_give_what_they_show(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted and not outcome.failed


def test_the_manuals_three_files_make_a_unit_that_passes_its_check(tmp_path, cli):
    plant, tuning = code_blocks("docs/reference/file-syntax.md", "toml")
    site = code_blocks("docs/how-to/write-a-site-file.md", "toml")[0]
    for name, text in {"plant": plant, "tuning": tuning, "site": site}.items():
        (tmp_path / f"{name}.toml").write_text(text, encoding="utf-8")
    assert list(load_unit(tmp_path / "site.toml").loops) == ["top", "bottom"]
    assert cli("check", tmp_path / "site.toml").code == 0


@pytest.mark.parametrize("site", sorted(ROOT.glob("examples/*/site.toml")), ids=lambda site: site.parent.name)
def test_an_example_passes_its_check(site, cli):
    assert cli("check", site).code == 0


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(ROOT / "docs" / "generate.py"))


def test_the_generated_pages_match_the_code(generator):
    folder, pages = generator["REFERENCE"], generator["pages"]()
    stale = [name for name, text in pages.items() if (folder / name).read_text(encoding="utf-8") != text]
    assert not stale, "run `make docs`, and commit the pages that it rewrites"


def test_every_key_and_flag_has_a_description(generator):
    lines = "".join(generator["pages"]().values()).splitlines()
    assert [line for line in lines if generator["UNDESCRIBED"] in line] == []


def test_the_readmes_figures_are_on_the_performance_page():
    headlines = (
        (ROOT / "README.md").read_text(encoding="utf-8").split("## Headline figures")[1].split("##")[0]
    )
    figures = set(re.findall(r"\d+\.\d+|\d+ (?:MB|%)", headlines))
    performance = (ROOT / "docs" / "reference" / "performance.md").read_text(encoding="utf-8")
    assert figures and not {
        figure for figure in figures if f" {figure} " not in performance.replace(";", " ")
    }


@pytest.mark.parametrize(
    "page", ["README.md", "docs/explanation/architecture.md", "docs/reference/development.md"]
)
def test_the_source_files_that_a_page_names_exist(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    paths = re.findall(rf"`((?:{'|'.join(FOLDERS)}|tests|docs)/[a-z_./]*)`", text)
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
