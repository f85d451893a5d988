"""How large the studies are."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from d0recoil._settings import Settings

_Count = Annotated[int, Field(ge=2, le=10_000)]
_Events = Annotated[int, Field(ge=1000)]
_Many = Annotated[int, Field(ge=60_000)]


class Size(Settings):
    """Numbers of events. The defaults are the full size, and `Size.quick` gives a smaller one.

    Parameters
    ----------
    samples, z_events
        The ensemble: how many Z samples, and the events in each library.
    w_events
        Generated W events behind the linearised response of the fits, and behind templates.
    batches, batch_events
        The large Z sample, in independent batches whose scatter gives the errors.
    response_events
        Selected Z events behind the response.
    pool_events, minimum_bias_events
        Pythia events in each of the W and Z pools, and in the pool of pile-up.
    groups
        The pools are cut into this many parts, whose scatter gives the errors of the closure.
    closure_w, closure_z
        W candidates and library Z events of the closure: 2.5 and 6 fb⁻¹ in the paper.
    precise_w, precise_z
        The same for a second, larger closure. With None it is left out.
    """

    samples: _Count = 100
    z_events: _Events = 18_000
    w_events: Annotated[int, Field(ge=1_000_000)] = 150_000_000
    batches: _Count = 10
    batch_events: _Many = 400_000
    response_events: _Many = 2_000_000
    pool_events: Annotated[int, Field(ge=200)] = 120_000
    minimum_bias_events: Annotated[int, Field(ge=50)] = 20_000
    groups: Annotated[int, Field(ge=2, le=100)] = 24
    closure_w: Annotated[int, Field(ge=20_000)] = 1_250_000
    closure_z: Annotated[int, Field(ge=5_000)] = 108_000
    precise_w: Annotated[int, Field(ge=20_000)] | None = 10_000_000
    precise_z: Annotated[int, Field(ge=5_000)] = 1_200_000

    @classmethod
    def quick(cls) -> Size:
        """For a few minutes on two cores."""
        return cls(
            samples=20,
            w_events=30_000_000,
            batches=4,
            batch_events=150_000,
            response_events=500_000,
            pool_events=15_000,
            minimum_bias_events=5_000,
            groups=10,
            closure_w=500_000,
            closure_z=54_000,
            precise_w=None,
        )
