"""Compiled programs are freed before the process runs out of memory mappings."""

import pytest

from jaxdm.backend import program_caches


@pytest.fixture
def use_mappings(tmp_path, monkeypatch):
    """Stand in for a system that allows 100 mappings, and give what sets the number in use."""
    monkeypatch.setattr(program_caches, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(program_caches, "_MOST_MAPPINGS", tmp_path / "most")
    (tmp_path / "most").write_text("100\n")
    return lambda count: (tmp_path / "maps").write_text("mapping\n" * count)


def test_a_new_program_empties_every_cache_of_a_crowded_process(use_mappings):
    caches = program_caches._ProgramCaches()
    single, batched = caches.cached(lambda _: object()), caches.cached(lambda _: object())
    use_mappings(70)
    first = single("a")
    batched("b")
    use_mappings(80)
    assert single("a") is first
    batched("c")
    assert single("a") is not first


def test_mappings_that_emptying_does_not_free_leave_new_programs_alone(use_mappings):
    program = program_caches._ProgramCaches().cached(lambda _: object())
    use_mappings(80)
    first = program("a")
    use_mappings(85)
    program("b")
    assert program("a") is first


def test_a_system_that_tells_no_limit_keeps_its_programs(use_mappings):
    program = program_caches._ProgramCaches().cached(lambda _: object())
    first = program("a")
    program("b")
    assert program("a") is first
