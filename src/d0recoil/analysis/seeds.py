"""An independent stream of random numbers for each task of each step."""

from __future__ import annotations

import zlib

import numpy as np


def stream(seed: int, step: str, task: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(step.encode()), task])
