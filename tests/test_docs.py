import re

import pytest

import jaxmc as mc
from benchmarks import page as benchmarks_page
from benchmarks.__main__ import HEADLINES, STUDIES
from tests.support import PAGES, ROOT, examples_of

WITH_EXAMPLES = [page for page in PAGES if examples_of(page)]


@pytest.mark.parametrize(
    "page",
    [WITH_EXAMPLES[0], *(pytest.param(page, marks=pytest.mark.long) for page in WITH_EXAMPLES[1:])],
    ids=lambda page: page.name,
)
def test_the_examples_run_without_a_warning(page):
    """The blocks of one page share their names, as they would in a notebook."""
    blocks = examples_of(page)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {})


def test_the_readme_maps_every_page_and_only_those_for_looking_up_are_long():
    groups = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual\n")[2].split("\n### ")[1:]
    listed = {
        group.partition("\n")[0]: [ROOT / path for path in re.findall(r"^\| \[.*?\]\((.*?)\)", group, re.MULTILINE)]
        for group in groups
    }
    mapped = [path for paths in listed.values() for path in paths]
    assert sorted(mapped) == sorted([*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")])
    words = {page.name: len(page.read_text("utf-8").split()) for page in set(PAGES) - set(listed["Look something up"])}
    assert not {name: count for name, count in words.items() if count > 1500}


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs/api.md").read_text("utf-8")))
    assert not set(mc.__all__) - listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_files_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    named = set(re.findall(r"[`\s]((?:\w+/)+\w+\.py)\b", text))
    assert named
    assert not [path for path in named if not (ROOT / path).exists() and not (ROOT / "jaxmc" / path).exists()]


def test_the_benchmarks_page_has_a_place_for_every_headline_and_names_every_study(tmp_path):
    table = benchmarks_page.Table(["Case", "Gain"], [["a", 1234.5], ["b", 0.0996], ["c", 9.96], [4096, None]])
    benchmarks_page.write(tmp_path / "page.md", dict.fromkeys(["setting", *HEADLINES], str(table)))
    text = (tmp_path / "page.md").read_text("utf-8")
    assert benchmarks_page.BLOCK.findall(text) == ["setting", *HEADLINES]
    shown = "\n\n| Case | Gain |\n|---|---|\n| a | 1,200 |\n| b | 0.10 |\n| c | 10 |\n| 4,096 |  |\n\n"
    assert text.count(shown) == 1 + len(HEADLINES)
    assert set(re.findall(r"`--part (\w+)`", text)) == set(STUDIES) - {"device"}
