"""Shows that the tests can fail: breaks one proof at a time in a scratch copy, and expects a test to notice."""

import sys

from scratch import build, run_tests, scratch_copy

# What breaks, the file, the text and its replacement, and the tests that must notice.
MUTANTS = [
    ("rounding", "csrc/interval.c", "mul_up(root, root) == x ? root", "mul_up(root, root) >= x ? root", "tests/kernel"),
    ("remainder", "csrc/approximations.h", "12, r), error}", "12, r), 0 * error}", "tests/kernel"),
    ("pruning", "csrc/tape_project.c", "b->lo > z.hi ? z.hi", "b->hi > z.hi ? z.hi", "tests/kernel"),
]
TESTS_FAILED = 1

survivors = []
with scratch_copy() as copy:
    build(copy)
    if run_tests(copy, sorted({mutant[-1] for mutant in MUTANTS})):
        sys.exit("the tests fail with nothing broken")
    for name, file, sound, broken, tests in MUTANTS:
        source = (copy / file).read_text(encoding="utf-8")
        if source.count(sound) != 1:
            sys.exit(f"{file} does not hold {sound!r} exactly once: update MUTANTS")
        (copy / file).write_text(source.replace(sound, broken), encoding="utf-8")
        build(copy)
        caught = run_tests(copy, ["-x", "--tb=no", tests]) == TESTS_FAILED
        print(f"{name}: {'caught' if caught else 'NOT CAUGHT'}", flush=True)
        survivors += [] if caught else [name]
        (copy / file).write_text(source, encoding="utf-8")
sys.exit(f"not caught: {', '.join(survivors)}" if survivors else 0)
