"""Files to events, and back."""

from d0recoil.events.flatten import flat_columns
from d0recoil.io.describe import describe_files
from d0recoil.io.files import read_toml
from d0recoil.io.histograms import read_histogram
from d0recoil.io.reading import (
    GeneratorChunk,
    read_generator,
    read_generator_with_columns,
    read_w,
    read_z,
)
from d0recoil.io.sample import Sample
from d0recoil.io.writing import write_events
from d0recoil.parsing.weights import WeightSet

__all__ = [
    "GeneratorChunk",
    "Sample",
    "WeightSet",
    "describe_files",
    "flat_columns",
    "read_generator",
    "read_generator_with_columns",
    "read_histogram",
    "read_toml",
    "read_w",
    "read_z",
    "write_events",
]
