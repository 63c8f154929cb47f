"""Refusing at once a stream whose picture cannot fit. It imports no torch, which alone takes seconds."""

import re
import sys
from contextlib import suppress
from pathlib import Path

from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.stream import Header

_SURELY_FITS = 2**28
_GROUP_LIMITS = {"memory.max": "", "memory.limit_in_bytes": "memory"}  # of cgroups 2 and 1, with their folders


def require_memory(headers: list[Header], device: object) -> None:
    """Check the largest of some pictures or frames against the least that its decoder is known to need."""
    header = max(headers, key=lambda each: each.width * each.height)
    needed = header.width * header.height * CODECS[header.codec.name].least_bytes_per_pixel
    if needed > _SURELY_FITS and (free := _free_bytes(str(device))) is not None and needed > free:
        raise DmvcError(
            f"a picture of {header.width}x{header.height} needs at least {needed / 1e9:.1f} GB of memory to decode, "
            f"and {max(free, 0) / 1e9:.1f} GB are free"
        )


def _free_bytes(device: str) -> int | None:
    if device.startswith("cuda") and (torch := sys.modules.get("torch")) is not None:
        return int(torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device))
    if device != "cpu" or sys.platform != "linux":  # other systems swap, and so have no such limit
        return None
    import resource

    text = Path("/proc/meminfo").read_text() + Path("/proc/self/status").read_text(errors="replace")
    sizes = {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", text)}
    limits = [sizes.get("MemAvailable", sizes["MemFree"]) + sizes.get("SwapFree", 0)]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(limit - sizes.get(used, 0))
    with suppress(OSError):
        groups = [
            Path(line.split(":", 2)[2].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().splitlines()
        ]
        for group in {each for own in groups for each in (own, *own.parents)}:
            for name, folder in _GROUP_LIMITS.items():
                with suppress(OSError, ValueError):  # which "max" gives
                    limits.append(
                        int(Path("/sys/fs/cgroup", folder, group, name).read_text()) + sizes.get("SwapFree", 0)
                    )
    return min(limits)
