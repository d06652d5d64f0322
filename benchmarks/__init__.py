"""Speed, memory and detection figures. `python -m benchmarks.NAME --record` rewrites them in the docs."""
