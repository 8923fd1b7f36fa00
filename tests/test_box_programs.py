"""Linear bounds on random programs of two to four variables, against their plain values.

`python -m tests.test_box_programs START STOP` checks those seeds and prints the counts.
"""

import itertools
import re
import sys
from math import inf
from unittest import mock

import numpy as np
import pytest

import ars_nb
from ars_nb.certified import box_proof
from ars_nb.certified.box_proof import BoxProof, make_root_geometry
from ars_nb.certified.boxes import BoxEvaluator
from ars_nb.core.floats import ABSOLUTE_ERROR, RELATIVE_ERROR
from ars_nb.errors import NotProvedError, SamplingError
from ars_nb.tracing.evaluator import IntervalEvaluator
from tests import enclosures
from tests.programs import BRANCH_POINTS, make_program
from tests.proved_seeds import assert_proofs_are_kept
from tests.test_programs import (
    check_programs,
    describe_violations,
    evaluate_program,
    make_target,
    parametrize_seeds,
    report_results,
    run_check,
)

QUICK_COUNT, THOROUGH_COUNT, BLOCK_SIZE = 48, 2880, 48  # programs
DIMS = [2, 2, 3, 2, 2, 4, 2, 3]  # by seed, in turn
BUDGET = 1e7  # replaces EXTENDED_BUDGET, in numbers computed
BOX_COUNT, UNIFORM_COUNT, WEIGHTED_COUNT, NEAR_BRANCH_COUNT, PROPOSAL_COUNT = (
    80,
    1000,
    600,
    400,
    1000,
)


def make_box_program(seed):
    return make_program(seed, DIMS[seed % len(DIMS)])


def sample_box_points(rng, left, right, is_discrete):
    """Return a point in each box. Each coordinate may lie on a face, so some points are corners."""
    first, last = (left + 0.5, right - 0.5) if is_discrete else (left, np.nextafter(right, -inf))
    rows = enclosures.sample_cell_points(rng, first.ravel(), last.ravel())
    row = rng.choice(len(rows), left.size, p=[0.2, 0.2, 0.2, 0.2, 0.1, 0.1])
    x = rows[row, np.arange(left.size)].reshape(left.shape)
    return np.rint(x) + 0.0 if is_discrete else x


def evaluate_linear_bound(linear_bound, boxes, x):
    """Return the linear bound of each box at its point of `x`, and the rounding error."""
    is_right = x > boxes.anchor
    face = np.where(is_right, boxes.geometry.right, boxes.geometry.left)
    fraction = (x - boxes.anchor) / (face - boxes.anchor)
    rise = np.where(
        x == boxes.anchor,
        0,
        fraction * np.where(is_right, linear_bound.rise[1], linear_bound.rise[0]),
    )
    size = np.abs(linear_bound.height) + np.abs(rise).sum(axis=0)
    return linear_bound.height + rise.sum(axis=0), np.nan_to_num(RELATIVE_ERROR * size, posinf=0)


def find_linear_bound_violations(program, boxes, x):
    (low, below), (high, above) = (
        evaluate_linear_bound(bound, boxes, x) for bound in (boxes.below, boxes.above)
    )
    if np.isnan(low).any() or np.isnan(high).any():
        return ["a linear bound is NaN"]
    return describe_violations(program, x, evaluate_program(program, x), low - below, high + above)


def make_random_boxes(rng, dim, is_discrete):
    """Return boxes that each lie in one orthant. Most are small and near BRANCH_POINTS."""
    shape = dim, BOX_COUNT
    if is_discrete:
        near = np.rint(rng.random(shape) * rng.choice([3, 5, 5, 50, 1e4, 1e15], shape))
        far = near + rng.choice([1, 1, 2, 3, 6, 100, 10**6], shape)
    else:
        width = 10 ** rng.uniform(-3, 0.7, BOX_COUNT) * rng.uniform(0.2, 1, shape)
        location = np.abs(rng.choice(BRANCH_POINTS, shape)) + rng.choice(
            [0, 0, 1], shape
        ) * rng.random(shape)
        near = np.maximum(location - width * rng.choice([0, 0.3, 1], shape), 0)
        extreme = np.sort(np.abs(enclosures.make_random_cells(rng, 4 * near.size)), axis=0)
        extreme = extreme[:, extreme[0] < extreme[1]][:, : near.size].reshape(2, *shape)
        near, far = np.where(rng.random(shape) < 0.12, extreme, [near, near + width])
    ends = np.where(rng.random(shape) < 0.6, [near, far], [-far, -near]) + 0.0
    geometry = make_root_geometry(*(ends - 0.5 * is_discrete))
    return geometry._replace(is_nearly_linear=rng.random(shape) < 0.5)


