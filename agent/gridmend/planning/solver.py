"""HiGHS through python-mip, set up for many small solves that give the same answer every time."""

import importlib.util
import logging
import os
import sys
import threading
import time
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import highsbox
import mip
import numpy as np

from gridmend.errors import SolverError
from gridmend.grid.network import Floats
from gridmend.planning.budget import Budget

log = logging.getLogger(__name__)

Expr: TypeAlias = Any  # a number, a variable or a linear expression
_SCALE = 100.0  # limits are given to the solver in percent
_ROUNDING = 2e-6  # per unit. A row that is met exactly must still be met once its weights are rounded
_NEGLIGIBLE = 1e-4  # percent: hundreds of such terms together are still far inside the AC check's tolerance
_DIGITS = 7  # the last bits of a sum vary with memory alignment, and would break ties differently from run to run
_SPARSE = 4000  # coefficients. On a model with more, presolve takes longer than it saves
_SHARE_OF_TIME = 1 / 3  # of what is left, for one solve: a configuration is no plan until stage 2 has ordered it

_SHARED_MODULE, _LIBRARY_VARIABLE = "mip.highs", "PMIP_HIGHS_LIBRARY"
_LOADING = threading.Lock()

# On models this small, restarts, cuts, heuristics and strong branching take longer than the search that they save.
_OPTIONS: dict[str, bool | int | float] = {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_lp_age_limit": 0,
    "mip_pool_age_limit": 0,
    "mip_pool_soft_limit": 1,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.0,
    "presolve_rule_off": 0b111 << 14,  # sparsifying, probing and enumeration
    "threads": 1,
}
_C_TYPES = {bool: "bool", int: "int", float: "double"}


class LongSum(NamedTuple):
    """Σ weight · variable + constant, with the weights as an array, which is far quicker for hundreds of them."""

    variables: Sequence[Expr]
    weights: Floats
    constant: float


@dataclass(frozen=True)
class MilpSolution:
    values: Sequence[float]  # by column
    objective: float
    bound: float

    def __getitem__(self, expr: Expr) -> float:
        if isinstance(expr, mip.Var):
            return float(self.values[expr.idx])
        if isinstance(expr, mip.LinExpr):
            return float(expr.const + sum(self.values[var.idx] * weight for var, weight in expr.expr.items()))
        return float(expr)


class Milp:
    """A maximization. Effort is limited in nodes, not seconds, so that a busy machine finds the same plan."""

    def __init__(self, budget: Budget) -> None:
        self.model = _new_model()
        self.model.verbose = 0
        # python-mip's model is in a reference cycle, so HiGHS's megabytes would wait for the garbage collector.
        weakref.finalize(self, setattr, self.model, "solver", None)
        self.proven = True  # whether the last solve gave a bound, or showed that there is no solution
        self._budget = budget
        self._impossible = False
        for name, value in _OPTIONS.items():  # python-mip has no public way to pass HiGHS its own options
            getattr(self.model.solver, f"_set_{_C_TYPES[type(value)]}_option_value")(name, value)

    def binary(self) -> Expr:
        return self.model.add_var(var_type=mip.BINARY)

    def share(self, most: float = 1.0) -> Expr:
        return self.model.add_var(ub=most)

    def integer(self, low: int, high: int) -> Expr:
        return self.model.add_var(lb=low, ub=high, var_type=mip.INTEGER)

    def at_most(self, left: Expr, right: Expr) -> None:
        self._add(total([left], [right]), mip.LESS_OR_EQUAL)

    def limit(self, terms: Iterable[tuple[float, Expr]], room: float, long: LongSum | None = None) -> None:
        """Σ weight · term + the `long` sum ≤ room, in per unit."""
        row = weighted([*((_SCALE * weight, term) for weight, term in terms), (-_SCALE, room + _ROUNDING)])
        if long:
            weights = np.round(_SCALE * long.weights, _DIGITS)
            used = np.flatnonzero(np.abs(weights) > _NEGLIGIBLE)
            merged = dict(zip([long.variables[index] for index in used.tolist()], weights[used].tolist(), strict=True))
            merged |= {variable: weight + merged.get(variable, 0.0) for variable, weight in row.expr.items()}
            row = mip.LinExpr(const=row.const + round(_SCALE * long.constant, _DIGITS), expr=merged)
        self._add(row, mip.LESS_OR_EQUAL)

    def equal(self, left: Expr, right: Expr) -> None:
        self._add(total([left], [right]), mip.EQUAL)

    def maximize(
        self, objective: Expr, gap: float, nodes: int | None, start: Sequence[float] = ()
    ) -> MilpSolution | None:
        """The best solution found, or None. `gap` is absolute."""
        model = self.model
        self.proven = not self._budget.is_late()
        if self._impossible or not self.proven:
            return None
        if not model.num_cols:
            value = MilpSolution((), 0, 0)[objective]
            return MilpSolution((), value, value)
        model.objective = mip.maximize(total([objective]))
        model.max_mip_gap, model.max_mip_gap_abs = 0.0, gap
        if len(start):
            model.solver.set_start(list(zip(model.vars, start, strict=False)))
        began, seconds = time.perf_counter(), max(_SHARE_OF_TIME * self._budget.remaining_s, 0)
        status = self._optimize(seconds, nodes or mip.INT_MAX - 1)
        took_s = time.perf_counter() - began
        self._budget.timed_out |= took_s >= seconds
        self._budget.count_solve(model.num_nz, max(model.solver._get_int_info_value("simplex_iteration_count"), 0))
        self.proven = status != mip.OptimizationStatus.NO_SOLUTION_FOUND
        log.debug(
            "MILP of %d rows and %d integers: %s in %.3f s",
            model.num_rows,
            model.num_int,
            status.name,
            took_s,
        )

        if status not in (mip.OptimizationStatus.OPTIMAL, mip.OptimizationStatus.FEASIBLE):
            return None
        bound = model.objective_bound if model.num_int else model.objective_value
        return MilpSolution([var.x for var in model.vars], model.objective_value, bound)

    def _optimize(self, seconds: float, nodes: int) -> mip.OptimizationStatus:
        solver = self.model.solver
        ways = ("on", "off") if self.model.num_nz < _SPARSE else ("off", "on")
        for presolve in ways:  # either may fail on a badly scaled row
            solver._set_string_option_value("presolve", presolve)
            solver._lib.Highs_resetGlobalScheduler(1)  # it keeps the thread count of the last solve, whoever ran that
            try:
                status = self.model.optimize(max_seconds=seconds, max_nodes=nodes)
            except mip.InterfacingError:
                continue
            finally:
                solver._lib.Highs_resetGlobalScheduler(1)
            if status not in (mip.OptimizationStatus.ERROR, mip.OptimizationStatus.OTHER):
                return status
        raise SolverError(f"The MILP solver, HiGHS, has failed on a model of {self.model.num_rows} rows.")

    def _add(self, row: Expr, sense: str) -> None:
        if row.expr:
            row.sense = sense
            self.model.add_constr(row)
        elif row.const > 1e-6 or (sense == mip.EQUAL and row.const < -1e-6):
            self._impossible = True


