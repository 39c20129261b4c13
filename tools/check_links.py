#!/usr/bin/env python3
"""Checks that each relative link in the repository's Markdown files leads to a file, and to a heading if it names one.

Usage: tools/check_links.py, from anywhere in the repository. Prints each broken link and exits with 1 if there is any.
"""

import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

FENCE = re.compile(r"\s*(```|~~~)")
HEADING = re.compile(r"#{1,6} +(.*)")
CODE = re.compile(r"`[^`]*`")
INLINE_LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)")
LINK_DEFINITION = re.compile(r"^\[[^^\]]+\]: +(\S+)")


def prose(page: Path) -> Iterator[tuple[int, str]]:
    """The numbered lines of a page that are outside its code blocks."""
    in_code = False
    for number, line in enumerate(page.read_text(encoding="utf-8").splitlines(), start=1):
        if FENCE.match(line):
            in_code = not in_code
        elif not in_code:
            yield number, line


def anchors(page: Path) -> set[str]:
    """The anchors of a page's headings, by GitHub's rules: a repeated heading gets -1, -2 and so on."""
    names: Counter[str] = Counter()
    for _, line in prose(page):
        if heading := HEADING.match(line):
            text = INLINE_LINK.sub("", heading[1]).strip().lower()
            names[re.sub(r"[^\w -]", "", text).replace(" ", "-")] += 1
    return {f"{name}-{repeat}" if repeat else name for name, count in names.items() for repeat in range(count)}


def fault(page: Path, link: str) -> str | None:
    """What is wrong with a link on a page, if anything. Links to other sites are not followed."""
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return None
    target = page.parent / unquote(url.path) if url.path else page
    if not target.exists():
        return "there is no such file"
    if url.fragment and target.suffix == ".md" and unquote(url.fragment) not in anchors(target):
        return "there is no such heading"
    return None


def main() -> int:
    command = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", ":/*.md"]
    names = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split("\0")
    status = 0
    for page in filter(Path.is_file, map(Path, names)):
        for number, line in prose(page):
            text = CODE.sub("", line)
            for link in INLINE_LINK.findall(text) + LINK_DEFINITION.findall(text):
                if cause := fault(page, link):
                    print(f"{page}:{number}: {link}: {cause}")
                    status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
