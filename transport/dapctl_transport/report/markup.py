"""HTML in which text stays text: whatever is not `Html` already is escaped on its way in."""

from html import escape


class Html(str):
    """Markup made by `tag`."""

    __slots__ = ()


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """An element. `name` may end in classes, as in "div.card.wide"; underscores in attributes become hyphens."""
    element, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(classes)
    written = "".join(f' {key.replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items())
    end = "" if element in ("meta", "input") else f"{join(*children)}</{element}>"
    return Html(f"<{element}{written}>{end}")


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))
