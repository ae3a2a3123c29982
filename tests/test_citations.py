"""Every page, section and file of the project that is cited exists."""

import re

from support import ROOT

FOLDERS = ("docs", "distbcg", "benchmarks", "examples", "scripts", "tests")
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def sections(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, section in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not section or section in sections(target)), (
                page.name,
                path,
                section,
            )


def test_cited_files_exist():
    sources = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    for source in (*PAGES, *sources, *(ROOT / "scripts").iterdir()):
        for path in re.findall(rf"(?<![\w/.-])(?:{'|'.join(FOLDERS)})/[\w/.-]*\w", source.read_text()):
            assert (ROOT / path).exists(), (source.name, path)
