"""Every example and every snippet of the manual runs."""

import re
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import ldsq
from ldsq.cli import COMMANDS, main
from ldsq.dsl.options import METHODS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.ldsq"))


def fenced_blocks(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```(ldsq|python|console)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path):
    assert main(["fmt", "--check", str(path)]) == 0
    if "ucr(" in path.read_text(encoding="utf-8"):
        pytest.skip("needs the network; the readers' tests cover `ucr`")
    result = ldsq.load(path).solve()
    assert result.status in ("optimal", "local", "limit")
    assert result.max_violation <= 1e-6


def run_command(line):
    words = shlex.split(line, comments=True)[2:]
    if ">" not in words:
        return main(words)
    with open(words[-1], "w", encoding="utf-8") as output, redirect_stdout(output):
        return main(words[:-2])


@pytest.mark.parametrize("page", list(filter(fenced_blocks, PAGES)), ids=lambda page: page.stem)
def test_snippets(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in fenced_blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "ldsq":
            named = re.match(r"# (\S+\.ldsq)\n", code)
            Path(named[1] if named else "snippet.ldsq").write_text(code, encoding="utf-8")
            assert main(["check", named[1] if named else "snippet.ldsq"]) == 0
        else:
            for line in re.findall(r"^\$ ldsq .*", code.replace("\\\n", ""), re.MULTILINE):
                assert run_command(line) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs


def test_the_manual_names_every_page_command_option_and_public_name():
    readme, manual = (
        "".join(page.read_text(encoding="utf-8") for page in pages) for pages in (PAGES[:1], PAGES)
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    options = [f"`{name}`" for known in METHODS.values() for name in known]
    wanted = [*(f"ldsq {command}" for command in COMMANDS), *options, *ldsq.__all__]
    assert [words for words in wanted if words not in manual] == []
