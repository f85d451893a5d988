"""Transverse algebra on vector arrays.

One convention holds everywhere: MET = -(leptons + u). The recoil u points against the boson, and
the mean of its component along the boson is negative. Arguments are awkward or NumPy vector arrays
of two or more dimensions, one vector for each event. Results are float64.
"""

from __future__ import annotations

from typing import Any

import awkward as ak
import numpy as np
import vector.backends.awkward

from d0recoil._typing import Floats
from d0recoil.errors import InputError

__all__ = [
    "met_from_recoil",
    "opening_angle",
    "recoil_from_met",
    "transverse_mass",
    "u_parallel",
    "u_perpendicular",
]

# Attached to each array, so that vector's behaviours need no process-wide registration.
BEHAVIOR = vector.backends.awkward.behavior


def column(values: Any) -> Floats:
    """A flat float64 NumPy array, with NaN for what is missing."""
    if isinstance(values, ak.Array):
        values = values.layout
    if isinstance(values, ak.contents.Content):
        is_plain = values.is_numpy and isinstance(values.data, np.ndarray)
        values = values.data if is_plain else ak.to_numpy(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return np.ascontiguousarray(values, dtype=np.float64)


def field(records: Any, *path: str) -> Any:
    """``records[path]``, as a bare layout where it can be: wrapping an array takes 0.1 ms."""
    found = records.layout if isinstance(records, ak.Array) else records
    for name in path:
        found = found.content(name) if isinstance(found, ak.contents.RecordArray) else found[name]
    return found


def momenta(**components: Any) -> ak.Array:
    """An awkward momentum array from ``px, py`` or ``px, py, pz, E``, and any further fields."""
    name = "Momentum4D" if "pz" in components else "Momentum2D"
    fields = [ak.contents.NumpyArray(np.asarray(values)) for values in components.values()]
    layout = ak.contents.RecordArray(fields, list(components), parameters={"__record__": name})
    return ak.Array(layout, behavior=BEHAVIOR)


def components(vectors: Any) -> tuple[Floats, Floats]:
    """The x and y components, computed in float64 whatever the input's precision."""
    if isinstance(vectors, ak.Array):
        if vectors.ndim != 1:
            raise InputError(
                f"Expected one vector for each event, but got {vectors.type}. "
                "Pick one from each list first, for example with ak.firsts."
            )
        fields = vectors.fields
    elif getattr(vectors, "ndim", None) != 1:
        raise InputError(
            f"Expected a vector array with one row for each event, not a {type(vectors).__name__} "
            'of this shape. For one boson, use vector.zip({"pt": [5.0], "phi": [1.0]}).'
        )
    else:
        fields = list(getattr(getattr(vectors, "dtype", None), "names", None) or ())
    for x, y in (("px", "py"), ("x", "y")):
        if x in fields and y in fields:
            return column(field(vectors, x)), column(field(vectors, y))
    for size in ("pt", "rho"):
        if size in fields and "phi" in fields:
            pt, phi = column(field(vectors, size)), column(field(vectors, "phi"))
            return pt * np.cos(phi), pt * np.sin(phi)
    if isinstance(vectors, ak.Array) and len(vectors) == 0:
        return np.empty(0), np.empty(0)
    raise InputError(
        "Expected an awkward or NumPy vector array with the fields (px, py) or (pt, phi), "
        f"but got {type(vectors).__name__} with the fields {fields}."
    )


def magnitude(x: Floats, y: Floats) -> Floats:
    # Several times faster than np.hypot, whose care for overflow momenta do not need.
    return np.sqrt(x * x + y * y)


def _balance(*vectors: Any) -> ak.Array:
    parts = [components(each) for each in vectors]
    return momenta(px=-sum(x for x, _ in parts), py=-sum(y for _, y in parts))


def met_from_recoil(recoil: Any, *leptons: Any) -> ak.Array:
    """The missing transverse momentum, -(leptons + u).

    Parameters
    ----------
    recoil
        The recoil u of each event, as a vector array in GeV.
    *leptons
        A vector array in GeV for each lepton.

    Returns
    -------
    awkward.Array
        The MET of each event, as Momentum2D in GeV.
    """
    return _balance(recoil, *leptons)


def recoil_from_met(met: Any, *leptons: Any) -> ak.Array:
    """The recoil, -(leptons + MET).

    Parameters
    ----------
    met
        The missing transverse momentum of each event, as a vector array in GeV.
    *leptons
        A vector array in GeV for each lepton.

    Returns
    -------
    awkward.Array
        The recoil of each event, as Momentum2D in GeV.

    Examples
    --------
    >>> import vector
    >>> lepton = vector.zip({"px": [40.0], "py": [0.0]})
    >>> met = vector.zip({"px": [-35.0], "py": [2.0]})
    >>> u = recoil_from_met(met, lepton)
    >>> u.px.tolist(), u.py.tolist()
    ([-5.0], [-2.0])
    """
    return _balance(met, *leptons)


def transverse_mass(lepton: Any, met: Any) -> Floats:
    """MT = sqrt(2 pT MET (1 - cos Δφ)). It is 0, never NaN, for collinear vectors.

    Parameters
    ----------
    lepton
        The charged lepton of each event, as a vector array in GeV.
    met
        The missing transverse momentum of each event, as a vector array in GeV.

    Returns
    -------
    numpy.ndarray
        MT in GeV.

    Examples
    --------
    >>> import vector
    >>> lepton = vector.zip({"px": [40.0], "py": [0.0]})
    >>> met = vector.zip({"px": [-40.0], "py": [0.0]})
    >>> transverse_mass(lepton, met)
    array([80.])
    """
    (lx, ly), (mx, my) = components(lepton), components(met)
    squared = 2 * (magnitude(lx, ly) * magnitude(mx, my) - lx * mx - ly * my)
    return np.sqrt(np.maximum(squared, 0.0))


def direction(axis: Any) -> tuple[Floats, Floats]:
    """The unit vector along ``axis``. A null vector has φ = 0, as in the vector package."""
    x, y = components(axis)
    size = magnitude(x, y)
    null = size == 0
    size[null] = 1.0
    return np.where(null, 1.0, x / size), y / size


def u_parallel(recoil: Any, axis: Any) -> Floats:
    """The recoil's component along ``axis``, a boson or a lepton.

    Parameters
    ----------
    recoil
        The recoil u of each event, as a vector array in GeV.
    axis
        A vector for each event, such as the boson or a lepton. Only its direction in φ counts.

    Returns
    -------
    numpy.ndarray
        u∥ in GeV. Along a boson it is negative on average.
    """
    (ux, uy), (cos, sin) = components(recoil), direction(axis)
    return ux * cos + uy * sin


def u_perpendicular(recoil: Any, axis: Any) -> Floats:
    """The recoil's component along ``axis`` rotated by +90° in φ.

    Parameters
    ----------
    recoil
        The recoil u of each event, as a vector array in GeV.
    axis
        A vector for each event, such as the boson or a lepton. Only its direction in φ counts.

    Returns
    -------
    numpy.ndarray
        u⊥ in GeV.
    """
    (ux, uy), (cos, sin) = components(recoil), direction(axis)
    return uy * cos - ux * sin


def opening_angle(recoil: Any, axis: Any) -> Floats:
    """ψ = φ(recoil) - φ(axis), in [0, 2π). For a boson it peaks at π.

    Parameters
    ----------
    recoil
        The recoil u of each event, as a vector array in GeV.
    axis
        A vector for each event, such as the boson or a lepton. Only its direction in φ counts.

    Returns
    -------
    numpy.ndarray
        ψ in radians.
    """
    angle = np.arctan2(u_perpendicular(recoil, axis), u_parallel(recoil, axis)) % (2 * np.pi)
    return np.where(angle == 2 * np.pi, 0.0, angle)
