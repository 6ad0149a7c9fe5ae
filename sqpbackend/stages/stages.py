"""Builds the forms in which a model with a second stage can be solved, and keeps them."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from sqpbackend.distributions import Distribution
from sqpbackend.driver.core import Core
from sqpbackend.driver.solve_options import Options
from sqpbackend.errors import ModelError
from sqpbackend.kernel.graph import Indices
from sqpbackend.oracle import ObjectiveFunctions
from sqpbackend.problem import Instance, Model
from sqpbackend.problem.problem import NO_BOUND
from sqpbackend.stages.objective_risk import Form, form_of, widened_instance, widened_model
from sqpbackend.stages.objective_risk_job import ObjectiveRiskJob
from sqpbackend.stages.recourse.job import RecourseJob, RecourseUnderRiskJob
from sqpbackend.stages.recourse.reduction import RecourseReduction
from sqpbackend.stages.reduction import Reduction
from sqpbackend.stages.rules_to_measures import entry_name, rules_by_entry
from sqpbackend.stages.scalar_model import ScalarModel
from sqpbackend.stages.staged_job import StagedJob
from sqpbackend.stages.structure import Structure, analyse
from sqpbackend.stages.tables.copies import Copies, for_one_draw
from sqpbackend.stages.words import listed
from sqpbackend.symbolic.building import BUILDING, built_once
from sqpbackend.symbolic.epigraphs import lifted
from sqpbackend.symbolic.graphs import entries_of

_KEPT = 4  # structures; each has derivatives and kernels of its own

Masks = tuple[bytes, ...]


class Stages:
    def __init__(self, model: Model, sensitivities: bool) -> None:
        self.whole, self._sensitivities = ScalarModel(model), sensitivities
        self._widened = lru_cache(_KEPT)(self._widen)
        self._structure = lru_cache(2 * _KEPT)(self._analyse)
        self._reduction = lru_cache(_KEPT)(self._reduce)
        self._extensive = lru_cache(_KEPT)(self._write_out)
        self._limits_kinks = lru_cache(_KEPT)(self._look_for_kinks)
        self._guarded = lru_cache(_KEPT)(self._guard)

    @built_once
    def for_one_draw(self) -> Core:
        return Core(ObjectiveFunctions(for_one_draw(self.whole)))

    def structure(self, instance: Instance) -> Structure:
        instance.check(self.whole.names)
        with BUILDING:
            return self._structure(None, _masks(instance))

    def job(self, instance: Instance, distribution: Distribution, options: Options) -> StagedJob:
        """The first stage's problem, with the second stage behind its oracle."""
        instance.check(self.whole.names)
        if instance.first_stage is None:
            instance = replace(instance, first_stage=np.ones(self.whole.n, bool))
        if form := form_of(instance):
            instance = widened_instance(instance, form)
        with BUILDING:
            reduction = self._reduction(form, _masks(instance))
        given = instance, distribution, options
        if isinstance(reduction, RecourseReduction):
            if form:
                return RecourseUnderRiskJob(reduction, *given, form)
            return RecourseJob(reduction, *given)
        return ObjectiveRiskJob(reduction, *given, form) if form else StagedJob(reduction, *given)

    def extensive(self, instance: Instance, count: int) -> tuple[Core, Copies]:
        with BUILDING:
            return self._extensive(form_of(instance), _masks(instance), count)

    def limits_kinks(self, instance: Instance) -> bool:
        """Whether rows of the extensive form would press on kinks, for which lanes have slacks."""
        with BUILDING:
            return self._limits_kinks(form_of(instance), _masks(instance))

    def guarded(self, instance: Instance, count: int) -> tuple["Stages", Copies]:
        with BUILDING:
            return self._guarded(_masks(instance), count)

    def _write_out(self, form: Any, masks: Masks, count: int) -> tuple[Core, Copies]:
        copies = Copies(self.whole, self._structure(None, masks), count)
        differentiated = self.whole.p.numel() * self._sensitivities
        return Core(ObjectiveFunctions(copies.extensive(form), differentiated)), copies

    def _look_for_kinks(self, form: Form | None, masks: Masks) -> bool:
        whole, first = self.whole, self._structure(None, masks).first
        _, is_equal, has_lower, has_upper, _ = (np.frombuffer(m, bool)[whole.n :] for m in masks)
        above, below = (
            entries_of(whole.g, np.flatnonzero(has & ~is_equal)) for has in (has_upper, has_lower)
        )
        column = ca.vertcat(whole.f if form else ca.SX(0), above, -below)
        chosen = entries_of(whole.x, np.delete(np.arange(whole.n), first))
        return bool(lifted(column, chosen).slacks.numel())

    def _guard(self, masks: Masks, count: int) -> tuple["Stages", Copies]:
        copies = Copies(self.whole, self._structure(None, masks), count)
        return Stages(copies.guarded(), self._sensitivities), copies

    def _widen(self, form: Form | None) -> ScalarModel:
        return widened_model(self.whole, form) if form else self.whole

    def _analyse(self, form: Form | None, masks: Masks) -> Structure:
        whole = self._widened(form)
        is_first, is_equal, _, _, has_rule = (np.frombuffer(mask, bool) for mask in masks)
        is_fixed, is_equation = np.split(is_equal & ~has_rule, [whole.n])
        structure = analyse(whole.incidence, whole.reads_draw, is_first | is_fixed, is_equation)
        if structure.spare_equations.size:
            spare = listed(whole.names.constraint, structure.spare_equations)
            line = whole.names.how_to_limit.partition("  #")[0].replace("Chance(0.95)", "Mean()")
            line = whole.names.advice(
                line, whole.names.constraint(int(structure.spare_equations[0]))
            )
            raise ModelError(
                "There are more random equations than second-stage variables to meet them: "
                f"{spare} cannot hold for every draw. Leave a variable to the second stage, or let "
                f"the equation hold on average with sqpbackend.Mean():\n{line}"
            )
        return structure

    def _reduce(self, form: Form | None, masks: Masks) -> Reduction:
        whole, structure = self._widened(form), self._structure(form, masks)
        _, is_equal, has_lower, has_upper, has_rule = (np.frombuffer(mask, bool) for mask in masks)
        follows = np.ones(whole.n + whole.m, bool)
        follows[np.r_[structure.first, whole.n + structure.certain_rows]] = False
        ruled = np.flatnonzero(follows & has_rule & (has_lower | has_upper))
        below, above = (has_side & follows & ~has_rule for has_side in (has_lower, has_upper))
        if structure.recourse.size:
            _refuse_movable(whole, structure, ruled[: ruled.size - (form == "quantile")])
            return RecourseReduction(
                whole, structure, (below, above, is_equal), ruled, self._sensitivities, form
            )
        return Reduction(
            whole, structure, below & ~is_equal, above & ~is_equal, ruled, self._sensitivities
        )


def _masks(instance: Instance) -> Masks:
    """The structure follows from which limits are equations, are finite or have rules."""
    lower, upper = np.r_[instance.lbx, instance.lbg], np.r_[instance.ubx, instance.ubg]
    has_rule = np.array([rule is not None for rule in rules_by_entry(instance)])
    is_first = (
        np.ones(instance.x0.size, bool) if instance.first_stage is None else instance.first_stage
    )
    masks = is_first, lower == upper, lower > -NO_BOUND, upper < NO_BOUND, has_rule
    return tuple(np.asarray(mask).tobytes() for mask in masks)


def _refuse_movable(whole: ScalarModel, structure: Structure, ruled: Indices) -> None:
    in_rows = np.flatnonzero(np.diff(whole.incidence[:, structure.recourse].indptr))
    for entry in np.intersect1d(ruled, np.r_[structure.recourse, whole.n + in_rows])[:1]:
        chosen = listed(whole.names.variable, structure.recourse)
        raise ModelError(
            f"The rule on {entry_name(whole.names, whole.n, int(entry))} is ambiguous, since "
            f"variables that are chosen for each draw can move it ({chosen}). "
            "Remove the rule and put a price on the shortfall, or add those to the first stage."
        )
