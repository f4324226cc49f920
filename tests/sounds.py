"""Sound files for the tests."""

import numpy as np
import soundfile


def save_tone(path, hertz, seconds=0.2):
    path.parent.mkdir(parents=True, exist_ok=True)
    t = np.arange(round(8000 * seconds)) / 8000
    soundfile.write(path, 0.5 * np.sin(2 * np.pi * hertz * t) * np.sin(np.pi * t / seconds), 8000)
