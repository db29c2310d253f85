import numpy as np
import pytest
from scipy import optimize, stats

from cvdask.models.group.estimates import FOLDS, estimate
from tests.design.test_group import design_of


def t_of(design, name, effect):
    found = estimate(effect[None], np.zeros((1, len(effect))), design)
    at = list(design.contrasts).index(name)
    return found["estimate"][0, at] / np.sqrt(found["variance"][0, at]), found["dof"][0, at]


@pytest.mark.parametrize("seed", range(5))
def test_without_variances_each_contrast_is_the_t_test_of_student_or_welch(seed):
    random = np.random.default_rng(seed)
    count = random.integers(9, 40)
    before, after, age = random.normal(size=(3, count))
    patient = np.arange(count) < random.integers(4, count - 4)
    group = np.where(patient, "p", "c")

    def check(design, name, effect, test):
        assert t_of(design, name, effect) == pytest.approx((test.statistic, test.df), rel=1e-6)

    check(design_of("1", count=count), "mean", before, stats.ttest_1samp(before, 0))
    between = stats.ttest_ind(before[patient], before[~patient], equal_var=False)
    check(design_of("group", group=group), "group[T.p]", before, between)
    line = stats.linregress(age, before)
    assert t_of(design_of("age", age=age), "age", before)[0] == pytest.approx(
        line.slope / line.stderr
    )

    twice = {"session": np.repeat(["1", "2"], count), "subjects": np.tile(np.arange(count), 2)}
    both, change, level = np.r_[before, after], after - before, before + after
    check(design_of("session", **twice), "session[T.2]", both, stats.ttest_rel(after, before))
    mixed = design_of("group * session", group=np.tile(group, 2), **twice)
    check(
        mixed, "group[T.p]", both, stats.ttest_ind(level[patient], level[~patient], equal_var=False)
    )
    crossed = stats.ttest_ind(change[patient], change[~patient], equal_var=False)
    check(mixed, "group[T.p]:session[T.2]", both, crossed)


def test_a_sessions_own_mean_has_its_own_variance():
    effect = np.random.default_rng(0).normal(size=(2, 9))
    twice = {"session": np.repeat(["1", "2"], 9), "subjects": np.tile(np.arange(9), 2)}
    found = estimate(effect.reshape(1, -1), np.zeros((1, 18)), design_of("0 + session", **twice))
    np.testing.assert_allclose(found["estimate"][0], effect.mean(axis=1), 1e-6)
    np.testing.assert_allclose(found["variance"][0], effect.var(axis=1, ddof=1) / 9, 1e-6)
    np.testing.assert_allclose(found["dof"], 8, 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_spread_solves_paule_and_mandels_equation(seed):
    random = np.random.default_rng(seed)
    variance = np.exp(random.normal(size=40))
    effect = random.normal(1, np.sqrt(variance + 2))

    def excess(between):
        weight = 1 / (variance + between)
        return weight @ (effect - np.average(effect, weights=weight)) ** 2 - 39

    between = optimize.brentq(excess, 0, 100)
    found = estimate(effect[None], variance[None], design_of("1", count=40))
    assert found["spread"].item() ** 2 == pytest.approx(between, rel=1e-3)
    assert found["variance"].item() == pytest.approx(1 / (1 / (variance + between)).sum(), rel=1e-3)
    assert found["noise_maps"].shape == (1, 1, FOLDS)


def test_missing_subjects_count_for_nothing_and_may_leave_a_contrast_unknown():
    effect = np.random.default_rng(0).normal(size=(3, 8))
    effect[0, 0] = effect[1, :4] = effect[2] = np.nan
    found = estimate(effect, np.zeros((3, 8)), design_of("0 + g", g=np.repeat(["a", "b"], 4)))
    np.testing.assert_allclose(found["dof"], [[2, 3], [0, 3], [0, 0]], atol=1e-6)
    assert found["subjects"][:, 0].tolist() == [7, 4, 0]
    assert found["estimate"][0, 0] == pytest.approx(effect[0, 1:4].mean())
    assert found["variance"][1, 1] == pytest.approx(stats.sem(effect[1, 4:]) ** 2)


def rows(subjects, **columns):
    """For each subject, a row for each of the values that `columns` give it."""
    own = [{name: values(s) for name, values in columns.items()} for s in range(subjects)]
    sizes = [max(np.size(v) for v in each.values()) for each in own]
    joined = {
        name: np.concatenate([np.resize(each[name], n) for each, n in zip(own, sizes, strict=True)])
        for name in columns
    }
    return joined | {"subjects": np.repeat(np.arange(subjects), sizes)}


REPEATED = {
    "random slopes": ("month", rows(16, month=lambda s: np.arange(6.0))),
    "dropouts": ("month", rows(16, month=lambda s: np.arange(2.0 + s % 5))),
    "several maps a cell": ("cell", rows(12, cell=lambda s: list("aab" if s % 2 else "aabbb"))),
    "unequal groups": (
        "group * cell",
        rows(24, cell=lambda s: ["a", "b"], group=lambda s: "xy"[s > 5]),
    ),
}


@pytest.mark.parametrize("kind", REPEATED)
def test_repeated_measures_hold_their_error_rate(kind):
    (formula, table), rng = REPEATED[kind], np.random.default_rng(0)
    subjects = table["subjects"]
    within = table["month"] if "month" in table else 1.0 * (table["cell"] == "b")
    level, slope = rng.normal(size=(2, 20_000, subjects.max() + 1))[..., subjects]
    effect = level + 0.5 * slope * within + 0.4 * rng.normal(size=level.shape)
    effect *= np.where(table.get("group") == "x", 2.5, 1)
    found = estimate(effect, 0 * effect, design_of(formula, **table))
    p = 2 * stats.t.sf(np.abs(found["estimate"]) / np.sqrt(found["variance"]), found["dof"])
    assert (p < 0.05).mean(axis=0) == pytest.approx(0.05, abs=0.01)
