"""Fresh processes, their peak memory, and a description of the hardware."""

import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import joblib

from sklearn_destor._kernels import BUILDS, kernels

T = TypeVar("T")

_PACKAGES = ("sklearn-destor", "numpy", "scipy", "scikit-learn", "jax", "numpyro", "astroML")


def in_fresh_process(function: Callable[..., T], *arguments: Any, build: str | None = None) -> T:
    """The kernels' build is chosen on import, and peak memory never falls: both need this."""
    environment = {"SKLEARN_DESTOR_KERNELS": build} if build else {}
    with patch.dict(os.environ, environment), fresh_processes(1) as pool:
        return pool.submit(function, *arguments).result()


def fresh_processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, mp_context=get_context("spawn"))


def peak_megabytes() -> float:
    """The most resident memory that this process has held, the interpreter included."""
    # On Linux, getrusage would start from the parent's peak.
    if peak := _system_field("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def kernel_build() -> str:
    return next(name for name, module in BUILDS.items() if module is kernels)


def describe_machine() -> str:
    processor = _system_field("/proc/cpuinfo", "model name") or platform.processor()
    parts = [processor or platform.machine(), f"{joblib.cpu_count()} usable cores"]
    if memory := _system_field("/proc/meminfo", "MemTotal"):
        parts.append(f"{int(memory.split()[0]) / 2**20:.0f} GiB")
    parts += [platform.system(), f"{kernel_build()} kernels", f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)


def _system_field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)
