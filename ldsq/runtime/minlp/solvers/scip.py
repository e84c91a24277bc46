"""SCIP, through an NL file."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ldsq.runtime.minlp.solvers.interface import Ending, Outcome, Run, Solver

if TYPE_CHECKING:
    from ldsq.compilers.minlp.model import Compiled

_PROVABLE_COLUMNS = 500
_ENDINGS: dict[str, Ending] = {
    "optimal": "finished",
    "gaplimit": "finished",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "failed",
}


class Scip(Solver):
    name = "scip"
    summary = "global: proves optima of small problems, and bounds any"
    module = "pyscipopt"
    is_global = True

    def __init__(self, parameters: dict[str, Any] | None = None) -> None:
        self._parameters = parameters or {}

    def solve(self, compiled: Compiled, run: Run) -> Outcome:
        model, columns = _read(compiled)
        model.setParams({**_parameters(run, len(columns)), **self._parameters})
        if run.incumbent is not None:
            start = model.createSol()
            for ours, theirs in columns:
                model.setSolVal(start, theirs, ours.value or 0.0)
            model.addSol(start)
        model.includeEventhdlr(_watcher(run, columns), "ldsq", "reports progress, and stops")
        try:
            model.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises nothing more specific.
            return Outcome("failed", message=str(error))
        found = model.getNSols() > 0
        if found:
            _load_best(model, columns)
        ending = _ENDINGS.get(model.getStatus(), "stopped")
        message = "the problem is infeasible or unbounded" if ending == "failed" else None
        return Outcome(ending, found, _bound(model), message)


def _read(compiled: Compiled) -> tuple[Any, list[tuple[Any, Any]]]:
    """SCIP's model, and each Pyomo variable beside SCIP's."""
    import pyscipopt

    from ldsq.compilers.minlp.writers import nl_file

    nl, model = nl_file(compiled), pyscipopt.Model()
    model.hideOutput()
    names = [f"column{position}" for position in range(len(nl.columns))]
    with tempfile.TemporaryDirectory(prefix="ldsq-") as folder:
        Path(folder, "model.col").write_text("\n".join(names) + "\n")
        Path(folder, "model.nl").write_text(nl.text)
        model.readProblem(str(Path(folder, "model.nl")))
    by_name = {variable.name: variable for variable in model.getVars()}
    return model, [(ours, by_name[name]) for ours, name in zip(nl.columns, names, strict=True)]


def _parameters(run: Run, columns: int) -> dict[str, Any]:
    return {
        "limits/gap": run.gap,
        "limits/time": min(run.seconds or 1e20, 1e20),
        "numerics/feastol": run.feasibility,
        "misc/catchctrlc": False,
        "timing/statistictiming": False,
        # Restarts have been seen to end in a false proof on nonconvex models.
        "presolving/maxrestarts": 0,
        "estimation/restarts/restartpolicy": "n",
        "randomization/randomseedshift": run.seed % 2**30,
        # Products of variables are only as tight as their bounds: shrink those at every node.
        "propagating/obbt/freq": 1 if columns <= _PROVABLE_COLUMNS else 0,
        "propagating/obbt/createbilinineqs": False,
        "heuristics/multistart/freq": 0 if run.incumbent is None else -1,
    }


def _watcher(run: Run, columns: list[tuple[Any, Any]]) -> Any:
    from pyscipopt import SCIP_EVENTTYPE, Eventhdlr

    class Watcher(Eventhdlr):  # type: ignore[misc]
        def eventinit(self) -> None:
            for name in ("BESTSOLFOUND", "NODESOLVED", "LPEVENT", "PRESOLVEROUND", "ROWADDEDSEPA"):
                self.model.catchEvent(getattr(SCIP_EVENTTYPE, name), self)

        def eventexec(self, event: Any) -> None:
            if event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
                _load_best(self.model, columns)
                run.on_point()
            elif event.getType() & SCIP_EVENTTYPE.NODESOLVED:
                bound = _bound(self.model)
                if bound is not None:
                    run.on_bound(bound)
            if run.monitor.expired:
                self.model.interruptSolve()

    return Watcher()


def _load_best(model: Any, columns: list[tuple[Any, Any]]) -> None:
    best = model.getBestSol()
    for ours, theirs in columns:
        ours.set_value(model.getSolVal(best, theirs), skip_validation=True)


def _bound(model: Any) -> float | None:
    bound = float(model.getDualbound())
    return bound if abs(bound) < model.infinity() else None
