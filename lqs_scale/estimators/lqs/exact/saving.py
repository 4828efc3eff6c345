"""A proof in a checkpoint: the best fit, the bound, and the open nodes of each search."""

import time
from dataclasses import dataclass, field
from typing import Any

from lqs_scale.estimators.lqs.exact.proving import GapSchedule, Prover, switch_to_bases
from lqs_scale.estimators.lqs.exact.tree import Proof
from lqs_scale.runtime.checkpoint import Checkpoint

_SECONDS_BETWEEN_SAVES = 5.0
"""At most this much of a proof has to be repeated after a restart. Its open nodes are few, so saving is quick."""


@dataclass
class SavedProof:
    """One entry of a checkpoint. Open nodes mean something only in their own tree, so `key` must tell trees apart."""

    checkpoint: Checkpoint
    key: str
    prover: Prover
    schedules: list[GapSchedule]
    _saved_at: float = field(default_factory=time.monotonic)

    def restore(self) -> bool:
        """Put the prover and its schedules where they were. False if nothing is saved."""
        saved = self.checkpoint.load(self.key)
        if saved is None:
            return False
        prover = self.prover
        prover.offer(saved["beta"])
        prover.bound = max(prover.bound, float(saved["bound"]))
        prover.nodes = int(saved["nodes"])
        if saved["by_bases"]:
            switch_to_bases(self.schedules)
        for schedule in self.schedules:
            own = {name.partition(":")[2]: saved[name] for name in saved if name.startswith(f"{schedule.name}:")}
            if own:
                schedule.nodes = int(own["nodes"])
                schedule.seconds = float(own["seconds"])
            if "tasks" in own:
                schedule.proof = Proof(schedule.tree(), float(own["gap"]), float(own["floor"]))
                schedule.proof.tasks = own["tasks"]
                schedule.proof.nodes = int(own["proof_nodes"])
                schedule.proof.seconds = float(own["proof_seconds"])
                schedule.gaps = iter([gap for gap in schedule.gaps if gap < own["gap"]])
        return True

    def save_if_due(self) -> None:
        """Save, unless that was done a moment ago."""
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        """Write the entry, whole or not at all."""
        prover = self.prover
        arrays: dict[str, Any] = {"beta": prover.beta, "bound": prover.bound, "nodes": prover.nodes}
        arrays["by_bases"] = any(schedule.is_by_bases for schedule in self.schedules)
        for schedule in self.schedules:
            own: dict[str, Any] = {"nodes": schedule.nodes, "seconds": schedule.seconds}
            if proof := schedule.proof:
                own |= {"gap": proof.gap, "floor": proof.floor, "tasks": proof.tasks}
                own |= {"proof_nodes": proof.nodes, "proof_seconds": proof.seconds}
            arrays |= {f"{schedule.name}:{name}": value for name, value in own.items()}
        self.checkpoint.save(self.key, arrays)
        self._saved_at = time.monotonic()
