"""The examples and the links of a Markdown page."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

_NEEDS = {
    "a GPU": r"""(--device[ =]|["'])(cuda|mps)|\.cuda\(|(--backend[ =]|backend=["'])triton""",
    "a cluster": r"--ray\b|\bray=|\bray\.init",
    "a download": r"\bdatasets\.\w+\(|NRR_DATA|1000brains|\$READ",
}
# A command, with any continuation lines.
_COMMAND = re.compile(r"^[ $]*((?:nrr |scripts/demo\b|cd runs/)(?:.*\\\n)*.*)", re.MULTILINE)


class Example(NamedTuple):
    page: Path
    line: int
    python: bool  # or else one line of a shell
    text: str

    @property
    def words(self):
        return shlex.split(self.text, comments=True)

    @property
    def needs(self):
        """What it cannot run without, if anything. A comment does not count."""
        code = re.sub(r"(^|\s)#.*", "", self.text)
        return next((need for need, sign in _NEEDS.items() if re.search(sign, code)), None)

    def __str__(self):
        return f"{self.page.name}:{self.line}"


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def _inline(page, kind):
    return [x for token in tokens(page) for x in token.children or [] if x.type == kind]


def examples(page):
    """Each block of Python, and in any other block each `nrr` command and `cd` into a run."""
    for block in tokens(page):
        if block.type not in ("fence", "code_block"):
            continue
        first = block.map[0] + 1 + (block.type == "fence")
        if block.info.strip() in ("python", "py"):
            yield Example(page, first, True, block.content)
            continue
        for found in _COMMAND.finditer(block.content):
            line = first + block.content.count("\n", 0, found.start())
            # scripts/demo installs the package, and then runs `nrr demo`.
            command = found[1].replace("\\\n", " ").replace("scripts/demo", "nrr demo")
            yield Example(page, line, False, command)


def mentioned_commands(page):
    """The `nrr` commands in sentences and tables, which may be incomplete."""
    return [x.content for x in _inline(page, "code_inline") if x.content.startswith("nrr ")]


def anchors(page):
    """As GitHub makes them from headings."""
    parsed = tokens(page)
    titles = [parsed[at + 1].content for at, x in enumerate(parsed) if x.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    links = [x.attrs["href"] for x in _inline(page, "link_open")]
    for link in links + [x.attrs["src"] for x in _inline(page, "image")]:
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link
