"""Lets one text serve both readers of Markdown: GitHub wants a bar in a table's code escaped, and MkDocs does not."""

import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
