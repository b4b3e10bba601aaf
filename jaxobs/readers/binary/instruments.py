"""LabVIEW's TDMS and PX4's ULog, whose libraries are extras."""

import contextlib
import importlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..faults import note
from ..frames import Unread
from ..limits import check_unpacked
from ..table import Clock, Options, Table
from .variables import Variable, table_of


def _library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"It is a {kind} file, which needs an extra: pip install 'jaxobs[{kind.lower()}]', or "
            f"pip install {module}."
        ) from None


def tdms_table(path: Path, options: Options) -> Table:
    tdms = _library("nptdms", "TDMS").TdmsFile

    def variable(channel: Any) -> Variable:
        def load() -> np.ndarray:
            with tdms.open(path) as file:
                return file[channel.group_name][channel.name][:]

        step, start = (
            channel.properties.get(f"wf_{name}") for name in ("increment", "start_offset")
        )
        array = Unread((len(channel),), np.dtype(channel.dtype), load)
        unit = str(channel.properties.get("unit_string", ""))
        clock = Clock((), float(step), float(start or 0)) if step else None
        return Variable((channel.group_name, channel.name), array, "", unit, clock)

    file = tdms.read_metadata(path)
    if file.file_status.incomplete_final_segment:
        note("The file's last segment is cut short, and only its whole samples are read.")
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    if not channels:
        raise InputError("It holds no channel with samples.")
    return table_of(list(map(variable, channels)), options)


def ulog_table(path: Path, options: Options) -> Table:
    ulog = _library("pyulog", "ULog").ULog
    check_unpacked(2 * path.stat().st_size)
    # It prints its complaints.
    with contextlib.redirect_stdout(io.StringIO()):
        log = ulog(str(path))
    if log.file_corruption:
        note("Parts of the file are corrupt, and their samples are left out.")
    variables = []
    for topic in sorted(log.data_list, key=lambda topic: (topic.name, topic.multi_id)):
        name = topic.name + f"_{topic.multi_id}" * bool(topic.multi_id)
        for field, values in topic.data.items():
            is_time = field.startswith("timestamp") and values.dtype == np.uint64
            if not field.startswith("_padding"):
                variables.append(Variable((name, field), values, "", "us" * is_time))
    if not variables:
        raise InputError("It holds no topic with samples.")
    return table_of(variables, options)
