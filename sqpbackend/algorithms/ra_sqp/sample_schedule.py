"""How large the samples of a retrospective approximation are."""

import math

from sqpbackend.algorithms.base import Task
from sqpbackend.oracle import Batch, Estimate
from sqpbackend.oracle.accuracy import gradient_noise, growth_needed

TRUSTED_BATCH = 4096  # from this size on, what a sample shows is taken to hold for the problem
_REPLICATES = 8
_FITTING_GUARD = 0.5  # the test must allow for what it may not have seen; a fit need not
_CHEAP_OPERATIONS = 2 * 10**6  # a pass this small costs no more than the step that follows it


class SampleSchedule:
    def __init__(self, task: Task, max_growth: int) -> None:
        self._accuracy, self._sampler = task.accuracy, task.oracle.sampler
        self._oracle, self._max_growth = task.oracle, max_growth
        self._least_count = 0.0  # that a failed test has shown to be needed
        self._failed_tests = 0
        self._first_noise: tuple[int, float] | None = None  # the first trusted size and its noise

    def draw(self, count: int) -> Batch:
        population = self._sampler.population
        if population is not None and (
            4 * count > population or population * self._oracle.draw_cost < _CHEAP_OPERATIONS
        ):
            return self._sampler.whole()
        return self._sampler.draw_evenly(count, _REPLICATES)

    def growth(self, estimate: Estimate) -> float:
        """The factor by which the sample behind `estimate` must grow to be the last."""
        sampler, count = self._sampler, estimate.count
        if sampler.population is not None:
            return sampler.population / count
        rate = min(sampler.rate, self._best_rate(estimate))
        growth = growth_needed(estimate, self._accuracy.tolerance(estimate), rate, _FITTING_GUARD)
        return max(growth, self._least_count / count)

    def larger(self, estimate: Estimate, growth: float) -> Batch:
        """The next sample on the way to `growth` times this one."""
        if self._first_noise is None and estimate.count >= TRUSTED_BATCH:
            self._first_noise = estimate.count, gradient_noise(estimate)
        spare = 1.0 if self._sampler.sobol else 1.2  # Sobol sizes are rounded up anyway
        most, factor = self._max_growth, max(spare * growth, 2.0)
        if factor > most:  # leave the long jump for last, when the point is already close
            factor = min(max(factor / most, 4), most)
        if self._sampler.population is not None and growth <= 4 * most:
            return self._sampler.whole()
        return self.draw(math.ceil(estimate.count * factor))

    def may_stand_in(self, small: Batch, large: Batch) -> bool:
        """Whether a control variate is worth trying: not once a test has failed.

        Kinks take many steps, each a pass without one, so they are given a second try.
        """
        enough = 256 if self._sampler.sobol else 1024
        is_spent = large.exact or self._failed_tests > self._oracle.has_kinks
        return not is_spent and enough <= small.count <= large.count / 4

    def test_size(self, estimate: Estimate) -> int:
        """How many draws the stopping test is likely to need."""
        if not self._accuracy.sampled:
            return estimate.count
        growth = growth_needed(estimate, self._accuracy.tolerance(estimate), self._sampler.rate)
        # A Sobol batch is rounded up to a power of two.
        return math.ceil(
            estimate.count * max(0.75 * growth if self._sampler.sobol else growth, 1.0)
        )

    def after_failed_test(self, test: Estimate, tolerance: float, count: int) -> None:
        """The test's draws may have shown variation that the sample of size `count` lacks."""
        needed = growth_needed(test, tolerance, self._sampler.rate, _FITTING_GUARD) * test.count
        self._least_count = max(2.0 * count, needed)
        self._failed_tests += 1

    def samples_needed(self, estimate: Estimate) -> float:
        """A low estimate of one last sample and one test, or 0 if it is too early to tell."""
        if not self._accuracy.sampled or estimate.count < TRUSTED_BATCH:
            return 0.0
        tolerance = self._accuracy.tolerance(estimate)
        least = growth_needed(estimate, tolerance, self._best_rate(estimate))
        return 2 * least * estimate.count if least > 2 else 0.0

    def _best_rate(self, estimate: Estimate) -> float:
        """The fastest that noise may yet fall. Sobol points gain nothing on some integrands."""
        best, noise = self._sampler.best_rate, gradient_noise(estimate)
        count, first = self._first_noise or (estimate.count, 0.0)
        if not (noise and first) or estimate.count < 16 * count:
            return best
        seen = math.log(3 * first / noise) / math.log(estimate.count / count)
        return min(max(seen, 0.5), best)
