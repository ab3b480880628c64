"""Turns a trace into a plan: which sites are integrated out, and the arithmetic of one filtering step."""
