"""Plain functions on arrays. Signals are (samples, channels), and spectra (bins, channels, frames)."""