def check_evaluator(program, rng):
    """Return the violations of the box evaluator's bounds on random boxes."""
    target = make_target(program)
    is_discrete = target.function.is_discrete
    geometry = make_random_boxes(rng, program.dim, is_discrete)
    boxes = (
        BoxEvaluator(IntervalEvaluator(target), is_discrete)
        .bound_boxes(geometry)
        .take(np.arange(10 * BOX_COUNT) % BOX_COUNT)
    )
    x = sample_box_points(rng, boxes.geometry.left, boxes.geometry.right, is_discrete)
    return find_linear_bound_violations(program, boxes, x)


class RecordingProof(BoxProof):
    """A proof that records all the boxes that it had before it closed."""

    def set_cells(self, boxes):
        if not self.is_closed:
            self.all_boxes = boxes
        super().set_cells(boxes)


def is_tiling(left, right, lower, upper):
    """Return whether the boxes cover the domain exactly once: all signed corners then cancel."""
    ends = np.array([np.c_[left, lower], np.c_[right, upper]]) + 0.0
    weights, axes = np.r_[np.ones(left.shape[1]), -1], np.arange(len(left))
    sides = np.array(list(itertools.product([0, 1], repeat=len(left))))
    corners = np.hstack([ends[side, axes] for side in sides])
    signs = np.concatenate([weights * (-1) ** side.sum() for side in sides])
    order = np.lexsort(corners)
    is_last = np.r_[(corners[:, order[1:]] != corners[:, order[:-1]]).any(axis=0), True]
    return bool(np.all(left < right)) and not np.cumsum(signs[order])[is_last].any()


def is_reported_excluded(proof, left, right):
    """Return whether each box is unresolved, or in a region that `proof` reports as truncated."""
    near, far = np.sort(np.abs([left, right]), axis=0)
    is_reported = (np.nextafter(left, inf) >= right) | (far < 1e-120)
    for word, numbers in re.findall(
        r"(within|beyond) \((.*?)\)", proof.truncation_description or ""
    ):
        limit = np.array(numbers.split(","), float)[:, None]  # it has six digits
        is_reported |= far < limit * 1.00001 if word == "within" else near > limit / 1.00001
    return is_reported.any(axis=0)


def find_coverage_errors(proof):
    target, (all_boxes, kept) = (
        proof.target,
        (boxes.geometry for boxes in (proof.all_boxes, proof.cells)),
    )
    lower, upper = target.lower, target.upper
    if not proof.is_discrete:
        lower, upper = np.nextafter(lower, inf), np.minimum(upper, enclosures.FLOAT_MAX)
    if not is_tiling(all_boxes.left, all_boxes.right, lower, upper):
        return ["the boxes do not tile the domain"]
    corners = set(map(tuple, kept.left.T.tolist()))
    is_dropped = np.array([tuple(corner) not in corners for corner in all_boxes.left.T.tolist()])
    is_dropped &= ~is_reported_excluded(proof, all_boxes.left, all_boxes.right)
    return [
        f"the box from {all_boxes.left[:, j]} to {all_boxes.right[:, j]} is silently excluded"
        for j in np.flatnonzero(is_dropped)
    ]


def sample_near_branch_points(rng, boxes, is_discrete):
    """Return points near BRANCH_POINTS, and the index of the box that contains each."""
    left, right = boxes.geometry.left, boxes.geometry.right
    shape = len(left), NEAR_BRANCH_COUNT
    offsets = rng.choice([-1, 0, 1], shape) * 10 ** rng.uniform(-5, 0.5, shape)
    x = rng.choice(BRANCH_POINTS, shape) + offsets
    x[1, ::4] = x[0, ::4] + offsets[1, ::4]  # and where they compare coordinates
    x = np.rint(x) + 0.0 if is_discrete else x
    is_inside = np.ones((NEAR_BRANCH_COUNT, left.shape[1]), bool)
    for low, coordinate, high in zip(left, x[..., None], right, strict=True):
        is_inside &= (low <= coordinate) & (coordinate < high)
    point, box = is_inside.nonzero()
    return x[:, point], box


def check_proof(program, rng):
    """Return the coverage errors and bound violations of a closed proof, before verification."""
    proof = RecordingProof(make_target(program), has_extended_budget=True)
    proof.close()
    boxes, masses = proof.cells, proof.cells.above.log_mass
    weights = np.exp(masses - masses.max())
    uniform_indices = np.resize(rng.permutation(len(masses)), UNIFORM_COUNT)
    j = np.append(
        uniform_indices, rng.choice(len(masses), WEIGHTED_COUNT, p=weights / weights.sum())
    )
    x = sample_box_points(
        rng, boxes.geometry.left[:, j], boxes.geometry.right[:, j], proof.is_discrete
    )
    near, box = sample_near_branch_points(rng, boxes, proof.is_discrete)
    return find_coverage_errors(proof) or find_linear_bound_violations(
        program, boxes.take(np.r_[j, box]), np.c_[x, near]
    )


