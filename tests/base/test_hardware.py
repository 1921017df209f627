import ctypes
import struct
import sys
from types import SimpleNamespace

from torchope.base import hardware


def test_peak_memory_is_in_bytes():
    held = b"x" * 50_000_000
    assert len(held) < hardware.peak_bytes() < 500 * len(held)


def test_peak_memory_needs_no_resource_module_on_windows(monkeypatch):
    def fill(process, counters, size):
        record = struct.pack("=II8Q", size, 11, 5_000_000_000, *range(7))
        assert size == len(record)
        return ctypes.memmove(counters, record, size)

    windll = SimpleNamespace(psapi=SimpleNamespace(GetProcessMemoryInfo=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(hardware, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert hardware.peak_bytes() == 5_000_000_000
