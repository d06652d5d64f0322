"""One module for each format that ecflow writes."""
