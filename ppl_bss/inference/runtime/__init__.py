"""A filter at work: gets a plan for each call, runs it on a back end, and files the estimates."""
