"""One folder for each method of separation, with three parts: suitability, initialise and separator."""
