"""Sound files: read whole whatever their headers claim, and written without clipping."""
