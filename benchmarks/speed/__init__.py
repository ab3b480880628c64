"""The engine against hand-written filters. Run `python -m benchmarks.speed` from the checkout."""
