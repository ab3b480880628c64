"""Run a plan over a stretch of steps: in PyTorch on any device, or in native code on the CPU."""
