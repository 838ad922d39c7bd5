"""The manual's links lead somewhere, and it lists exactly the public names."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    return [link for link in re.findall(r"\]\((\S+?)\)", prose(page)) if "://" not in link]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_its_heading(page):
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_public_name_is_listed_and_exists():
    listed = {}
    for section in prose(ROOT / "docs" / "python.md").split("\n## ")[1:]:
        first_cells = " ".join(re.findall(r"^\|(.*?)\|", section, re.M))
        listed[section.split("`")[1]] = sorted(re.findall(r"`(\w+)`", first_cells))
    public = {}
    for package in ("abm", "odecheck", "experiments"):
        for path in (ROOT / package).rglob("*.py"):
            if "\n__all__ =" in path.read_text(encoding="utf-8"):
                name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                module = importlib.import_module(name.removesuffix(".__init__"))
                public[module.__name__] = sorted(module.__all__)
                assert [name for name in module.__all__ if not hasattr(module, name)] == []
    assert listed == public
