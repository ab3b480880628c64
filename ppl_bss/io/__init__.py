"""Audio, table and array files."""

from ppl_bss.io.atomic import atomic_path
from ppl_bss.io.audio.writing import write_audio
from ppl_bss.io.reader import open_recording
from ppl_bss.io.recording import ReadOptions, Recording
from ppl_bss.io.table import write_table

__all__ = ["ReadOptions", "Recording", "atomic_path", "open_recording", "write_audio", "write_table"]
