"""Binary streams that state their own sample rate: WAV and TDMS."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msjax.io.readers.arrays import from_array
from msjax.io.readers.names import seconds_per
from msjax.io.readers.variables import CUT_SHORT, Clock, ReadError, Variable, check_size, require


def read_wav(path: Path) -> list[Variable]:
    """Channels "1", "2", ..., with integers scaled so that full scale is 1."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # SciPy also warns of each chunk of tags that it skips
        rate, samples = wavfile.read(path)
    if any("EOF" in str(warning.message) for warning in caught):
        raise ReadError(CUT_SHORT)
    check_size(samples.size)
    if samples.dtype.kind != "f":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
    clock = Clock(1 / rate)
    return [Variable(str(k), row, clock=clock) for k, row in enumerate(np.atleast_2d(samples.T), 1)]


def read_tdms(path: Path) -> list[Variable]:
    """Scaled channels, named "group.channel" if several groups hold data."""
    variables = []
    with path.open("rb") as stream, require("nptdms").TdmsFile.open(stream) as file:
        if file.file_status.incomplete_final_segment:
            raise ReadError(CUT_SHORT)
        groups = [[c for c in group.channels() if len(c)] for group in file.groups()]
        groups = [group for group in groups if group]
        check_size(sum(len(channel) for group in groups for channel in group))
        for group in groups:
            starts = [c.properties.get("wf_start_time") for c in group]
            dated = [start for start in starts if isinstance(start, np.datetime64)]
            for channel, start in zip(group, starts, strict=True):
                name = f"{channel.group_name}.{channel.name}" if len(groups) > 1 else channel.name
                lag = (start - min(dated)) / np.timedelta64(1, "s") if start in dated else 0.0
                unit = str(channel.properties.get("unit_string", "")).strip()
                clock = _waveform_clock(channel.properties, float(lag))
                variables += [replace(v, clock=clock) for v in from_array(name, channel[:], unit)]
    return variables


def _waveform_clock(properties: dict[str, Any], lag: float) -> Clock | None:
    unit = seconds_per(str(properties.get("wf_xunit_string") or "s"))
    step = float(properties.get("wf_increment", 0))
    # LabVIEW writes an increment of 1 for data that has no timing.
    if unit is None or not 0 < step < math.inf or step == unit == 1:
        return None
    return Clock(step * unit, float(properties.get("wf_start_offset", 0)) * unit + lag)
