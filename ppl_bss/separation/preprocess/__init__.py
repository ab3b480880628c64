"""What is done to a recording before any model sees it."""
