"""The list that heads a scene's page. Each kind of target has a function that makes its own."""

from dataclasses import dataclass

from markupsafe import Markup


@dataclass(frozen=True)
class Listing:
    html: Markup  # whole sections
    facts: dict[str, object]  # the page's first headline figures
    targets: list[str]  # those whose score maps are most worth showing, best first
