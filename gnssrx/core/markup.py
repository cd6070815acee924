"""XML as a small tree with line numbers, within limits that no honest file reaches."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from gnssrx.core.text import line_error

MAX_XML_DEPTH = 32
MAX_XML_ELEMENTS = 2_000_000


@dataclass(slots=True, eq=False)
class Element:
    """Names are in lower case, without their namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def first(self, *tags: str) -> "Element | None":
        return next((child for child in self.children if child.tag in tags), None)

    def text_of(self, *tags: str) -> str:
        child = self.first(*tags)
        return child.text if child else ""

    def descendants(self, tag: str) -> Iterator["Element"]:
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.descendants(tag)


def _plain(name: str) -> str:
    return name.rpartition(":")[2].lower()


def parse_xml(text: str, path: Path | str) -> Element:
    """The root element. Whatever stands before the first "<" is passed over."""
    start = max(text.find("<"), 0)
    # The text is already decoded, so its declaration has nothing more to say.
    declaration = re.match(r"<\?xml[^>]*>", text[start : start + 200], re.IGNORECASE)
    start += declaration.end() if declaration else 0
    parser = expat.ParserCreate()
    parser.buffer_text = True
    stack: list[tuple[Element, list[str]]] = [(Element("", {}, 0), [])]
    count = 0

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if len(stack) > MAX_XML_DEPTH or count > MAX_XML_ELEMENTS:
            limits = f"{MAX_XML_DEPTH} levels and {MAX_XML_ELEMENTS} elements"
            raise line_error(path, parser.CurrentLineNumber, f"XML is limited to {limits}")
        named = {_plain(key): value.strip() for key, value in attributes.items()}
        element = Element(_plain(tag), named, parser.CurrentLineNumber)
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(tag: str) -> None:
        element, texts = stack.pop()
        element.text = "".join(texts).strip()

    def refuse_entity(*declared: object) -> None:
        raise line_error(path, parser.CurrentLineNumber, "XML entities are refused: remove them")

    parser.StartElementHandler, parser.EndElementHandler = begin, end
    parser.CharacterDataHandler = lambda part: stack[-1][1].append(part)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse_entity
    try:
        parser.Parse("\n" * text.count("\n", 0, start) + text[start:], True)
    except expat.ExpatError as error:
        problem = f"the XML is cut off or damaged ({expat.ErrorString(error.code)})"
        raise line_error(path, error.lineno, problem) from None
    return stack[0][0].children[0]
