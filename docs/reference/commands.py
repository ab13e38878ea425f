"""A MkDocs hook that puts each command's `--help` on the page of commands."""

import argparse
import functools

from jaxcov.cli import parsers


def on_page_markdown(markdown: str, **_: object) -> str:
    sections = []
    for name, parser in parsers().items() if "<!-- help -->" in markdown else ():
        parser.formatter_class = functools.partial(argparse.HelpFormatter, width=80)
        sections.append(f"## jaxcov {name}\n\n```text\n{parser.format_help()}```\n")
    return markdown.replace("<!-- help -->", "\n".join(sections))
