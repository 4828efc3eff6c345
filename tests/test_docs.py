"""The documentation's examples run, and it names what exists."""

import re
import shlex
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
import typer

import lqs_scale
from lqs_scale.cli import app
from lqs_scale.model.formats import FORMAT_VERSION
from lqs_scale.model.groups import Header
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.record import FitRecord
from tests import samples

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    "tutorial",
    "choosing",
    "gallery",
    "groups",
    "panels",
    "event-studies",
    "time-series",
    "quantiles",
    "sql",
    "paper-tables",
    "nightly",
]


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in WITH_EXAMPLES)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names, printed = {}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "text" and printed:
            assert printed.startswith(code)
        for line in code.splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line, comments=True)
            if program == "lqs-scale":
                done = samples.run(*arguments)
                assert done.returncode == 0, done.stderr
                printed = done.stdout
    assert "result" in names
    drawn = re.findall(r"\]\((gallery-.*?)\)", (ROOT / page).read_text())
    assert all((tmp_path / name).stat().st_size for name in drawn)


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"::: lqs_scale\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(lqs_scale.__all__)


def test_every_flag_is_documented():
    reference = (ROOT / "docs/reference.md").read_text()
    for command in typer.main.get_command(app).commands.values():
        for parameter in command.params:
            flags = [flag for flag in parameter.opts + parameter.secondary_opts if flag.startswith("--")]
            assert not flags or any(re.search(rf"{flag}(?![\w-])", reference) for flag in flags), flags


def keys_of(kind):
    """The fields of a record, and of every record that its type can hold."""
    if not is_dataclass(kind):
        return {key for inner in get_args(kind) for key in keys_of(inner)}
    types = get_type_hints(kind)
    return {key for field in fields(kind) for key in (field.name, *keys_of(types[field.name]))}


def test_the_keys_of_nested_records_are_found():
    assert keys_of(FitRecord) >= {"use", "mm_inliers", "chi_squared", "mostly_rejected", "zone", "tolerance"}


@pytest.mark.parametrize(("record", "page"), [(QuantileRecord, "model-file.md"), (Header, "groups.md")])
def test_every_key_of_the_current_format_is_documented(record, page):
    text = (ROOT / "docs" / page).read_text()
    assert not {key for key in keys_of(record) if f"`{key}`" not in text}


def test_the_documented_format_is_the_current_one():
    assert f"| `format_version` | {FORMAT_VERSION} |" in (ROOT / "docs/model-file.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