def load_solver() -> None:
    """Now, so that the first plan does not wait for it."""
    warm_up = Milp(Budget(deadline_s=float("inf")))
    warm_up.maximize(warm_up.binary(), 0, 1)


def _new_model() -> mip.Model:
    """python-mip's constructor fails if it is handed a solver, so the private module stands in while it imports one."""
    with _LOADING:
        theirs = sys.modules.get(_SHARED_MODULE)
        sys.modules[_SHARED_MODULE] = mip.highs = _own_highs()
        try:
            return mip.Model(sense=mip.MAXIMIZE, solver_name=mip.HIGHS)
        finally:
            del sys.modules[_SHARED_MODULE], mip.highs
            if theirs:
                sys.modules[_SHARED_MODULE] = mip.highs = theirs


@cache
def _own_highs() -> Any:
    """A private copy of python-mip's HiGHS module, bound to the library that Gridmend is tested with.

    The shared module takes any `highspy` that happens to be installed, and the caller may be using it.
    """
    library = {"win32": "bin/highs.dll", "darwin": "lib/libhighs.dylib"}.get(sys.platform, "lib/libhighs.so")
    spec = importlib.util.spec_from_file_location("gridmend_highs", Path(mip.__file__).with_name("highs.py"))
    assert spec and spec.loader
    module, theirs = importlib.util.module_from_spec(spec), os.environ.get(_LIBRARY_VARIABLE)
    os.environ[_LIBRARY_VARIABLE] = str(Path(highsbox.highs_dist_dir(), library))
    try:
        spec.loader.exec_module(module)
    finally:
        os.environ.pop(_LIBRARY_VARIABLE) if theirs is None else os.environ.update({_LIBRARY_VARIABLE: theirs})
    if not module.has_highs:
        raise SolverError("The MILP solver, HiGHS, cannot be loaded. Install the package highsbox again.")
    return module


def total(plus: Iterable[Expr], minus: Iterable[Expr] = ()) -> Expr:
    return weighted([*((1.0, term) for term in plus), *((-1.0, term) for term in minus)])


def weighted(terms: Iterable[tuple[float, Expr]]) -> Expr:
    """Σ weight · term. Several times faster than python-mip's operators, and it drops what cancels."""
    weights: dict[Any, float] = {}
    constant = 0.0
    for weight, term in terms:
        if isinstance(term, mip.Var):
            weights[term] = weights.get(term, 0.0) + weight
        elif isinstance(term, mip.LinExpr):
            constant += weight * term.const
            for var, inner in term.expr.items():
                weights[var] = weights.get(var, 0.0) + weight * inner
        else:
            constant += weight * term
    rounded = {var: round(float(weight), _DIGITS) for var, weight in weights.items() if abs(weight) > 1e-7}
    return mip.LinExpr(const=round(float(constant), _DIGITS), expr=rounded)
