"""Reading a report as a person would."""

import html
import re


def text_of(path):
    body = path.read_text("utf-8").partition("<body>")[2].partition("<script>")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", body)).split())
