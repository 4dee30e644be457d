"""The methods that measure the fit's shortfall on rows that it did not see, and shift it by that much."""

from torch import Tensor

from ..._solvers.whitening import Whitening
from ..linear import fit_cross_checked, needs_constants, suits_leave_one_out
from ..method import HeadFit, Method, Plan, Ranked, Shape
from ..order_statistics import rows_needed
from ..table import Table
from ..threshold_options import ThresholdOptions
from .order_statistics import ByGroup, Static


class CrossChecked(Method):
    takes_clusters, needs_fixed_features = True, False

    def fit(self, table: Table, plan: Plan, options: ThresholdOptions, whitening: Whitening | None) -> HeadFit:
        assert whitening is not None
        return fit_cross_checked(table, plan, options, whitening)

    def left_out(self, fit: HeadFit) -> tuple[Table, Tensor]:
        table, residual = fit.checked.table, fit.checked.left_out_residual
        own = fit.fitted[fit.table.is_held_out] if self.holds_out else fit.fitted
        return table, own.where(~(residual.isfinite() & own.isfinite()), table.scores - residual)


class LeaveOneOut(CrossChecked):
    name = "loo"
    needs_exact_solver = True


class Holdout(CrossChecked):
    """One half of the rows fits the head. On the other, it is split conformal prediction with the residual as score."""

    name = "holdout"
    takes_delta = holds_out = has_proof = has_p_values = True

    def plan(self, options: ThresholdOptions, shape: Shape) -> Plan:
        if options.delta is not None and _has_only_disjoint_groups(options, shape):
            return Plan(ByGroup(), options.alpha)
        plan = super().plan(options, shape)
        return plan if shape.has_two_halves else Plan(Static(), options.alpha, plan.warning)

    def ranked(self, fit: HeadFit, options: ThresholdOptions) -> Ranked | None:
        if fit.table.origin.copies() is not None:  # the shift is then larger than the order statistic
            return None
        table, residual, *_ = fit.checked
        if needs_constants(table, options):
            return Ranked("missed score", table.missed_scores(residual), table)
        return Ranked("residual", residual + fit.slack, table)

    def samples_that_correct(self, group_size: int, fit: HeadFit, alpha: float) -> int | None:
        """The held-out half of a group corrects it fully, if it is enough for an order statistic."""
        is_too_small = bool(fit.table.groups.columns) and group_size // 2 < 2 * rows_needed(alpha)
        return group_size // 2 if is_too_small else None


class Auto(CrossChecked):
    """The default. It always hands over to another method."""

    name = "auto"
    takes_delta = True

    def plan(self, options: ThresholdOptions, shape: Shape) -> Plan:
        if _has_only_disjoint_groups(options, shape):
            return Plan(ByGroup(), options.alpha)
        can_leave_out = options.delta is None and suits_leave_one_out(options, shape.size, shape.rank)
        return (LeaveOneOut() if can_leave_out else Holdout()).plan(options, shape)


def _has_only_disjoint_groups(options: ThresholdOptions, shape: Shape) -> bool:
    return shape.is_partition and options.floor is None and not shape.by_class and not shape.learns
