"""One run of an analysis. Its stages are functions of it, each computed when first needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar, cast

from d0recoil.analysis.settings import AnalysisSettings
from d0recoil.analysis.stages import Stages, with_warnings
from d0recoil.analysis.workers import Workers
from d0recoil.errors import warn

Value = TypeVar("Value")


@dataclass
class Run:
    """With no ``stages`` it is a partial run, which makes neither fits nor a budget.

    One with a ``parent`` serves that run's W-like measurement: it takes the recoil from half of the
    Z events, and all else from the parent.
    """

    settings: AnalysisSettings
    workers: Workers
    stages: Stages | None = None
    parent: Run | None = None
    known: dict[Any, tuple[Any, tuple[str, ...]]] = field(default_factory=dict)

    @property
    def root(self) -> Run:
        return self.parent or self

    def label(self, text: str) -> str:
        return f"W-like: {text}" if self.parent else text

    def stage(self, name: str, compute: Callable[[], Value], *inputs: Any) -> Value:
        """Saved with the result. ``inputs`` are all that it takes from other stages."""
        if self.stages is None:
            return compute()
        return self.stages.once(name, self.stages.key(name, *inputs), compute)

    def key(self, name: str) -> str | None:
        """Stands for a stage that is done, among the inputs of another."""
        return self.stages.done[name].key if self.stages else None

    def key_for(self, name: str) -> str | None:
        """Stands for the settings and files of a stage, whether or not it runs."""
        return self.stages.key(name) if self.stages else None

    def give(self, function: Callable[[Run], Any], value: Any) -> None:
        """Set what a `shared` function returns."""
        self.known[function] = value, ()


def shared(function: Callable[[Run], Value]) -> Callable[[Run], Value]:
    """Computed once in a run. It warns again at each call, so each stage keeps its warnings."""

    @wraps(function)
    def remembered(run: Run) -> Value:
        if remembered not in run.known:
            run.known[remembered] = with_warnings(partial(function, run))
        value, warnings = run.known[remembered]
        warn(*warnings)
        return cast("Value", value)

    return remembered
