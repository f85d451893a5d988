"""What every recoil model offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol

import awkward as ak
import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import fresh_keys, keys_from_numbers, uniform
from d0recoil._typing import Booleans, Floats, Keys, Seed
from d0recoil.errors import InputError, warn
from d0recoil.kinematics import column, components, momenta

Columns = dict[str, np.ndarray[Any, Any]]

# An event's random numbers below this belong to the recoil, and the rest to the leptons.
RECOIL_STREAMS = 16


class RecoilModel(Protocol):
    """Anything that gives a measured recoil for a true boson."""

    def sample(self, boson: Any, *, rng: Seed = None, keys: Any = None) -> ak.Array:
        """A Momentum2D array in the lab frame with a field ``sum_et``, a row for each boson.

        ``keys`` has an integer for each boson. Take each row's random numbers from its key, and
        the recoils are the same for any chunking.
        """


class KeyedModel(ABC):
    """A recoil model that works on plain arrays, which the fast simulation calls directly."""

    @property
    def reach(self) -> float:
        """The boson pT beyond which the model only extrapolates."""
        return np.inf

    @abstractmethod
    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        """The columns ``px``, ``py`` and any others, each row a function of its boson and key."""

    def sample(self, boson: Any, *, rng: Seed = None, keys: Any = None) -> ak.Array:
        """Draw a recoil for each boson.

        Parameters
        ----------
        boson
            The true bosons before FSR, in GeV: an awkward or NumPy vector array, 2D or more. One
            with no pT gets a random direction. One that is missing gets NaN, with a warning.
        rng
            A seed or generator.
        keys
            An integer for each boson, such as its event number. An event then gets the same recoil
            however the sample is chunked or ordered; an integer ``rng`` chooses another such draw.

        Returns
        -------
        awkward.Array
            Momentum2D in the lab frame, with ``sum_et``, which is NaN if the model has none.
        """
        with np.errstate(invalid="ignore"):
            px, py = components(boson)
        if keys is None:
            mixed = fresh_keys(len(px), rng)
        else:
            mixed = keys_from_numbers(_as_numbers(keys, len(px)), 0 if rng is None else rng)
        missing, beyond = _survey(px, py, self.reach)
        if any_missing := missing.any():
            warn(f"{missing.sum():,} of {len(px):,} bosons are missing or not finite: u is NaN.")
            px, py = np.where(missing, 0.0, px), np.where(missing, 0.0, py)
        if beyond:
            warn(
                f"{beyond:,} of {len(px):,} bosons lie beyond the library's {self.reach:g} GeV, so "
                "their recoil is extrapolated. Momenta must be in GeV, not MeV."
            )
        columns = self.draw(px, py, mixed)
        if "sum_et" not in columns:
            columns["sum_et"] = np.full(len(px), np.nan)
        if any_missing:
            for name in ("px", "py", "sum_et"):
                columns[name][missing] = np.nan
        return momenta(**columns)


class NoRecoil(KeyedModel):
    """No hadrons at all, for studying the leptons alone."""

    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:  # noqa: ARG002
        return {"px": np.zeros(len(px)), "py": np.zeros(len(py))}


@kernel
def _survey(px: Floats, py: Floats, reach: float) -> tuple[Booleans, int]:
    """Which bosons are not finite, and how many others lie beyond the reach."""
    missing, beyond = np.empty(len(px), np.bool_), 0
    for i in range(len(px)):
        squared = px[i] * px[i] + py[i] * py[i]
        missing[i] = not squared < np.inf
        beyond += (squared >= reach * reach) & (squared < np.inf)
    return missing, beyond


def _as_numbers(keys: Any, size: int) -> Keys:
    numbers = ak.to_numpy(keys) if isinstance(keys, ak.Array) else np.asanyarray(keys)
    if numbers.shape != (size,):
        raise InputError(f"Expected one key for each of {size} bosons, but got {numbers.shape}.")
    if size and (numbers.dtype.kind not in "iu" or np.ma.is_masked(numbers)):
        raise InputError(f"Keys must be integers with none missing, but are {numbers.dtype}.")
    return np.asarray(numbers).astype(np.uint64)


def follows_keys(model: RecoilModel) -> bool:
    """Whether a recoil depends on its boson and key alone, and not on its place in the chunk."""
    if isinstance(model, KeyedModel):
        return True
    same = momenta(px=np.full(8, 10.0), py=np.zeros(8))
    drawn = np.array(components(model.sample(same, rng=0, keys=np.ones(8, np.uint64))))
    return not np.any(np.abs(drawn - drawn[:, :1]) > 1e-9)


def draw_columns(model: RecoilModel, px: Floats, py: Floats, keys: Keys) -> Columns:
    """Draw from any model, sparing ours the way through awkward."""
    if isinstance(model, KeyedModel):
        return model.draw(px, py, keys)
    # One seed for all chunks would repeat the random numbers of a model that ignores the keys.
    seed = int(keys[0]) if len(keys) and not follows_keys(model) else 0
    drawn = model.sample(momenta(px=px, py=py), rng=seed, keys=keys)
    columns: Columns = dict(zip(("px", "py"), map(np.array, components(drawn)), strict=True))
    for name in ("sum_et", "luminosity"):
        if name in drawn.fields and not np.isnan(values := column(drawn[name])).all():
            columns[name] = values.copy()
    if len(drawn) != len(px):  # the compiled loops would read past the end
        raise InputError(f"The recoil model gave {len(drawn)} recoils for {len(px)} bosons.")
    return columns


@inline
def boson_direction(px: float, py: float, pt: float, key: Any) -> tuple[float, float]:
    """The unit vector along a boson, or a random one if it has no pT."""
    if pt > 0:
        return px / pt, py / pt
    phi = 2 * np.pi * uniform(key, RECOIL_STREAMS - 1)
    return np.cos(phi), np.sin(phi)
