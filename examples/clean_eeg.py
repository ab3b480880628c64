"""Takes the blinks out of an EEG recording in MNE. Give it a file that MNE reads, or none to simulate."""

import sys

import mne
import numpy as np
from scipy.signal import lfilter

from ppl_bss import separate

mne.set_log_level("error")


def simulated_raw(rate=128, seconds=30):
    """Five rhythms on eight electrodes, blinks that are strongest at the front, and an EOG channel."""
    generator, samples = np.random.default_rng(0), rate * seconds
    poles = 0.97 * np.exp(2j * np.pi * np.array([6, 10, 14, 20, 31]) / rate)
    brain = np.array(
        [lfilter([1], np.poly([p, p.conj()]).real, generator.normal(size=samples)) for p in poles]
    )
    blinks = np.convolve(generator.random(samples) < 0.3 / rate, np.hanning(rate // 3), "same")
    eeg = 10 * generator.normal(size=(8, 5)) @ (brain / brain.std(1, keepdims=True))
    eeg += np.outer([150, 140, 60, 55, 20, 20, 5, 5], blinks)
    microvolts = np.vstack([eeg, 200 * blinks]) + generator.normal(size=(9, samples))
    names = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2", "EOG"]
    return mne.io.RawArray(1e-6 * microvolts, mne.create_info(names, rate, 8 * ["eeg"] + ["eog"]))


raw = mne.io.read_raw(sys.argv[1], preload=True) if len(sys.argv) > 1 else simulated_raw()
picks = mne.pick_types(raw.info, eeg=True, exclude="bads")

# MNE holds (channels, samples). Spans that are annotated as bad become gaps, which the engine fills.
result = separate(
    raw.get_data(picks, reject_by_annotation="NaN").T, rate=raw.info["sfreq"], model="instantaneous"
)

eye = raw.get_data(picks="eog" if "eog" in raw else picks[:1])[0]
blink = int(np.abs(np.corrcoef(eye, result.dry.T)[0, 1:]).argmax())
cleaned = raw.copy().apply_function(lambda eeg: eeg - result.images[:, :, blink].T, picks, channel_wise=False)

for name, recording in (("before", raw), ("after", cleaned)):
    likeness = np.corrcoef(eye, recording.get_data(picks[:1])[0])[0, 1]
    print(f"{name}: {raw.ch_names[picks[0]]} has a correlation of {likeness:.2f} with the eye channel")
print(f"source {blink + 1} of {result.sources.shape[1]} was the blinks")
