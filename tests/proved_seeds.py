"""The stored seeds whose programs are proved, so that a lost proof fails a test.

`python -m tests.proved_seeds` runs the fuzzers on all their seeds, prints any wrong proof, and
rewrites `proved_seeds.json`. With `--quick` it rewrites only the blocks of the quick profile.
"""

import argparse
import hashlib
import importlib
import itertools
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pytest

PATH = Path(__file__).with_suffix(".json")
FUZZERS = ["tests.test_programs", "tests.test_box_programs", "tests.test_family_programs"]
REMEDY = "run `python -m tests.proved_seeds`"


class BlockResult(NamedTuple):
    """The outcome of one check on a block of seeds."""

    key: str
    digest: str  # of the programs' sources
    proved: dict[str, set[int]]  # the seeds that meet each criterion
    failures: list[str]  # wrong proofs and crashes


def make_block_result(name, programs, proved, failures):
    digest = hashlib.sha256("".join(program.source for program in programs).encode())
    key = f"{name} {programs[0].seed:05}-{programs[-1].seed:05}"
    return BlockResult(key, digest.hexdigest()[:12], proved, failures)


def list_seed_blocks(count, block_size):
    return [range(start, start + block_size) for start in range(0, count, block_size)]


def format_ranges(seeds):
    """A set such as {1, 2, 3, 7} as "1-3 7-7"."""
    runs = itertools.groupby(enumerate(sorted(seeds)), lambda pair: pair[1] - pair[0])
    runs = [[seed for _, seed in run] for _, run in runs]
    return " ".join(f"{run[0]}-{run[-1]}" for run in runs)


def parse_ranges(text):
    ends = (map(int, run.split("-")) for run in text.split())
    return {seed for first, last in ends for seed in range(first, last + 1)}


def load_blocks():
    return json.loads(PATH.read_text(encoding="utf-8"))


def assert_proofs_are_kept(result):
    """Fail at a wrong proof, a crash, or a stored seed that is no longer proved."""
    assert not result.failures, "\n".join(result.failures)
    if (stored := load_blocks().get(result.key)) is None:
        pytest.skip(f"no proof is wrong, but {result.key} has no stored seeds: {REMEDY}")
    assert stored["digest"] == result.digest, f"the programs of {result.key} changed: {REMEDY}"
    for criterion, seeds in result.proved.items():
        lost = sorted(parse_ranges(stored[criterion]) - seeds)
        assert not lost, f"{result.key}: {lost} are no longer {criterion}. If intended, {REMEDY}"


def run_block(fuzzer, check, seeds):
    return importlib.import_module(fuzzer).run_block(seeds, check)


def list_jobs(is_quick):
    for name in FUZZERS:
        fuzzer = importlib.import_module(name)
        blocks = list_seed_blocks(
            fuzzer.QUICK_COUNT if is_quick else fuzzer.THOROUGH_COUNT, fuzzer.BLOCK_SIZE
        )
        yield from ((name, check, seeds) for seeds in blocks for check in fuzzer.CHECKS)


def store_proved_seeds(is_quick):
    """Rewrite the stored blocks, except those with a failure. Return whether any had one."""
    blocks, has_failed = load_blocks(), False
    with ProcessPoolExecutor() as executor:
        for result in executor.map(run_block, *zip(*list_jobs(is_quick), strict=True)):
            counts = {criterion: len(seeds) for criterion, seeds in result.proved.items()}
            print(result.key, counts, *result.failures, flush=True)
            has_failed |= bool(result.failures)
            if not result.failures:
                ranges = {name: format_ranges(seeds) for name, seeds in result.proved.items()}
                blocks[result.key] = {"digest": result.digest, **ranges}
                text = json.dumps(blocks, indent=1, sort_keys=True)
                PATH.write_text(text + "\n", encoding="utf-8")
    return has_failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the quick profile's seeds")
    sys.exit(store_proved_seeds(parser.parse_args().quick))
