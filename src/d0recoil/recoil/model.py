"""What every recoil model offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import awkward as ak
import numpy as np

from d0recoil._jit import inline, kernel
from d0recoil._random import fresh_keys, keys_from_numbers, uniform
from d0recoil._typing import Booleans, Floats, Keys, Seed
from d0recoil.errors import InputError, warn
from d0recoil.kinematics import column, components, field, momenta
from d0recoil.recoil.conditions import Conditions
from d0recoil.recoil.keys import fold_keys, warn_of_repeats

Columns = dict[str, np.ndarray[Any, Any]]

# An event's random numbers below this belong to the recoil, and the rest to the leptons.
RECOIL_STREAMS = 16
_PLACEHOLDERS = (99.0, 999.0, 9999.0, 99999.0, 999999.0)  # of either sign, in both px and py
_PLACEHOLDER_ANGLES = (-9.0, -10.0, *_PLACEHOLDERS, *(-each for each in _PLACEHOLDERS))


class RecoilModel(Protocol):
    """Anything that gives a measured recoil for a true boson.

    Examples
    --------
    A model of your own needs only the method `sample`:

    >>> import vector
    >>> class HalfThePt:
    ...     def sample(self, boson, *, rng=None, keys=None):
    ...         u = vector.zip({"px": -0.5 * boson.px, "py": -0.5 * boson.py})
    ...         u["sum_et"] = 30 + u.pt
    ...         return u
    >>> from d0recoil.detector import Detector
    >>> from d0recoil.events import recoil
    >>> from d0recoil.simulation import Generator, simulate_w
    >>> generated = Generator(fsr=False).w(10, rng=1)
    >>> w = simulate_w(generated, Detector(preset="ideal"), HalfThePt(), rng=2)
    >>> round(float(recoil(w).pt[0] / w.boson.pt[0]), 3)
    0.5
    """

    def sample(self, boson: Any, *, rng: Seed = None, keys: Any = None) -> ak.Array:
        """Draw a recoil for each boson.

        Parameters
        ----------
        boson
            The true bosons before FSR, as a vector array in GeV.
        rng
            A seed or a NumPy random generator.
        keys
            An integer for each boson. Take each row's random numbers from its key, and the recoils
            are the same for any chunking.

        Returns
        -------
        awkward.Array
            Momentum2D in the lab frame with a field ``sum_et``, in GeV, and a row for each boson.
        """


class KeyedModel(ABC):
    """A recoil model that works on plain arrays, which the fast simulation calls directly."""

    @property
    def reach(self) -> float:
        """The boson pT beyond which the model only extrapolates."""
        return np.inf

    @property
    def conditions(self) -> Conditions:
        """The columns that the recoil depends on besides the boson."""
        return Conditions()

    @abstractmethod
    def draw(self, px: Floats, py: Floats, keys: Keys) -> Columns:
        """The columns ``px``, ``py`` and any others, each row a function of its boson and key."""

    def draw_given(self, px: Floats, py: Floats, keys: Keys, values: Floats | None) -> Columns:  # noqa: ARG002
        """The same for the ``values`` (column, event) of the conditions. NaN is averaged over."""
        return self.draw(px, py, keys)

    def warn_of(self, values: Floats) -> None:  # noqa: B027
        """Say how many of these values of the conditions the model knows little about."""

    def sample(
        self,
        boson: Any,
        *,
        conditions: Mapping[str, Any] | None = None,
        rng: Seed = None,
        keys: Any = None,
    ) -> ak.Array:
        """Draw a recoil for each boson.

        Parameters
        ----------
        boson
            The true bosons before FSR, in GeV: an awkward or NumPy vector array, 2D or more. One
            with no pT gets a random direction. One that is missing gets NaN, with a warning, and so
            does a placeholder: a negative pT, or a value such as -999 in φ or in both px and py.
        conditions
            For a library with conditions: by name, an array with a value for each boson, or one
            value for all. One that is left out is averaged over, as the Z events have it at the
            boson's pT. A value outside the Z events' range is taken at its end, with a warning.
        rng
            A seed or generator.
        keys
            An integer for each boson, such as its event number. An event then gets the same recoil
            however the sample is chunked or ordered; an integer ``rng`` chooses another such draw.
            A tuple of arrays, such as run, block and event, counts as one key.

        Returns
        -------
        awkward.Array
            Momentum2D in the lab frame, with ``sum_et``, which is NaN if the model has none.

        Examples
        --------
        With ``keys``, an event keeps its recoil wherever it stands. Every model draws in this way.

        >>> import vector
        >>> from d0recoil.recoil import ParameterizedRecoil
        >>> model = ParameterizedRecoil()
        >>> boson = vector.zip({"pt": [5.0, 30.0], "phi": [0.0, 1.0]})
        >>> both = model.sample(boson, keys=[101, 102])
        >>> alone = model.sample(boson[1:], keys=[102])
        >>> bool(abs(both.px[1] - alone.px[0]) < 1e-6)
        True
        """
        px, py = boson_components(boson)
        values = self._read(conditions, len(px))
        if keys is None:
            mixed = fresh_keys(len(px), rng)
        else:
            mixed = keys_from_numbers(fold_keys(keys, len(px)), 0 if rng is None else rng)
            warn_of_repeats(mixed)
        missing, beyond = _survey(px, py, self.reach)
        if any_missing := missing.any():
            warn(f"{missing.sum():,} of {len(px):,} bosons are missing or not finite: u is NaN.")
            px, py = np.where(missing, 0.0, px), np.where(missing, 0.0, py)
        if beyond:
            warn(
                f"{beyond:,} of {len(px):,} bosons lie beyond the library's {self.reach:g} GeV, so "
                "their recoil is extrapolated. Momenta must be in GeV, not MeV."
            )
        columns = (
            self.draw(px, py, mixed) if values is None else self.draw_given(px, py, mixed, values)
        )
        if "sum_et" not in columns:
            columns["sum_et"] = np.full(len(px), np.nan)
        if any_missing:
            for name in ("px", "py", "sum_et"):
                columns[name][missing] = np.nan
        return momenta(**columns)

    def _read(self, conditions: Mapping[str, Any] | None, size: int) -> Floats | None:
        if conditions is None:
            return None
        values = self.conditions.read(conditions, size, partial=True)
        for name, row in zip(self.conditions.names, values, strict=True):
            if name in conditions and (count := np.count_nonzero(~np.isfinite(row))):
                warn(f"{count:,} of {size:,} events have no {name}, so it is averaged over there.")
                row[~np.isfinite(row)] = np.nan
        self.warn_of(values)
        return values if len(conditions) else None


class NoRecoil(KeyedModel):
    """A recoil model with no hadrons at all, for studying the leptons alone."""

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


def boson_components(boson: Any) -> tuple[Floats, Floats]:
    """The x and y components, with NaN for placeholders: a negative pT, or values such as -999."""
    with np.errstate(invalid="ignore"):
        px, py = components(boson)
    names = set(boson.fields if isinstance(boson, ak.Array) else boson.dtype.names)
    size = next((name for name in ("pt", "rho") if name in names), None)
    if size and not ({"px", "py"} <= names or {"x", "y"} <= names):
        pt, phi = column(field(boson, size)), column(field(boson, "phi"))
        suspects = np.flatnonzero((pt < 0) | (np.abs(phi) >= 9))
        found = suspects[(pt[suspects] < 0) | np.isin(phi[suspects], _PLACEHOLDER_ANGLES)]
    else:
        suspects = np.flatnonzero(px == py)
        found = suspects[np.isin(np.abs(px[suspects]), _PLACEHOLDERS)]
    if len(found):
        px, py = px.copy(), py.copy()
        px[found] = py[found] = np.nan
    return px, py


def conditions_in(model: RecoilModel, events: ak.Array) -> dict[str, Floats]:
    """The columns of these records that the model depends on, as `draw_columns` takes them."""
    names = model.conditions.names if isinstance(model, KeyedModel) else ()
    given = {name: events[name] for name in names if name in events.fields}
    if not given or not isinstance(model, KeyedModel):
        return {}
    values = model.conditions.read(given, len(events), partial=True)
    return {name: row for name, row in zip(names, values, strict=True) if name in given}


def follows_keys(model: RecoilModel) -> bool:
    """Whether a recoil depends on its boson and key alone, and not on its place in the chunk."""
    if isinstance(model, KeyedModel):
        return True
    same = momenta(px=np.full(8, 10.0), py=np.zeros(8))
    drawn = np.array(components(model.sample(same, rng=0, keys=np.ones(8, np.uint64))))
    return not np.any(np.abs(drawn - drawn[:, :1]) > 1e-9)


def draw_columns(
    model: RecoilModel,
    px: Floats,
    py: Floats,
    keys: Keys,
    conditions: Mapping[str, Floats] | None = None,
) -> Columns:
    """Draw from any model, sparing ours the way through awkward, and with no warnings."""
    if isinstance(model, KeyedModel):
        if conditions:
            values = model.conditions.read(conditions, len(px), partial=True)
            return model.draw_given(px, py, keys, values)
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
