"""The documentation's examples run, and it names what exists."""

import re
import shlex
from pathlib import Path

import pytest
import typer

import lqs_scale
from lqs_scale.cli import app
from tests import samples

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = ["tutorial", "gallery", "groups", "panels", "quantiles", "sql", "paper-tables"]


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


def test_every_flag_and_every_key_is_documented():
    reference, model_file = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "model-file.md"))
    for command in typer.main.get_command(app).commands.values():
        for parameter in command.params:
            flags = [flag for flag in parameter.opts + parameter.secondary_opts if flag.startswith("--")]
            assert not flags or any(re.search(rf"{flag}(?![\w-])", reference) for flag in flags), flags
    for key in re.findall(r'"([a-z_0-9]{3,})":', (ROOT / "tests/released/format_1/plain.json").read_text()):
        assert f"`{key}`" in model_file


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
