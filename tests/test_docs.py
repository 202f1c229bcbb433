"""The manual's Python runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import bess_agents
import bess_gym

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
EXAMPLES = {page.name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for page, text in PAGES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(name for name, examples in EXAMPLES.items() if examples))
def test_examples_run_without_an_error_or_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    Path("log.csv").write_text("Time [s],Current [A]\n0,1\n1,-2\n")
    names = {"__name__": "manual"}
    for example in EXAMPLES[page]:  # A page's examples may build on each other.
        exec(example, names)
    assert len(names) > 2


def test_links():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in ["", *anchors], (page.name, anchor)


@pytest.mark.parametrize(("package", "page"), [(bess_gym, "api-gym.md"), (bess_agents, "api-agents.md")])
def test_the_reference_lists_every_public_name(package, page):
    listed = re.findall(rf"^::: {package.__name__}\.(\w+)$", PAGES[ROOT / "docs" / page], re.MULTILINE)
    assert sorted(listed) == sorted(package.__all__)