def check_sampler(program, rng):
    """Return the bound violations among the proposals of a proved sampler that has drawn."""
    sampler = ars_nb.Sampler(**program.arguments(), prove=True)
    try:
        sampler.sample(3000 if sampler.engine.proof.rate > 0.3 else 10, rng=rng)
    except NotProvedError as error:
        return [f"the proof was withdrawn: {error}"]
    job, target = sampler.engine.job, make_target(program)
    box = job.guide.choose(rng.random(PROPOSAL_COUNT))
    box[::4] = rng.integers(job.hull.anchor.shape[1], size=len(box[::4]))
    proposal = job.hull.proposal
    x, half, fraction = proposal.propose(box, rng.random((2, program.dim, PROPOSAL_COUNT)))
    with np.errstate(invalid="ignore"):
        low, high = job.hull.evaluate_bounds(box, half, proposal.compute_distances(half, fraction))
        if np.any(-np.expm1(low - high) > job.hull.test_probability[box] + ABSOLUTE_ERROR):
            return ["a proposal could be accepted at once although it fails the squeeze test"]
    left, right = job.hull.faces[..., box]
    slack = RELATIVE_ERROR * np.maximum(-left, right)
    if not np.all((left - slack <= x) & (x <= right + slack)) or np.isnan(high).any():
        return ["a proposal lies outside its box, or has no bound"]
    x = np.floor(x + 0.5) if target.function.is_discrete else x
    x = np.clip(x, job.hull.first[:, box], job.hull.last[:, box])
    return describe_violations(program, x, evaluate_program(program, x), low, high)


CHECKS = {
    "reader": (check_evaluator, NotProvedError),
    "proof": (check_proof, NotProvedError),
    "sampler": (check_sampler, SamplingError),
}


@pytest.fixture(autouse=True)
def reduce_budget(monkeypatch):
    monkeypatch.setattr(box_proof, "EXTENDED_BUDGET", BUDGET)


def pytest_generate_tests(metafunc):
    parametrize_seeds(metafunc, QUICK_COUNT, THOROUGH_COUNT, BLOCK_SIZE)


def run_block(seeds, check):
    with mock.patch.object(box_proof, "EXTENDED_BUDGET", BUDGET):
        return check_programs("box", list(map(make_box_program, seeds)), check, CHECKS)


@pytest.mark.parametrize("check", CHECKS)
def test_box_bounds_hold_on_random_programs(seeds, check):
    assert_proofs_are_kept(run_block(seeds, check))


def drop_last_slope(first, last, width):
    width[-1] = 0


def restrict_to_anchor_line(first, last, width):
    for axis, other in itertools.permutations(range(len(first)), 2):
        first[other, axis] = last[other, axis] = first[other, -1]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("inject_fault", [drop_last_slope, restrict_to_anchor_line])
def test_fuzzer_fails_when_slope_is_wrong(inject_fault, check, monkeypatch):
    original = BoxEvaluator.compute_enclosure

    def enclose(self, owner, first, last, width, *args):
        bounds = original(self, owner, first, last, width, *args)
        if width.any():  # the values stay right
            inject_fault(*(cells := [array.copy() for array in (first, last, width)]))
            bounds.slope = original(self, owner, *cells).slope
        return bounds

    monkeypatch.setattr(BoxEvaluator, "compute_enclosure", enclose)
    assert any(
        run_check(make_box_program(seed), check, CHECKS).outcome == "wrong"
        for seed in range(QUICK_COUNT)
    )


@pytest.mark.parametrize("stage", ["open", "closed"])
def test_fuzzer_fails_when_box_is_dropped(stage, monkeypatch):
    original = RecordingProof.set_cells

    def hold(self, boxes):
        if self.is_closed == (stage == "closed") and len(boxes.error) > 50:
            boxes = boxes.take(np.arange(len(boxes.error) - 1))
        original(self, boxes)

    monkeypatch.setattr(RecordingProof, "set_cells", hold)
    results = (run_check(make_box_program(seed), "proof", CHECKS) for seed in range(QUICK_COUNT))
    assert any(("tile" if stage == "open" else "silently") in result.detail for result in results)


@pytest.mark.parametrize("dim", [1, 2])
def test_program_values_depend_on_args_when_parametrized(dim):
    """The values of more than a quarter of the programs must depend on `args`."""
    programs = [make_program(seed, dim, parameters=2) for seed in range(40)]
    x, changed_count = np.tile([1.0, 2.0, 3.0], (dim, 1)), 0
    for program in programs:
        other = program._replace(source=program.source + "arguments['args'] = (0.1, -0.7)")
        assert len(program.arguments()["args"]) == 2
        changed_count += not np.array_equal(
            *(evaluate_program(p, x) for p in (program, other)), True
        )
    assert changed_count > len(programs) / 4


if __name__ == "__main__":
    box_proof.EXTENDED_BUDGET = BUDGET
    sys.exit(report_results(map(make_box_program, range(*map(int, sys.argv[1:]))), CHECKS))
