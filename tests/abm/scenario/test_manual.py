"""The examples in the scenario reference and the guide to tables."""

import re
import tomllib
from pathlib import Path

import abm
from abm.scenario import schema
from abm.scenario.tabulated import keys

DOCS = Path(__file__).parents[3] / "docs"
REFERENCE, GUIDE = (
    (DOCS / n).read_text(encoding="utf-8") for n in ("scenarios.md", "your-data.md")
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.S)


def test_every_toml_example_has_valid_keys():
    first, *others = map(tomllib.loads, blocks(REFERENCE + GUIDE, "toml"))
    assert abm.Scenario.from_dict(first).cities == ("Port", "Hill")
    for example in others:
        from_files = "tables" in example or "file" in str(example.get("series"))
        example.pop("cities", None)
        schema.validate(
            *((keys.Sources, example) if from_files else (schema.Document, first | example))
        )


def test_the_python_example_runs():
    names = {}
    exec(blocks(REFERENCE, "python")[0], names)
    assert names["ring"].initial.tolist()[:4] == [995, 5, 1000, 0]


def test_every_key_is_documented():
    sections = [*vars(schema).values(), *vars(keys).values()]
    fields = [
        field.alias or name
        for section in sections
        if isinstance(section, type) and issubclass(section, schema.Section)
        for name, field in section.model_fields.items()
    ]
    assert [
        key for key in fields if not re.search(rf"(?m)[`\[.]{key}\b|\b{key} =", REFERENCE + GUIDE)
    ] == []
