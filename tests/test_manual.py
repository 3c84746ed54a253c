"""The manual keeps its shape, and the code points only to pages that exist."""

import re

import floq_tf
from tests.helpers import ROOT


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_messages_and_comments_point_to_sections_that_exist():
    sources = [*ROOT.glob("floq_tf/**/*.py"), *ROOT.glob("gin/**/*.*")]
    pattern = r"((?:docs|export)/[\w/-]+\.md)(?:#([\w-]+))?"
    links = {link for source in sources for link in re.findall(pattern, text(source))}
    assert len(links) > 20
    assert [(page, part) for page, part in links if part not in {"", *anchors(page)}] == []


def test_the_readme_leads_to_every_page():
    pages = [f"docs/{page.name}" for page in ROOT.glob("docs/*.md")]
    assert [page for page in pages if f"]({page})" not in text("README.md")] == []


def test_the_reference_has_every_public_name():
    names = [*floq_tf.__all__, *(f"extend.{name}" for name in floq_tf.extend.__all__)]
    assert sorted(re.findall(r"::: floq_tf\.(.*)", text("docs/api.md"))) == sorted(names)


def test_the_table_of_agents_has_every_file():
    files = [path.name for path in ROOT.glob("gin/agents/*.gin")]
    assert [name for name in files if f"`{name}`" not in text("docs/agents.md")] == []


def test_the_results_fit_on_a_page():
    assert len(text("docs/results.md").split()) <= 1500


def test_the_changelog_begins_with_this_version():
    assert re.findall("^## (.*)", text("CHANGELOG.md"), re.MULTILINE)[0] == floq_tf.__version__
