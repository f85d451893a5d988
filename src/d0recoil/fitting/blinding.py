"""Hiding the fitted values behind offsets that come from a passphrase."""

from __future__ import annotations

import hashlib
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar, overload

import numpy as np

from d0recoil.errors import InputError
from d0recoil.fitting.combination import Combination
from d0recoil.fitting.joint import JointResult
from d0recoil.fitting.results import SCAN_POINTS, FitResult, Scan

Result = TypeVar("Result", FitResult, JointResult, Combination)

_SMALLEST, _LARGEST = 0.1, 0.5


class Blinding:
    """One hidden offset for all masses and one for the width, each 100 to 500 MeV either way.

    The same passphrase gives the same offsets on every machine. Blinding guards against the
    analyst's own bias, and is not encryption: whoever has the data can fit them again.

    Parameters
    ----------
    passphrase
        Any text that is not empty.
    """

    __slots__ = ("_digest",)

    def __init__(self, passphrase: str) -> None:
        if not (isinstance(passphrase, str) and passphrase.strip()):
            raise InputError("The blinding passphrase must be text, and not empty.")
        text = "d0recoil blinding: " + unicodedata.normalize("NFC", passphrase)
        self._digest = hashlib.sha256(text.encode()).digest()

    def __repr__(self) -> str:
        return "Blinding(<hidden>)"

    def _offset(self, parameter: str) -> float:
        digest = hashlib.sha256(self._digest + parameter.encode()).digest()
        size = _SMALLEST + (_LARGEST - _SMALLEST) * int.from_bytes(digest[:8], "big") / 2**64
        return size if digest[8] % 2 else -size

    @overload
    def apply(self, result: Result) -> Result: ...
    @overload
    def apply(self, result: Mapping[str, FitResult]) -> dict[str, FitResult]: ...
    def apply(self, result: Any) -> Any:
        """Add the hidden offsets to a result.

        A fit without a proper minimum loses its value, which may be a known limit or start.

        Parameters
        ----------
        result
            A `FitResult`, a mapping of them, a `JointResult` or a `Combination`.

        Returns
        -------
        object
            A shifted copy of the same kind, which is marked as ``blinded``.
        """
        if isinstance(result, Mapping):
            return {name: self.apply(each) for name, each in result.items()}
        if not isinstance(result, FitResult | JointResult | Combination):
            raise InputError(f"Only results of fits can be blinded, not a {type(result).__name__}.")
        if result.blinded:
            raise InputError("This result is blinded already.")
        if isinstance(result, FitResult):
            return self._fit(result)
        if isinstance(result, JointResult):
            return self._joint(result)
        return replace(result, value=result.value + self._offset("mass"), blinded=True)

    def _fit(self, result: FitResult) -> FitResult:
        # A reference or given value is known, so shifting it would show the offset.
        held = self._offset(result.held_parameter) if result.held_from == "fit" else 0.0
        result = replace(result, held=result.held + held, blinded=True, _response=None)
        if not (result.valid or result.minos):
            unknown: dict[str, Any] = dict.fromkeys(("value", "stat", "hesse"), math.nan)
            return replace(result, **unknown, scan=None, _open_interval=None)
        offset, scan = self._offset(result.parameter), result.scan
        if scan is not None:
            # A scan that a limit cut short would tell how far the true value is from that limit.
            keep = (len(scan.values) == SCAN_POINTS) | (scan.delta_chi2 <= 1)
            scan = Scan(scan.values[keep] + offset, scan.delta_chi2[keep])
        return replace(result, value=result.value + offset, scan=scan)

    def _joint(self, result: JointResult) -> JointResult:
        if not (result.valid or result.intervals):
            return JointResult(result.fit_range, reason=result.reason, blinded=True)
        offsets = np.array([self._offset("mass"), self._offset("width")])
        return replace(
            result,
            mass=result.mass + float(offsets[0]),
            width=result.width + float(offsets[1]),
            contours={level: points + offsets for level, points in result.contours.items()},
            intervals={
                k: (low + self._offset(k), high + self._offset(k))
                for k, (low, high) in result.intervals.items()
            },
            blinded=True,
        )
